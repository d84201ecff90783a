import { once } from "node:events";
import type { Server } from "node:net";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { ask } from "../../agent/control/socket/client.js";
import { type Agent, serve, sharedNetwork, startAgent, waitFor } from "../support/index.js";
import { openEcho } from "./echo.js";

const network = sharedNetwork();
const UPSTREAM = "127.0.0.1:7007";
const seen = [];
let agent: Agent;
let upstream: Server;

async function startUpstream() {
  upstream = await serve(network.server, { port: 7007 }, (socket) => seen.push(socket.pipe(socket)));
}

async function health() {
  const { stdout } = await network.server.run(["curl", "-sw", "%{http_code}", "http://127.0.0.1:9413/healthz"]);
  return stdout;
}

const untilHealth = (answer) => waitFor(answer, async () => (await health()) === answer);
const lastAnswer = async () => (await agent.metrics()).text.match(/^tfoctl_upstream_last_answer.* 1$/gm);
const series = (answer) => [`tfoctl_upstream_last_answer{upstream="${UPSTREAM}",answer="${answer}"} 1`];

beforeAll(async () => {
  await startUpstream();
  const listeners = [7, 8].map((port) => `[[listener]]\nlisten = ":${port}"\nupstream = "${UPSTREAM}"\n`);
  agent = await startAgent(network.server, { toml: `metrics.listen = "127.0.0.1:9413"\n${listeners.join("")}` });
});

test("only the health check opens a connection of the agent's own, and it sends nothing", async () => {
  expect((await agent.command("status")).stdout).toContain(`${UPSTREAM} has not been tried yet`);
  expect([await lastAnswer(), seen]).toEqual([series("unknown"), []]);
  expect(await health()).toBe("ok\n200");
  await waitFor("the probe's close", () => seen[0]?.closed);
  expect([await lastAnswer(), seen.map(({ bytesRead }) => bytesRead)]).toEqual([series("accepted"), [0]]);
});

test("an upstream that is down is named by the health check, the status and the metric", async () => {
  await once(upstream.close(), "close");
  await untilHealth(`The upstream ${UPSTREAM} of :7 and :8 refuses connections.\n503`);
  expect(await lastAnswer()).toEqual(series("refused"));
  expect((await agent.command("status")).stdout).toMatch(/Upstream +127.0.0.1:7007 refuses connections \(.* ago\)/);
});

test("a client's connection is news too", async () => {
  await startUpstream();
  (await openEcho(network)).resetAndDestroy();
  expect([await lastAnswer(), await health()]).toEqual([series("accepted"), "ok\n200"]);
});

test("an address that holds every local port does not make the agent unhealthy", async () => {
  const key = "net.ipv4.ip_local_port_range";
  const range = network.server.sysctl(key);
  onTestFinished(() => network.server.setSysctls({ [key]: range }));
  network.server.setSysctls({ [key]: "20000 20003" });
  const hog = await Promise.all(Array.from({ length: 4 }, () => openEcho(network)));
  onTestFinished(() => hog.forEach((socket) => void socket.resetAndDestroy()));
  await waitFor(
    "stale news",
    async () => (await ask(agent.socket, { command: "status" })).upstreams[0].answeredSecondsAgo > 2,
  );
  expect([await health(), await lastAnswer()]).toEqual(["ok\n200", series("accepted")]);
});

test("an agent whose link is down, or that drains, is not healthy", async () => {
  const { server, neighbour } = network;
  server.ip("link set eth0 down");
  await waitFor("a failing check", async () => /^The agent does not serve: .*\n503$/.test(await health()));
  server.ip("link set eth0 up");
  server.ip(`route replace default via ${neighbour.address[4]}`);
  await untilHealth("ok\n200");
  await openEcho(network);
  agent.process.signal("SIGTERM");
  await untilHealth("The agent does not serve: draining.\n503");
});
