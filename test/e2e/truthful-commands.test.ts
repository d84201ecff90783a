import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { endOf, listenerStatus, listenerToml, reloadWith, tell } from "../support/control.js";
import {
  type Agent,
  answerRequest,
  connect,
  exchange,
  REQUEST,
  serve,
  sharedNetwork,
  startAgent,
  TFOCTL,
} from "../support/index.js";
import { ECHO_LISTENER, ECHO_PORT, expectEcho, openEcho, serveEchoUpstream } from "./echo.js";

const SECOND_CLIENT = "198.18.0.3";
const PORT = { web: 80, secondEcho: 8, deadUpstream: 81, kernel: 443 };
const CONFIGURATION = `workers = 2
${ECHO_LISTENER}${listenerToml(PORT.secondEcho, 7007, 'syn_cookies = "always"')}${listenerToml(PORT.deadUpstream, 9)}
[[listener]]\nlisten = ${PORT.kernel}\nfast_open = true
${listenerToml(PORT.web, 8080)}`;

const network = sharedNetwork({ queues: 2 });
let agent: Agent;

beforeAll(async () => {
  network.client.ip(`address add ${SECOND_CLIENT}/24 dev eth0`);
  await serveEchoUpstream(network.server);
  await serve(network.server, { port: 8080, address: "127.0.0.1" }, answerRequest);
  await serve(network.server, { port: PORT.kernel, fastOpenQueue: 16 }, answerRequest);
  agent = await startAgent(network.server, { toml: CONFIGURATION });
});

const json = async (...args) => JSON.parse((await tell(agent, ...args, "--json")).stdout);

test("status gives the agent's version, and the command's where that differs", async () => {
  const { version } = JSON.parse(readFileSync("package.json", "utf8"));
  expect((await json("status")).version).toBe(version);
  expect((await agent.command("status")).stdout).toContain(`\nVersion   ${version}\n`);
  expect((await tell(agent, "status")).stdout).toContain(`${version}; this command is 0.0.0\n`);
});

describe("--port and --from", () => {
  test("select before --limit, and --kill resets just those, on every worker", async () => {
    const openSome = (count, options) => Promise.all(Array.from({ length: count }, () => openEcho(network, options)));
    const spared = [
      ...(await openSome(8, {})),
      ...(await openSome(1, { family: 6 })),
      ...(await openSome(1, { sourceAddress: SECOND_CLIENT, port: PORT.secondEcho })),
    ];
    const doomed = await openSome(12, { sourceAddress: SECOND_CLIENT });
    const count = async (...flags) => (await json("conns", ...flags)).length;
    expect(await count("--from", "198.18.0.2/31")).toBe(21);
    expect(await count("--from", "2001:db8::/32", "--limit", "2")).toBe(1);
    expect(await count("--port", "8", "--limit", "2")).toBe(1);

    const ends = doomed.map(endOf);
    expect(await tell(agent, "conns", "--kill", "--port", `${ECHO_PORT}`, "--from", SECOND_CLIENT)).toEqual({
      code: 0,
      stdout: "Reset 12 connections.\n",
      stderr: "",
    });
    expect(await Promise.all(ends)).toEqual(Array(12).fill("ECONNRESET"));
    for (const socket of spared) await expectEcho(socket);
    expect(await json("conns", "--kill", "--from", "::/0")).toEqual({ reset: 10 });
    expect((await listenerStatus(agent, ECHO_PORT)).connections).toBe(0);
  });

  test("--kill says what it cannot reach, and the ss command that it offers finds it", async () => {
    expect(await tell(agent, "conns", "--kill")).toMatchObject({ code: 2, stdout: "" });
    expect(await tell(agent, "conns", "--kill", "--port", "5")).toMatchObject({
      code: 1,
      stderr: "warning: The agent has no listener on port 5.\n",
    });
    await connect(network.client, network.server, { port: PORT.kernel, family: 6 }).handshake();
    const { code, stderr } = await tell(agent, "conns", "--kill", "--port", "443", "--from", "2001:db8::/32");
    expect(code).toBe(1);
    expect(network.server.exec(["sh", "-c", /`(ss .*)`/.exec(stderr)[1]])).toContain("[2001:db8::2]");
  });

  test("narrow a trace and its frames, whether XDP or the engine answers", async () => {
    const file = join(network.lab.folder, "some.pcap");
    const flags = ["--port", "8", "--from", SECOND_CLIENT, "--pcap", file, "--socket", agent.socket];
    const trace = network.server.spawn([...TFOCTL, "trace", ...flags]);
    await trace.untilOutput(/Tracing/);
    await tell(agent, "status");
    await openEcho(network, { port: PORT.secondEcho });
    await openEcho(network, { sourceAddress: SECOND_CLIENT });
    await openEcho(network, { sourceAddress: SECOND_CLIENT, port: PORT.secondEcho, sourcePort: 4000 });
    await trace.untilOutput(/cookie_verified/);
    const read = () =>
      execFileSync("tcpdump", ["-qtnr", "-"], { input: readFileSync(file), encoding: "utf8", stdio: "pipe" });
    await expect.poll(read, { timeout: 20_000 }).toMatch(/\.4000: tcp 1000/);
    const { stdout } = await trace.stop("SIGINT");
    const distinct = (text, pattern) => [...new Set(text.match(pattern))];
    expect(distinct(stdout, /\S+ > \S+/g)).toEqual(["198.18.0.3:4000 > 198.18.0.1:8"]);
    expect(distinct(read(), /\S+ > \S+/g).sort()).toEqual([
      "198.18.0.1.8 > 198.18.0.3.4000:",
      "198.18.0.3.4000 > 198.18.0.1.8:",
    ]);
  });
});

