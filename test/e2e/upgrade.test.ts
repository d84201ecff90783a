import { execFileSync } from "node:child_process";
import { readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { FORMAT } from "../../agent/upgrade/messages.js";
import { endOf, listenerStatus, listenerToml, statusOf, tell } from "../support/control.js";
import {
  ANSWER,
  answerRequest,
  exchange,
  GREETING,
  makeRequests,
  REQUEST,
  serve,
  startAgent,
  startFlood,
  testNetwork,
  waitFor,
} from "../support/index.js";
import { ECHO_LISTENER, ECHO_PORT, expectEcho, openEcho, serveEchoUpstream } from "./echo.js";
import { descriptorsOf, edit, footprint, upgradeDescriptorsOf, Versions } from "./upgrade.js";

const [WEB, ADOPTED, DENIED] = [80, 81, 82];
const TOML = `workers = 2
metrics = { listen = "127.0.0.1:9413" }
${ECHO_LISTENER}
${listenerToml(WEB, 8080)}
${listenerToml(DENIED, 8080, 'deny = ["198.18.0.0/15"]')}
[[listener]]
listen = ":${ADOPTED}"
fast_open = true
`;

async function servedNetwork() {
  const net = await testNetwork({ queues: 2 });
  net.server.setSysctls({ "net.ipv4.tcp_fastopen": 1 });
  await serveEchoUpstream(net.server);
  await serve(net.server, { address: "127.0.0.1", port: 8080 }, answerRequest);
  await serve(net.server, { port: ADOPTED }, answerRequest);
  await serve(net.server, { port: DENIED }, answerRequest);
  return net;
}

async function upgrade(agent) {
  const { code, stdout, stderr } = await tell(agent, "upgrade", "--json");
  expect(code, `${stderr}\n${agent.log.slice(-3000)}`).toBe(0);
  return JSON.parse(stdout);
}

test("twenty upgrades during transfers, new connections and a flood fail no client", { timeout: 300_000 }, async () => {
  const net = await servedNetwork();
  const agent = await startAgent(net.server, { toml: TOML });
  const idle = await Promise.all([4, 6, 4, 6, 4, 6, 4, 6].map((family) => openEcho(net, { family })));
  const busy = await Promise.all([4, 6].map((family) => openEcho(net, { family })));
  for (const port of [WEB, ADOPTED]) await makeRequests(net, { port, fastOpen: true, count: 1 });
  const { keys } = await statusOf(agent);
  const floods = await Promise.all(
    [WEB, ADOPTED].map((port) => startFlood(net, { kind: "syn", port, rate: 4000, seconds: 280 })),
  );

  let upgrading = true;
  const failures = [];
  const totals = { fastOpens: 0, fastOpened: 0 };
  const request = async (port, fastOpen) => {
    try {
      const outcome = await exchange(net.client, net.server, { port, fastOpen, data: REQUEST, timeoutMs: 60_000 });
      expect(`${outcome.response}`).toBe(ANSWER);
      totals.fastOpens += Number(fastOpen);
      totals.fastOpened += Number(outcome.synDataAcked);
    } catch (error) {
      failures.push(`${new Date().toISOString()} port ${port}, fastOpen ${fastOpen}: ${error.message}`);
    }
  };
  const repeat = async (pauseMs, work) => {
    while (upgrading) await Promise.all([work(), new Promise((resolve) => setTimeout(resolve, pauseMs))]);
  };
  const load = Promise.all([
    ...busy.map((socket) => repeat(40, () => expectEcho(socket, 200_000))),
    ...[WEB, ADOPTED].flatMap((port) => [true, false].map((fastOpen) => repeat(20, () => request(port, fastOpen)))),
  ]);
  load.catch(() => {});
  const intruder = exchange(net.client, net.server, { port: DENIED, data: REQUEST, timeoutMs: 280_000 });
  let intruded = false;
  intruder.then(() => (intruded = true)).catch(() => {});

  const footprints = [];
  const pids = new Set([agent.process.pid]);
  for (let round = 0; round < 20; round++) {
    pids.add((await upgrade(agent)).pid);
    footprints.push({ ...(await footprint(agent)), keeper: descriptorsOf(agent.process.pid) });
  }
  upgrading = false;
  await load;
  await Promise.all(idle.map((socket) => expectEcho(socket)));
  const flooded = await Promise.all(floods.map((flood) => flood.stop()));

  expect({ pids: pids.size, intruded, failures }).toEqual({ pids: 21, intruded: false, failures: [] });
  expect(totals.fastOpened / totals.fastOpens).toBeGreaterThan(0.95);
  const status = await statusOf(agent);
  expect(status).toMatchObject({ state: "serving", workers: 2, keys });
  const { syns } = await listenerStatus(agent, WEB);
  expect(Object.values(syns).reduce((sum, count) => sum + count)).toBeGreaterThan(0.9 * flooded[0].sent);
  const least = (rounds, what) => Math.min(...rounds.map((each) => each[what]));
  const [early, late] = [footprints.slice(1, 6), footprints.slice(-5)];
  expect(least(late, "descriptors")).toBeLessThan(least(early, "descriptors") + 5);
  expect(least(late, "kilobytes")).toBeLessThan(1.25 * least(early, "kilobytes"));
  expect(least(late, "keeper")).toBe(least(early, "keeper"));
  expect(net.server.exec(["curl", "-s", "http://127.0.0.1:9413/healthz"])).toContain("ok");

  // The first process still stands for the agent.
  agent.process.signal("SIGHUP");
  await waitFor("a reload", async () => (await statusOf(agent)).reloads.ok === 1);
  const ended = endOf(idle[0]);
  expect(await agent.stop()).toMatchObject({ code: 0 });
  expect(await ended).toBe("ECONNRESET");
  expect(net.server.exec(["sysctl", "-n", "net.ipv4.tcp_fastopen"]).trim()).toBe("1");
  expect(agent.log).not.toContain('"level":"error"');
});

const UNSAFE_PROGRAM = `
  char LICENSE[] __attribute__((section("license"))) = "GPL";
  __attribute__((section("xdp"))) int tfoctl_front(unsigned *context) { return *(char *)(long)context[0]; }`;

function breakPrograms(root) {
  for (const name of readdirSync(join(root, "dist/bpf")).filter((each) => each.endsWith(".o"))) {
    const output = join(root, "dist/bpf", name);
    execFileSync("clang", ["-target", "bpf", "-O2", "-x", "c", "-c", "-", "-o", output], { input: UNSAFE_PROGRAM });
  }
}

test("a version that cannot take over says why, and changes nothing", async () => {
  const net = await servedNetwork();
  const versions = new Versions(net.lab);
  const agent = await startAgent(net.server, { toml: TOML, wrapper: versions.wrapper });
  const sockets = await Promise.all(Array.from({ length: 8 }, () => openEcho(net)));
  // Before any command, whose connection to the agent may close a moment after its answer.
  const descriptors = upgradeDescriptorsOf(agent.process.pid);
  const { pid, programId, version } = await statusOf(agent);
  const expectRefusal = async (reason) => {
    expect(await tell(agent, "upgrade")).toMatchObject({ code: 1, stderr: expect.stringMatching(reason) });
    expect(await statusOf(agent)).toMatchObject({ state: "serving", pid, programId, version });
    await Promise.all(sockets.map((socket) => expectEcho(socket)));
    await waitFor("its descriptors to close", () => upgradeDescriptorsOf(pid) === descriptors);
  };

  versions.install("9.0.1", (root) => rmSync(join(root, "dist/cli/program.js")));
  await expectRefusal(/The installed version did not take over: it exited with status 1: .*Cannot find module/);
  versions.install("9.0.2", breakPrograms);
  await expectRefusal(/Version 9.0.2 did not take over: The verifier of Linux .* refused/);
  versions.install("9.0.3", (root) =>
    edit(join(root, "dist/agent/upgrade/messages.js"), `FORMAT = ${FORMAT}`, "FORMAT = 0"),
  );
  await expectRefusal(new RegExp(`has format ${FORMAT}, and this version reads up to 0`));
  versions.install("9.0.4", (root) =>
    edit(join(root, "dist/agent/tcp/connection/connection.js"), "events = 0;", "events = 0; novelty = 0;"),
  );
  await expectRefusal(/cannot read the state: .*Connection.novelty/);
  versions.install("9.1.0");
  agent.writeConfiguration(TOML.replace("workers = 2", "workers = 1"));
  await expectRefusal(/A restart is needed to change workers/);

  // The file is read afresh, and a removed listener's connections go on as after a reload.
  agent.writeConfiguration(TOML.replace(ECHO_LISTENER, ""));
  expect(await upgrade(agent)).toMatchObject({ from: version, to: "9.1.0", connections: 8 });
  expect(await statusOf(agent)).toMatchObject({ version: "9.1.0" });
  expect((await statusOf(agent)).programId).not.toBe(programId);
  await Promise.all(sockets.map((socket) => expectEcho(socket)));
  expect(await listenerStatus(agent, ECHO_PORT)).toMatchObject({ retired: true, connections: 8 });
  expect(`${(await exchange(net.client, net.server, { port: WEB, data: REQUEST })).response}`).toContain(GREETING);
});
