import { expect, it, vi } from "vitest";
import { CHUNK_BYTES } from "../../agent/tcp/buffers/byte-queue.js";
import { pattern } from "./support/application.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";

const ANSWER = pattern(4 * CHUNK_BYTES);

/** Many connections at once, each with bytes in flight and bytes unread. Then all are reset. */
function burst(rig: Rig, connections: number): void {
  for (let count = 0; count < connections; count++) {
    const peer = rig.peer().open(0);
    peer.app.reading = false;
    peer.send("A", { data: "unread" });
    peer.write(ANSWER);
  }
  rig.engine.kill({});
  rig.wait(0);
}

function kept({ engine: { core } }: Rig) {
  const { budget, scoreboards } = core;
  const { sending, receiving } = budget;
  const pools = [budget.spareChunks, sending.spareQueues, receiving.spareQueues, scoreboards.scoreboards];
  return [...pools, scoreboards.segments].map(({ items }) => items.length);
}

it("lets go of a burst's spare objects once it is over, tells its host, and then needs no timer", () => {
  const rig = new Rig();
  const shrank = vi.fn();
  rig.engine.core.host.shrank = shrank;
  burst(rig, 150);
  expect(kept(rig)).toEqual([750, 150, 150, 150, 1500]);
  rig.wait(21 * SECOND);
  expect([kept(rig), shrank.mock.calls.length, rig.held]).toEqual([[256, 64, 64, 64, 1024], 1, {}]);
});

it("keeps as many as the load still uses", () => {
  const rig = new Rig();
  burst(rig, 150);
  for (let round = 0; round < 5; round++) {
    rig.wait(7 * SECOND);
    burst(rig, 70);
  }
  rig.wait(6 * SECOND);
  expect(kept(rig)).toEqual([350, 70, 70, 70, 1024]);
});

it("shrinks the flow table after a flood, around the connections that are left", () => {
  const rig = new Rig();
  const stayers = Array.from({ length: 20 }, () => rig.peer().open(0));
  const flood = Array.from({ length: 2100 }, () => rig.peer({ address: "198.19.3.1" }));
  for (const peer of flood) peer.syn();
  const { flows } = rig.engine.core;
  expect(flows.slots).toBe(8192);
  for (const peer of flood) peer.send("R");
  rig.wait(MINUTE);
  for (const peer of stayers) peer.send("A", { data: "still here" });
  expect([flows.slots, stayers.map(({ app }) => app.text)]).toEqual([4096, Array(20).fill("still here")]);
});
