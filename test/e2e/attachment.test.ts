import { once } from "node:events";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { findLink } from "../../agent/linux/link.js";
import { exchange, serve, startFlood, testNetwork, waitFor } from "../support/index.js";
import { ECHO_PORT, expectEcho, openEcho, serveEchoUpstream, startEchoAgent } from "./echo.js";

async function echoNetwork(options, settings, listenerSettings) {
  const net = await testNetwork(options);
  await serveEchoUpstream(net.server);
  return { ...net, agent: await startEchoAgent(net.server, settings, listenerSettings) };
}

test.each(["native", "generic"])("after SIGKILL in %s mode other traffic flows, and a restart works", async (xdp) => {
  const net = await echoNetwork({ xdp });
  await serve(net.server, { port: 22 }, (socket) => socket.pipe(socket));
  const [other, proxied] = [await openEcho(net, { port: 22 }), await openEcho(net)];
  await net.agent.process.stop("SIGKILL");
  expect(net.server.inside(() => findLink("eth0").xdpProgram)).toBeUndefined();
  await expectEcho(other);

  await startEchoAgent(net.server);
  await openEcho(net);
  await expectEcho(other);
  await expect(expectEcho(proxied)).rejects.toMatchObject({ code: "ECONNRESET" });
});

test("when the interface is deleted, the agent says so and exits 1", async () => {
  const net = await echoNetwork();
  await openEcho(net);
  net.server.ip("link del eth0");
  const { code, stderr } = await net.agent.process.exited;
  expect(code).toBe(1);
  expect(stderr).toMatch(/eth0 was deleted/);
  expect(stderr).not.toMatch(/^\s+at /m);
});

test("connections outlive the link going down and up", async () => {
  const net = await echoNetwork();
  const socket = await openEcho(net);
  const transfer = expectEcho(socket, 8 << 20);
  net.server.ip("link set eth0 down");
  await net.agent.process.untilOutput(/link is down/);
  net.server.ip("link set eth0 up");
  await transfer;
  await openEcho(net);
});

test("while the agent is frozen XDP answers floods and passes other traffic, and nothing is lost", async () => {
  const net = await echoNetwork({}, "", 'syn_cookies = "always"');
  await serve(net.server, { port: 22 }, (socket) => socket.pipe(socket));
  const before = await openEcho(net);
  await net.agent.process.freeze();
  const thaw = sleep(5000);
  const [stalled, during] = [expectEcho(before, 1 << 20), openEcho(net)];
  const { sent } = await (await startFlood(net, { kind: "syn", port: ECHO_PORT, rate: 10_000, seconds: 2 })).finished;
  await openEcho(net, { port: 22 });
  await thaw;
  net.agent.process.signal("SIGCONT");
  await Promise.all([stalled, during]);
  expect(await net.agent.metric("tfoctl_syns_total", { answered_by: "xdp" })).toBeGreaterThan(sent * 0.9);
});

test("frames that overrun the ring of a frozen agent are counted", async () => {
  const net = await echoNetwork({}, "", "pressure_syn_rate = 1000000");
  await net.agent.process.freeze();
  await (await startFlood(net, { kind: "syn", port: ECHO_PORT, rate: 50_000, count: 10_000, seconds: 20 })).finished;
  net.agent.process.signal("SIGCONT");
  const metrics = await net.agent.metrics();
  const overruns = ["rx_ring_full", "fill_ring_empty"].map((reason) => metrics.sum("tfoctl_drops_total", { reason }));
  expect(overruns[0] + overruns[1]).toBe(metrics.sum("tfoctl_syns_total", { answered_by: "engine" }) - 4096);
  await openEcho(net);
});

test("a smaller MTU takes effect on open and new connections", async () => {
  const net = await echoNetwork();
  const socket = await openEcho(net);
  net.server.ip("link set eth0 mtu 1400");
  await waitFor("the new MTU", async () => (await openEcho(net)).info.sendMss <= 1360);
  net.client.ip("link set eth0 mtu 1400");
  await expectEcho(socket, 1 << 20);
});

test("a download goes on when the next hop's MAC changes while the client is silent", async () => {
  const net = await testNetwork();
  const upstream = await serve(net.server, { address: "127.0.0.1", port: 7007 }, () => {});
  await startEchoAgent(net.server);
  const accepted = once(upstream, "connection");
  const download = exchange(net.client, net.server, { port: ECHO_PORT });
  const [socket] = await accepted;
  net.client.setSysctls({ "net.ipv4.conf.eth0.arp_notify": 1 });
  net.client.ip("link set eth0 address 02:00:00:00:77:77");
  socket.end("late answer");
  expect((await download).response.toString()).toBe("late answer");
});

test("an idle agent does not poll", async () => {
  const { agent } = await echoNetwork();
  const switches = () =>
    /^voluntary_ctxt_switches:\s+(\d+)/m.exec(readFileSync(`/proc/${agent.process.pid}/status`, "utf8"))[1];
  const wakeUpsInASecond = async () => {
    const before = switches();
    await sleep(1000);
    return switches() - before;
  };
  await expect.poll(wakeUpsInASecond, { timeout: 30_000 }).toBe(0);
});
