import { describe, expect, test } from "vitest";
import { exchange, ScriptedClients, startFlood, testNetwork, waitFor } from "../support/index.js";
import { ECHO_PORT, expectEcho, openEcho, serveEchoUpstream, startEchoAgent } from "./echo.js";

// A veth receives on the queue that its peer sent from, which the peer picks by a hash of the flow. So with this many
// connections each queue gets some, and with one transmit queue left, all of them arrive on the first.
const CONNECTIONS = 32;
const openMany = (net, options) => Promise.all(Array.from({ length: CONNECTIONS }, () => openEcho(net, options)));
const useOneQueue = (host) => host.exec(["ethtool", "-L", "eth0", "tx", "1"]);
const report = async (agent, command) => JSON.parse((await agent.command(command, "--json")).stdout);
const forwarded = (agent) => agent.metric("tfoctl_engine_events_total", { event: "forwarded_to_owner" });

async function twoQueues(options, workers, listenerSettings) {
  const net = await testNetwork({ queues: 2, ...options });
  await serveEchoUpstream(net.server);
  return { ...net, agent: await startEchoAgent(net.server, `workers = ${workers}`, listenerSettings) };
}

describe.each([1, 2])("two queues and %i workers", (workers) => {
  test.each(["auto", "always"])("connections live when they move queue (syn_cookies = %s)", async (mode) => {
    const net = await twoQueues({}, workers, `syn_cookies = "${mode}"`);
    expect(await report(net.agent, "status")).toMatchObject({ queues: 2, workers });
    const sockets = await openMany(net);
    useOneQueue(net.client);
    await Promise.all(sockets.map((socket) => expectEcho(socket, 100_000)));
    expect(await net.agent.metric("tfoctl_connections")).toBe(CONNECTIONS);
    expect((await forwarded(net.agent)) > 0).toBe(workers > 1);
    for (const socket of sockets) socket.end();
    await expect.poll(() => net.agent.metric("tfoctl_connections"), { timeout: 20_000 }).toBe(0);
  });
});

test("a SYN that a stalled worker has yet to read, and its repeat's SYN cookie on another queue, make one flow", async () => {
  const net = await twoQueues({}, 2, "pressure_syn_rate = 300");
  const scripted = new ScriptedClients(net);
  const clients = Array.from({ length: CONNECTIONS }, () => scripted.create(4, ECHO_PORT));
  await net.agent.process.freeze();
  try {
    // The first round is calm and waits for the engine. The repeats bring pressure, so XDP answers.
    await waitFor("XDP's answers", () => {
      for (const client of [...clients, ...clients]) client.send({ flags: "S" });
      return clients.every(({ segments }) => segments.length > 0);
    });
    useOneQueue(net.client);
    for (const client of clients) client.send({ flags: "PA", seq: 1, ack: 1, data: "once" });
  } finally {
    net.agent.process.signal("SIGCONT");
  }
  await Promise.all(clients.map((client) => client.next("the echo", ({ text }) => text === "once")));
  expect(await net.agent.metric("tfoctl_engine_flows")).toBe(CONNECTIONS);
});

test.each([4, 6])("an ICMP error on another queue reaches its connection (IPv%i)", async (family) => {
  const net = await twoQueues({ router: true }, 2);
  const sockets = await openMany(net, { family });
  useOneQueue(net.neighbour.host);
  net.neighbour.host.ip(`route add ${net.client.address(family)} dev eth1 mtu lock 1280`);
  await Promise.all(sockets.map((socket) => expectEcho(socket, 20_000)));
  const connections = await report(net.agent, "conns");
  expect(connections.map((connection) => connection.pathMtu)).toEqual(Array(CONNECTIONS).fill(1280));
});

test("limits and metrics hold across workers", async () => {
  const net = await twoQueues({}, 2, "max_pending = 10\nmax_connections = 30");
  const request = { port: ECHO_PORT, data: "x", fastOpen: true, halfClose: true };
  for (let round = 0; round <= CONNECTIONS; round++) await exchange(net.client, net.server, request);
  expect(await net.agent.metric("tfoctl_fast_open_total", { result: "accepted" })).toBe(CONNECTIONS);

  await (await startFlood(net, { kind: "valid-cookie", port: ECHO_PORT, count: 200, rate: 5000, seconds: 20 }))
    .finished;
  await waitFor("both workers to read their SYNs", async () => {
    const metrics = await net.agent.metrics();
    const counted = (result) => metrics.sum("tfoctl_fast_open_total", { result });
    return counted("accepted") + counted("over_limit") >= CONNECTIONS + 200;
  });
  const metrics = await net.agent.metrics();
  expect(metrics.sum("tfoctl_pending_fast_opens")).toBe(10);
  expect(metrics.sum("tfoctl_fast_open_total", { result: "accepted" })).toBe(CONNECTIONS + 10);
  expect(metrics.sum("tfoctl_fast_open_total", { result: "over_limit" })).toBe(190);
});

test("a queue that is added while the agent runs is served", async () => {
  const net = await testNetwork({ queues: 2 });
  useOneQueue(net.client);
  net.server.exec(["ethtool", "-L", "eth0", "rx", "1"]);
  await serveEchoUpstream(net.server);
  const agent = await startEchoAgent(net.server);
  expect(await report(agent, "status")).toMatchObject({ queues: 1 });
  net.server.exec(["ethtool", "-L", "eth0", "rx", "2"]);
  await expect.poll(() => report(agent, "status"), { timeout: 20_000 }).toMatchObject({ queues: 2 });
  net.client.exec(["ethtool", "-L", "eth0", "tx", "2"]);
  await openMany(net);
  expect(await agent.metric("tfoctl_drops_total", { reason: "no_socket" })).toBe(0);
});

test("stopping ends every thread and exits 0", async () => {
  const net = await twoQueues({}, 2);
  await openMany(net);
  expect(await net.agent.stop()).toMatchObject({ code: 0 });
});
