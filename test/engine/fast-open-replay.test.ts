import { describe, expect, it } from "vitest";
import { createReplayMemory } from "../../agent/tcp/fast-open/replay-memory.js";
import { option } from "../kit/index.js";
import { ACCEPTED, expectFallback, fastOpens, REQUEST } from "./support/fast-open.js";
import { fastOpenCookie } from "./support/front.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";
import { reach } from "./support/states.js";

describe("replayed SYN data", () => {
  function transact(peer) {
    const accepted = fastOpens(peer);
    peer.send("FA");
    peer.end();
    peer.send("A");
    return accepted;
  }

  it("is read once when the same SYN comes three times", () => {
    const peer = new Rig().peer();
    const syn = peer.frame("S", { data: REQUEST, options: [option.fastOpen(fastOpenCookie(peer.address))] });
    peer.rig.deliver(syn, syn);
    peer.send("A");
    peer.rig.deliver(syn);
    expect(peer.rig.applications.map(({ text }) => text)).toEqual([REQUEST]);
    expect(peer.state).toBe("ESTABLISHED");
  });

  it.each([0, 59, 119])("gets a normal handshake %i seconds after the close", (seconds) => {
    const rig = new Rig();
    expect(transact(rig.peer({ port: 5000 }))).toBe(true);
    rig.wait(seconds * SECOND);
    const copy = rig.peer({ port: 5000 });
    copy.fastOpen(REQUEST);
    expect(rig.fastOpens).toEqual({ accepted: 1, replayed: 1 });
    expectFallback(copy);
  });

  it.each([false, true])("is not taken from a slow SYN that the bare one overtook; stateless: %s", (stateless) => {
    const rig = new Rig({ stateless });
    const peer = rig.peer({ port: 5000 }).open();
    peer.send("FA", { data: REQUEST });
    peer.end();
    peer.send("A");
    expect([fastOpens(rig.peer({ port: 5000 })), rig.fastOpens]).toEqual([false, { replayed: 1 }]);
  });

  it("is not taken from such a SYN while the server is in TIME-WAIT", () => {
    const rig = new Rig();
    const peer = reach(rig.peer({ port: 5000 }), "FIN-WAIT-2");
    peer.send("FA");
    const late = rig.peer({ port: 5000, timestamps: false });
    expect([late.fastOpen(REQUEST).map(({ flags }) => flags), rig.applications.length]).toEqual([["A"], 1]);
  });

  it("is not taken from a copy of a SYN that fell back", () => {
    const rig = new Rig({ listener: { maxPending: 1 } });
    const [holder, peer] = [rig.peer(), rig.peer({ port: 5000 })];
    expect([holder, peer].map(fastOpens)).toEqual([true, false]);
    expectFallback(peer);
    peer.send("R", { seq: ACCEPTED });
    holder.send("A");
    expect([fastOpens(rig.peer({ port: 5000 })), rig.fastOpens.replayed]).toEqual([false, 1]);
  });

  it.each([false, true])("is not crowded out by ordinary handshakes; stateless: %s", (stateless) => {
    const rig = new Rig({ stateless, replayMemory: createReplayMemory(16) });
    for (let count = 0; count < 100; count++) rig.peer().open(1);
    expect([rig.applications.length, fastOpens(rig.peer())]).toEqual([100, true]);
  });

  it("is known to every worker", () => {
    const replayMemory = createReplayMemory(1024);
    expect(transact(new Rig({ replayMemory, seed: 1 }).peer())).toBe(true);
    expect(fastOpens(new Rig({ replayMemory, seed: 2 }).peer())).toBe(false);
  });

  it("is not confused with a new request from the same port", () => {
    const rig = new Rig();
    expect([1, 2, 3].map((isn) => transact(rig.peer({ port: 5000, isn })))).toEqual([true, true, true]);
  });

  it("is never forgotten for lack of room, and the room comes back", () => {
    const rig = new Rig({ replayMemory: createReplayMemory(64) });
    const ports = Array.from({ length: 640 }, (_, index) => 2000 + index);
    const delivered = ports.filter((port) => {
      const peer = rig.peer({ port });
      const accepted = fastOpens(peer);
      peer.send("A", { seq: peer.engineSyn.ack });
      peer.send("R", { seq: peer.engineSyn.ack });
      return accepted;
    });
    expect(rig.fastOpens).toEqual({ accepted: delivered.length, replay_memory_full: 640 - delivered.length });
    expect(delivered.length).toBeGreaterThan(30);
    expect(delivered.length).toBeLessThan(640);
    expect(delivered.filter((port) => fastOpens(rig.peer({ port })))).toEqual([]);
    rig.wait(5 * MINUTE);
    expect(fastOpens(rig.peer())).toBe(true);
  });
});
