import { beforeAll, expect, onTestFinished, test } from "vitest";
import { listenerToml } from "../support/control.js";
import {
  type Agent,
  connect,
  expectBytes,
  FAMILIES,
  noise,
  serve,
  sharedNetwork,
  startAgent,
  turnOffloadsOff,
} from "../support/index.js";

const net = sharedNetwork();
const FILE = noise(8 << 20);
let agent: Agent;

beforeAll(async () => {
  await serve(net.server, { address: "127.0.0.1", port: 8080 }, (socket) => socket.write(FILE));
  agent = await startAgent(net.server, { toml: listenerToml(80, 8080) });
});

async function download(family: 4 | 6 = 4): Promise<void> {
  const socket = connect(net.client, net.server, { port: 80, family });
  await expectBytes(socket, FILE).finally(() => socket.destroy());
}

/** Runs an nftables rule on what the server's kernel sends, which AF_XDP's frames bypass. Returns its count. */
function onTheWayOut(rule: string): () => number {
  const nft = (command: string) => net.server.exec(["nft", command]);
  nft(`table netdev out { chain out { type filter hook egress device eth0 priority 0; tcp sport 80 ${rule}; }; }`);
  onTestFinished(() => void nft("delete table netdev out"));
  return () => Number(/packets (\d+)/.exec(nft("list table netdev out"))[1]);
}

/** A burst is what the path carries in a millisecond, so on a busy machine not every download has one. */
async function downloadUntil(done: () => boolean, family?: 4 | 6): Promise<void> {
  for (let tries = 0; tries < 50 && !done(); tries++) await download(family);
  expect(done()).toBe(true);
}

test.each(FAMILIES)("bulk leaves in large frames by way of the kernel, and arrives whole (IPv%i)", async (family) => {
  const count = onTheWayOut("meta length > 10000 counter");
  await downloadUntil(() => count() > 0, family);
});

test("the kernel cuts and sums them for a device that cannot", async () => {
  turnOffloadsOff(net.client, net.server);
  const count = onTheWayOut("meta length > 10000 counter");
  await downloadUntil(() => count() > 0);
});

test("a filter that drops them costs no download", async () => {
  const count = onTheWayOut("counter drop");
  await downloadUntil(() => count() > 0);
  expect(await agent.metric("tfoctl_drops_total", { reason: "transmit_refused" })).toBe(count());
  expect(await agent.metric("tfoctl_engine_events_total", { event: "retransmission_timeout" })).toBe(0);
});
