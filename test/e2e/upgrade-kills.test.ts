import { beforeAll, expect, test } from "vitest";
import { statusOf, tell } from "../support/control.js";
import {
  type Agent,
  answerRequest,
  makeRequests,
  serve,
  sharedNetwork,
  startAgent,
  waitFor,
} from "../support/index.js";
import { ECHO_LISTENER, expectEcho, openEcho, serveEchoUpstream } from "./echo.js";
import { tripwire } from "./upgrade.js";

const net = sharedNetwork({ queues: 2 });
const ADOPTED = 81;
const TOML = `workers = 2\n${ECHO_LISTENER}\n[[listener]]\nlisten = ":${ADOPTED}"\nfast_open = true\n`;
let wire: ReturnType<typeof tripwire>;
let agent: Agent;

beforeAll(async () => {
  net.server.setSysctls({ "net.ipv4.tcp_fastopen": 1 });
  await serveEchoUpstream(net.server);
  await serve(net.server, { port: ADOPTED }, answerRequest);
  wire = tripwire(net.lab);
  agent = await startAgent(net.server, { toml: TOML, env: wire.env });
});

const hasXdp = () => net.server.exec(["ip", "link", "show", "eth0"]).includes("xdp");

async function expectFastOpen() {
  await makeRequests(net, { port: ADOPTED, fastOpen: true, count: 1 });
  expect(await makeRequests(net, { port: ADOPTED, fastOpen: true, count: 1 })).toMatchObject({ fastOpened: 1 });
}

/** The host is on the network, and the same command starts again with no wait. */
async function expectRestart() {
  await waitFor("the first process to end", () => agent.process.child.exitCode ?? agent.process.child.signalCode);
  expect(await makeRequests(net, { port: ADOPTED, fastOpen: false, count: 1 })).toMatchObject({ answered: 1 });
  const before = agent.process;
  agent.process = net.server.spawn(before.command, { env: wire.env });
  await agent.untilServing();
  await before.exited;
  (await openEcho(net)).destroy();
  await expectFastOpen();
}

test.each(["hello", "ready", "frozen", "restored"])(
  "the new agent dies before `%s`: the old serves on",
  async (step) => {
    const sockets = await Promise.all(Array.from({ length: 8 }, () => openEcho(net)));
    const { pid, programId } = await statusOf(agent);
    wire.arm(step);
    expect(await tell(agent, "upgrade")).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("SIGKILL ended it"),
    });
    expect(await statusOf(agent)).toMatchObject({ state: "serving", pid, programId });
    await Promise.all(sockets.map((socket) => expectEcho(socket, 20_000)));
    await expectFastOpen();
  },
);

test("the new agent dies after the swap: the old one fails, and leaves the host as it was", async () => {
  wire.arm("serving");
  expect(await tell(agent, "upgrade")).toMatchObject({ code: 1, stderr: expect.stringContaining("Start the agent") });
  expect(await agent.process.exited).toMatchObject({ code: 1 });
  expect([hasXdp(), net.server.exec(["sysctl", "-n", "net.ipv4.tcp_fastopen"]).trim()]).toEqual([false, "1"]);
  await expectRestart();
});

test.each(["offer", "freeze", "state", "commit", "leftovers", "estate"])(
  "the old agent dies before `%s`",
  async (step) => {
    await openEcho(net);
    wire.arm(step);
    expect(await tell(agent, "upgrade")).toMatchObject({ code: 1 });
    await expectRestart();
  },
);

test("after an upgrade, the death of either process ends the other", async () => {
  wire.arm("");
  expect(await tell(agent, "upgrade")).toMatchObject({ code: 0 });
  process.kill((await statusOf(agent)).pid, "SIGKILL");
  expect(await agent.process.exited).toMatchObject({ code: 1, stderr: expect.stringContaining("was killed") });
  await expectRestart();

  expect(await tell(agent, "upgrade")).toMatchObject({ code: 0 });
  agent.process.signal("SIGKILL");
  expect((await agent.process.exited).stderr).toContain('"msg":"stopped"');
  expect([hasXdp(), net.server.exec(["sysctl", "-n", "net.ipv4.tcp_fastopen"]).trim()]).toEqual([false, "1"]);
});
