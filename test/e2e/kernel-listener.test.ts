import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import {
  type Agent,
  addAddress,
  addRules,
  curl,
  FAMILIES,
  type Family,
  type FloodOptions,
  forgedAddress,
  GREETING,
  makeRequests,
  SUBNET_BITS,
  sharedNetwork,
  startAgent,
  startFlood,
  startNginx,
  waitFor,
} from "../support/index.js";
import { forgetCookies, kernelListener, STATEFUL_FIREWALL } from "./kernel-listener.js";

const net = sharedNetwork();
/** Each test has a port, and so queues, of its own. */
const PORTS = Array.from({ length: 14 }, (_, index) => 8000 + index);
const UNGUARDED_PORT = 7999;
const unusedPorts = [...PORTS];
let agent: Agent;

beforeAll(async () => {
  // A source gets a quarter of the queue, and each place for 2 ms. On a fast machine one client outruns eight places.
  const listen = [UNGUARDED_PORT, ...PORTS].map((port) => `[::]:${port} ipv6only=off fastopen=128 backlog=128`);
  await startNginx(net.server, { listen });
  agent = await startAgent(net.server, { toml: PORTS.map((port) => kernelListener(port)).join("") });
});

async function flood(options: Omit<FloodOptions, "seconds">) {
  const running = await startFlood(net, { ...options, seconds: 60 });
  onTestFinished(async () => void (await running.stop()));
}

const counted = (port: number, name: string, labels = {}) => agent.metric(name, { listener: `:${port}`, ...labels });
const untilPressure = (port: number) => waitFor("pressure", () => counted(port, "tfoctl_under_pressure"));

/** A new client gets a cookie and then fast-opens, and plain clients connect. */
async function expectFullService(port: number, family: Family) {
  forgetCookies(net.client);
  const visit = (fastOpen: boolean) => curl(net.client, net.server, { port, family, fastOpen });
  const visits = [await visit(true), await visit(true), await visit(false)];
  expect(visits.map(({ body, synDataAcked }) => [String(body), synDataAcked])).toEqual([
    [GREETING, false],
    [GREETING, true],
    [GREETING, false],
  ]);
  const fast = await makeRequests(net, { port, family, fastOpen: true, count: 100 });
  expect(fast.answered).toBe(100);
  expect(fast.fastOpened).toBeGreaterThanOrEqual(99);
  expect((await makeRequests(net, { port, family, fastOpen: false, count: 50, lanes: 4 })).answered).toBe(50);
}

it("without tfoctl, a trickle of forged SYNs turns Linux's Fast Open off", async () => {
  const request = { port: UNGUARDED_PORT, fastOpen: true };
  // A SYN that happens to reuse a flow in TIME-WAIT gets past a full queue.
  const buckets = net.server.sysctl("net.ipv4.tcp_max_tw_buckets");
  net.server.setSysctls({ "net.ipv4.tcp_max_tw_buckets": 0 });
  onTestFinished(() => net.server.setSysctls({ "net.ipv4.tcp_max_tw_buckets": buckets }));
  expect((await makeRequests(net, { ...request, count: 5 })).fastOpened).toBeGreaterThanOrEqual(4);
  await (await startFlood(net, { kind: "syn", port: UNGUARDED_PORT, count: 200, rate: 2000, seconds: 30 })).finished;
  expect(await makeRequests(net, { ...request, count: 20 })).toMatchObject({ answered: 20, fastOpened: 0 });
});

describe.each(FAMILIES)("stock nginx behind a kernel listener, over IPv%i", (family) => {
  it("is left alone while it is calm", async () => {
    const port = unusedPorts.shift();
    await expectFullService(port, family);
    expect(await counted(port, "tfoctl_syns_total", { answered_by: "kernel" })).toBeGreaterThanOrEqual(152);
    expect(await counted(port, "tfoctl_fast_open_total", { result: "accepted" })).toBeGreaterThanOrEqual(100);
  });

  it.each([
    ["40,000 forged SYNs a second", "syn", 40_000],
    ["40,000 wrong cookies a second", "wrong-cookie", 40_000],
    ["a trickle of 200 a second", "syn", 200],
  ] as const)("keeps Fast Open during %s", async (_name, kind, rate) => {
    const port = unusedPorts.shift();
    await flood({ kind, rate, port, family });
    await untilPressure(port);
    // By now the kernel would have had more than its backlog.
    await waitFor("the flood", async () => (await counted(port, "tfoctl_syns_total")) > 200);
    await expectFullService(port, family);
    // Of the 52 ordinary handshakes, the kernel answers the few that reuse a flow in TIME-WAIT.
    expect(await counted(port, "tfoctl_xdp_events_total", { event: "syn_cookie_verified" })).toBeGreaterThan(35);
  });

  it("works behind a stateful firewall during a flood", async () => {
    const port = unusedPorts.shift();
    onTestFinished(addRules(net.server, STATEFUL_FIREWALL));
    await flood({ kind: "syn", rate: 40_000, port, family });
    await untilPressure(port);
    await expectFullService(port, family);
  });
});

// These come last: a flooding source keeps its seats for a minute, and by chance they may be a later client's too.
describe.each(FAMILIES)("stock nginx behind a kernel listener, with a cookie in bad hands over IPv%i", (family) => {
  it("keeps Fast Open while one source floods with a valid cookie", async () => {
    const port = unusedPorts.shift();
    await flood({ kind: "valid-cookie", rate: 20_000, port, family });
    await waitFor("the limit", () => counted(port, "tfoctl_fast_open_total", { result: "over_source_limit" }));
    await expectFullService(port, family);
  });

  it("keeps Fast Open while that source resets each of its requests", async () => {
    const port = unusedPorts.shift();
    // A host with no socket for a SYN-ACK resets it, so the forged source only has to become real.
    const source = forgedAddress(family, 2);
    addAddress(net.client.port, family, source);
    onTestFinished(() => void net.client.ip(`address del ${source}/${SUBNET_BITS[family]} dev eth0`));
    const resets = () => net.client.kernelCounter("TcpOutRsts");
    const before = resets();
    await flood({ kind: "valid-cookie", rate: 2000, port, family, source: 2 });
    await waitFor("more resets than nginx's queue holds", () => resets() > before + 200);
    await expectFullService(port, family);
  });
});

it("brought none of that into JavaScript", async () => {
  expect(await agent.metric("tfoctl_syns_total", { answered_by: "engine" })).toBe(0);
  expect(await agent.metric("tfoctl_engine_events_total", { event: "segment_received" })).toBe(0);
});