describe.concurrent("probe", () => {
  const probe = (host, target, ...flags) => host.run([...TFOCTL, "probe", target, ...flags]);
  const BLAME = /firewall|NAT|path/;

  test("points to the upstream when that is dead", async ({ expect }) => {
    const { code, stdout } = await probe(network.client, network.server.endpoint(PORT.deadUpstream));
    expect(stdout).toMatch(/connected, then reset.*upstream may be down/s);
    expect([code, BLAME.test(stdout)]).toEqual([1, false]);
  });

  test.for([4, 6])(
    "on the server itself says why an engine listener is silent, over IPv%i",
    async (family, { expect }) => {
      const { code, stdout } = await probe(network.server, network.server.endpoint(PORT.web, family));
      expect(stdout).toContain("An engine listener answers only other hosts");
      expect([code, BLAME.test(stdout)]).toEqual([1, false]);
    },
  );

  test("on the server itself says that a success is the kernel's alone", async ({ expect }) => {
    const { stdout } = await probe(network.server, network.server.endpoint(PORT.kernel));
    expect(stdout).toMatch(/Fast Open works.*did not pass through XDP/s);
  });

  test("does not send the operator to a firewall for a closed port", async ({ expect }) => {
    const { stdout } = await probe(network.client, network.server.endpoint(5));
    expect(stdout).toMatch(/is refused.\nCheck the port, and that the server or the agent runs.\n$/);
  });
});

test("a full deny_file is obeyed to its last line, and a bad line changes nothing", async () => {
  const filler = Array.from({ length: 65_535 }, (_, index) => `2001:db8:1:${index.toString(16)}::/64\n`).join("");
  const visit = (sourceAddress) => exchange(network.client, network.server, { port: 80, data: REQUEST, sourceAddress });
  const expectDenied = async () => {
    const denied = () => agent.metric("tfoctl_drops_total", { reason: "denied" });
    const before = await denied();
    const socket = connect(network.client, network.server, { port: 80, sourceAddress: SECOND_CLIENT });
    await expect.poll(denied, { timeout: 20_000 }).toBeGreaterThan(before);
    socket.destroy();
    await visit();
  };
  network.lab.writeFile("blocked", `${filler}${SECOND_CLIENT}\n`);
  expect((await reloadWith(agent, `${CONFIGURATION}deny_file = "blocked"`)).stdout).toBe("Reloaded: changed :80.\n");
  await expectDenied();

  network.lab.writeFile("blocked", "198.18.0.2\n198.18.0.300\n");
  expect(await tell(agent, "reload")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('blocked:2: "198.18.0.300" is not an address'),
  });
  await expectDenied();

  network.lab.writeFile("blocked", "");
  expect((await tell(agent, "reload")).stdout).toBe("Reloaded: changed :80.\n");
  await visit(SECOND_CLIENT);
});
