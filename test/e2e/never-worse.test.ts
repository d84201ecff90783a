import { beforeAll, expect, test } from "vitest";
import { type Agent, type Network, sharedNetwork, startAgent, testNetwork } from "../support/index.js";
import { BRIDGE_FIREWALLS } from "./hosts/bridges.js";
import { FIREWALL_EFFECTS } from "./hosts/firewalls.js";
import { ROUTES } from "./hosts/routes.js";
import { serveUploads } from "./hosts/servers.js";
import { HOSTS, type HostRow } from "./hosts/table.js";
import { fill, listenerOf, upload } from "./hosts/visits.js";
import { kernelListener } from "./kernel-listener.js";

// Each host is run four ways: with Linux alone and with the agent, calm and flooded. Unless a row says otherwise,
// the host changes while the agent runs.

const VISITS = 6;
const rows = [...HOSTS, ...ROUTES, ...FIREWALL_EFFECTS, ...BRIDGE_FIREWALLS].map((row, index) => ({
  ...row,
  port: 8000 + 2 * index,
}));
const shared = [sharedNetwork(), sharedNetwork()];
let sharedAgent: Agent;
/** Behind SYNPROXY, Linux itself fails a client that reuses a flow in TIME-WAIT. */
let nextPort = 20_000;

beforeAll(async () => {
  sharedAgent = await startAgent(shared[1].server, { toml: rows.map(({ port }) => kernelListener(port)).join("") });
});

async function visit(net: Network, port: number, family = 4) {
  const uploads = (fastOpen: boolean, count = VISITS) =>
    Promise.all(Array.from({ length: count }, () => upload(net, { port, family, fastOpen, sourcePort: nextPort++ })));
  // The first fetches a cookie.
  const [first, plain, fast] = [await uploads(true, 1), await uploads(false), await uploads(true)];
  return {
    served: [...first, ...plain, ...fast].filter(Boolean).length,
    mss: Math.max(...plain.map((each) => each?.sendMss ?? 0)),
    scaled: plain.some((each) => each?.windowScale !== undefined),
    fastOpened: fast.filter((each) => each?.synDataAcked).length,
  };
}

async function calmAndFlooded(net: Network, { port, family, floodRate }) {
  const calm = await visit(net, port, family);
  const flood = await fill(net, { port, family, ...(floodRate && { rate: floodRate }) });
  return { calm, flooded: await visit(net, port, family).finally(() => flood.stop()) };
}

async function prepare(row: HostRow & { port: number }) {
  const nets = row.alone ? [await testNetwork(), await testNetwork()] : shared;
  const start = () => startAgent(nets[1].server, { toml: kernelListener(row.port) });
  const early = row.alone === "after" ? await start() : sharedAgent;
  for (const net of nets) {
    await serveUploads(net.server, row.port, row.server);
    await row.change?.(net, row.port);
  }
  return { nets, agent: row.alone === "before" ? await start() : early };
}

test.each(rows.map((row) => [row.name, row]))("%s", async (_name, row) => {
  const { nets, agent } = await prepare(row);
  const verdict = ({ verdictPending, whyUnprotected }) => (verdictPending ? "pending" : whyUnprotected?.cause);
  await expect
    .poll(async () => verdict(await listenerOf(agent, row.port)), { timeout: 20_000 })
    .toBe(row.showsInFlood ? undefined : row.cause);
  const [linux, tfoctl] = await Promise.all(nets.map((net) => calmAndFlooded(net, row)));

  const served = row.refuses ? 0 : 1 + 2 * VISITS;
  expect({ linux, tfoctl }).toMatchObject({
    linux: { calm: { served }, flooded: { served } },
    tfoctl: { calm: { served }, flooded: { served } },
  });
  expect(tfoctl.calm.fastOpened).toBeGreaterThanOrEqual(linux.calm.fastOpened);
  for (const { calm, flooded } of [linux, tfoctl])
    expect(Math.max(calm.mss, flooded.mss)).toBeLessThanOrEqual(row.mss ?? 1460);
  if (row.unscaled) expect([linux.flooded.scaled, tfoctl.flooded.scaled]).toEqual([false, false]);

  const listener = await listenerOf(agent, row.port);
  expect([listener.protected, listener.whyUnprotected?.cause]).toEqual([!row.cause, row.cause]);
  if (row.cause || row.refuses) return;
  // Linux takes a fast open now and then, when a place in its SYN queue has just come free.
  expect(linux.flooded.fastOpened).toBeLessThan(VISITS);
  expect(tfoctl.flooded.fastOpened).toBe(VISITS);
  expect(listener.events.syn_cookie_verified).toBeGreaterThan(0);
});
