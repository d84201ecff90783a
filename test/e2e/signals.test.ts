import { existsSync } from "node:fs";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { endOf, listenerToml, statusOf, tell } from "../support/control.js";
import {
  Agent,
  addAddress,
  connect,
  exchange,
  serve,
  sharedNetwork,
  startAgent,
  TFOCTL,
  testNetwork,
  waitFor,
} from "../support/index.js";
import { ECHO_LISTENER, expectEcho, openEcho, serveEchoUpstream, startEchoAgent } from "./echo.js";

const network = sharedNetwork();

beforeAll(() => serveEchoUpstream(network.server));

async function agentWithClient(settings = 'drain_timeout = "10m"') {
  const agent = await startEchoAgent(network.server, settings);
  onTestFinished(() => agent.stop());
  const echo = await openEcho(network);
  return { agent, echo, ended: endOf(echo) };
}

async function expectCleanExit(agent) {
  expect(await agent.process.exited).toMatchObject({ code: 0 });
  expect(network.server.ip("link show eth0")).not.toContain("xdp");
  expect(existsSync(agent.socket)).toBe(false);
}

test("SIGTERM stops accepting, lets a connection finish, detaches and exits 0", async () => {
  const { agent, echo, ended } = await agentWithClient();
  agent.process.signal("SIGTERM");
  await agent.process.untilOutput(/"connections":1.*"draining"/);
  expect(await tell(agent, "status")).toMatchObject({ code: 1, stdout: expect.stringContaining("eth0: draining") });
  expect(await tell(agent, "reload")).toMatchObject({ code: 1, stderr: expect.stringContaining("is stopping") });
  await expect(exchange(network.client, network.server, { port: 7 })).rejects.toMatchObject({ code: "ECONNREFUSED" });
  await expectEcho(echo);
  echo.end();
  expect(await ended).toBe("FIN");
  await expectCleanExit(agent);
});

test("while it drains, a server on the same port takes the new clients", async () => {
  const { agent, echo } = await agentWithClient(`drain_timeout = "10m"\n${listenerToml(81, 8081)}`);
  await serve(network.server, { address: "127.0.0.1", port: 8081 }, (socket) => socket.end("upstream"));
  await serve(network.server, { port: 81 }, (socket) => socket.end("kernel"));
  const ask = async (sourcePort) =>
    `${(await exchange(network.client, network.server, { port: 81, sourcePort })).response}`;
  // This leaves a TIME-WAIT in the engine.
  expect(await ask(20_001)).toBe("upstream");
  agent.process.signal("SIGTERM");
  await agent.process.untilOutput(/"draining"/);
  expect([await ask(20_002), await ask(20_001)]).toEqual(["kernel", "kernel"]);
  await expectEcho(echo);
});

test("a second signal ends the wait, and resets what is left", async () => {
  const { agent, ended } = await agentWithClient();
  agent.process.signal("SIGINT");
  await agent.process.untilOutput(/"draining"/);
  agent.process.signal("SIGINT");
  expect(await ended).toBe("ECONNRESET");
  await expectCleanExit(agent);
});

test.each([
  ['drain_timeout = "200ms"', []],
  ['drain_timeout = "10m"', ["--now"]],
])("stop waits for the detach, and reports what it reset (%s %s)", async (settings, flags) => {
  const { agent, ended } = await agentWithClient(settings);
  expect(await tell(agent, "stop", ...flags)).toMatchObject({ code: 0, stdout: "Stopped: reset 1 connection.\n" });
  expect(network.server.ip("link show eth0")).not.toContain("xdp");
  expect(await ended).toBe("ECONNRESET");
  await expectCleanExit(agent);
});

test("SIGUSR1 opens no inspector, SIGUSR2 prints the metrics, and a second agent is refused", async () => {
  const { agent, echo } = await agentWithClient();
  agent.process.signal("SIGUSR1");
  agent.process.signal("SIGUSR2");
  await agent.process.untilOutput(/^tfoctl_connections\{listener=":7"\} 1$/m);
  const second = await network.server.run([...TFOCTL, "run", "-c", agent.writeConfiguration(ECHO_LISTENER)]);
  expect(second).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^error: Another agent is already running.*\n.*\n$/),
  });
  await expectEcho(echo);
  expect((await tell(agent, "status")).code).toBe(0);
  expect(agent.log).not.toMatch(/debugger/i);
  expect(network.server.exec(["ss", "-Hltnp"])).not.toContain(`pid=${agent.process.pid},`);
});

test("with its log on a full disk, the agent serves, counts the lost lines and exits 0", async () => {
  const agent = new Agent(network.server, {
    toml: ECHO_LISTENER + listenerToml(9, 1),
    wrapper: ["sh", "-c", 'exec "$@" 2>/dev/full', "sh"],
  });
  await agent.process.until("it served", async () => (await tell(agent, "status")).code === 0);
  const lost = () => agent.metric("tfoctl_log_lines_dropped_total", { reason: "unwritable" });
  const atStart = await lost();
  connect(network.client, network.server, { port: 9, data: "for a dead upstream" }).on("error", () => {});
  await waitFor("another lost line", async () => (await lost()) > atStart);
  await expectEcho(await openEcho(network));
  expect((await statusOf(agent)).state).toBe("serving");
  await tell(agent, "stop", "--now");
  await expectCleanExit(agent);
});

test("status exits 0 only while traffic is served", async () => {
  const { server } = await testNetwork();
  const agent = await startAgent(server, { toml: ECHO_LISTENER });
  const becomes = async (code, words) => {
    await waitFor(words, async () => (await tell(agent, "status")).stdout.includes(words));
    expect((await tell(agent, "status")).code).toBe(code);
  };
  server.ip("link set eth0 down");
  await becomes(1, "the link is down");
  server.ip("address flush dev eth0", "link set eth0 up");
  await becomes(1, "has no address");
  server.ip("address add fe80::1/64 dev eth0 nodad", "address add 169.254.0.1/16 dev eth0");
  await waitFor("the addresses", async () => (await statusOf(agent)).listeners[0].addresses.includes("169.254.0.1"));
  await becomes(1, "link-local only");
  addAddress(server.port, 4, server.address());
  await becomes(0, "eth0: serving");
});
