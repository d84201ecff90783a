import { expect, test, vi } from "vitest";
import { Warmth } from "../../agent/workers/rehearsal/warmth.js";
import { listenerToml, statusOf, tell } from "../support/control.js";
import { ANSWER, answerRequest, exchange, REQUEST, serve, startAgent, testNetwork } from "../support/index.js";
import { runProgram, spawnProgram } from "./library-program.js";
import { descriptorsOf } from "./upgrade.js";

const WARM = ["env", "TFOCTL_WARM_UP=1"];

/** The packets that have passed any interface, but for IPv6's own chatter on eth0, and the TCP segments sent. */
const trafficOf = (host) => host.exec(["sh", "-c", "grep lo: /proc/net/dev; grep ^Tcp: /proc/net/snmp"]);
const linesOf = (agent) =>
  agent.log
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line));
const warmUpsOf = (agent) => linesOf(agent).filter(({ msg }) => msg === "warmed up");

function expectMostAnswered({ connections, answers }) {
  expect(connections).toBeGreaterThan(150);
  // One client in nine asks nothing, and an act ends with some under way.
  expect(answers).toBeGreaterThan(0.75 * (connections - 200));
}

test("each worker warms up, and neither the upstream, the network nor a counter hears of it", async () => {
  const net = await testNetwork({ queues: 2 });
  let accepted = 0;
  await serve(net.server, { address: "127.0.0.1", port: 8080 }, (socket) => {
    accepted++;
    answerRequest(socket);
  });
  const toml = `workers = 2\nlog_level = "debug"\n${listenerToml(80, 8080)}`;
  const cold = await startAgent(net.server, { toml });
  const { listeners, drops, engineEvents, usage, upstreams, pid } = await statusOf(cold);
  const descriptors = descriptorsOf(pid);
  await cold.stop();

  const before = [net.server, net.client].map(trafficOf);
  const agent = await startAgent(net.server, { toml, wrapper: WARM });
  await agent.process.until("both had warmed up", () => warmUpsOf(agent).length === 2);
  for (const warmUp of warmUpsOf(agent)) expectMostAnswered(warmUp);
  expect(agent.log).not.toMatch(/made-up|"level":"(warn|error)"/);
  expect([net.server, net.client].map(trafficOf)).toEqual(before);
  expect(accepted).toBe(0);
  const status = await statusOf(agent);
  expect(status).toMatchObject({ listeners, drops, engineEvents, usage, upstreams });
  await expect.poll(() => descriptorsOf(status.pid)).toBeLessThanOrEqual(descriptors);
  expect(`${(await exchange(net.client, net.server, { port: 80, data: REQUEST })).response}`).toBe(ANSWER);
});

test("a start serves first and an upgrade warms first, even with few descriptors and a listener that refuses most clients", async () => {
  const { server } = await testNetwork();
  const toml = `log_level = "debug"\n${listenerToml(80, 8080, "max_connections = 1", "tcpct.in_always = true")}`;
  const agent = await startAgent(server, { toml, wrapper: [...WARM, "prlimit", "--nofile=200"] });
  let most = 0;
  await agent.process.until("it had warmed up", () => {
    most = Math.max(most, descriptorsOf(agent.process.pid));
    return warmUpsOf(agent).length === 1;
  });
  expectMostAnswered(warmUpsOf(agent)[0]);
  expect(agent.log).not.toContain("made-up");
  // The proxy leaves the last 64 to the rest of the agent.
  expect(most).toBeLessThan(200 - 64);

  expect(await tell(agent, "upgrade")).toMatchObject({ code: 0 });
  const steps = () => linesOf(agent).flatMap(({ msg }) => (/^(serving|warmed up)$/.test(msg) ? msg : []));
  await expect.poll(steps).toEqual(["serving", "warmed up", "warmed up", "serving"]);
});

const WARMING_SERVER = `
  let handled = 0;
  let resolve;
  const warmed = new Promise((given) => (resolve = given));
  const note = (fields, message) => message === "warmed up" && resolve(fields);
  const log = { debug: note, info: note, warn: console.error, error: console.error };
  const server = createServer({ interface: "eth0", listen: ":80", fastOpen: true, logLevel: "debug", log }, () => handled++);
  await server.listen();`;

test("a library's handler meets no made-up client, and the compiled code outlives a collection", async () => {
  const { server } = await testNetwork();
  const flags = "--expose-gc --retain-maps-for-n-gc=0 --trace-opt --trace-deopt";
  const body = `${WARMING_SERVER}
    const counts = await warmed;
    for (const pass of [1, 2, 3]) await new Promise((resolve) => setTimeout(() => resolve(gc()), 20));
    await server.close();
    console.error(JSON.stringify({ ...counts, handled }));`;
  const wrapper = [...WARM, "sh", "-c", `exec "$0" ${flags} "$1"`];
  const { code, stdout, stderr } = await spawnProgram(server, body, wrapper).exited;
  expect([code, JSON.parse(stderr).handled]).toEqual([0, 0]);
  expectMostAnswered(JSON.parse(stderr));
  const ofOurs = (event: string) =>
    stdout
      .split("\n")
      .filter((line) => line.includes(event) && /on(Readable|Close)|receiveSegment|acceptSyn/.test(line));
  expect(ofOurs("completed optimizing")).not.toEqual([]);
  expect(ofOurs("reason: weak objects")).toEqual([]);
});

test("closing a server ends its warm-up, and opening it again and again keeps no more memory", async () => {
  const { server } = await testNetwork();
  const body = `${WARMING_SERVER}
    const begin = () => new Promise((resolve) => setTimeout(resolve, 400));
    await begin();
    await server.close();
    say((await warmed).connections);
    for (let round = 0; round < 3; round++) {
      await server.listen();
      await begin();
      await server.close();
      for (const pass of [1, 2, 3]) await new Promise((resolve) => setTimeout(() => resolve(gc()), 20));
      say(process.memoryUsage().arrayBuffers);
    }`;
  const [connections, first, , last] = await runProgram(server, body, [...WARM, "NODE_OPTIONS=--expose-gc"]);
  expect(connections).toBeLessThan(10_000);
  expect(last - first).toBeLessThan(3e6);
});

/** Its rehearsal cannot be built, so a warning shows that one was tried. */
async function warningsWith(segmentsAtEachLook: number) {
  const warn = vi.fn();
  let segments = 0;
  const segmentsReceived = () => (segments += segmentsAtEachLook);
  const warmth = new Warmth({ log: { warn }, closing: new AbortController().signal, segmentsReceived });
  await expect.poll(() => warmth.seek(undefined), { timeout: 20_000 }).toBe(true);
  return warn.mock.calls.map(([, message]) => message);
}

test("a worker that is busy from its start does not rehearse, and a rehearsal that fails only warns", async () => {
  expect(await Promise.all([5000, 5].map(warningsWith))).toEqual([[], [expect.stringContaining("could not warm up")]]);
});
