import { expect, it } from "vitest";
import { simulate } from "./simulator/scenario.js";
import { handOver } from "./support/hand-over.js";
import { Rig, SECOND } from "./support/rig.js";
import { STATES } from "./support/states.js";

const { SIM_RUNS = "300" } = process.env;

it("keeps every stream whole when the server is handed over at random moments, in every state", () => {
  const failures: string[] = [];
  const states = new Set<string>();
  for (let seed = 1; seed <= Number(SIM_RUNS) && failures.length < 10; seed++) {
    try {
      failures.push(...simulate(seed, undefined, states).problems.map((problem) => `seed ${seed}: ${problem}`));
    } catch (error) {
      failures.push(`seed ${seed}: ${error.stack}`);
    }
  }
  expect(failures).toEqual([]);
  expect([...states].sort()).toEqual(STATES.filter((state) => state !== "SYN-SENT").sort());
});

const fastOpens = (peer) => peer.fastOpen("GET")[0].ack === 4;

it("still knows a SYN whose data was delivered before", () => {
  const rig = new Rig();
  const peer = rig.peer({ port: 5000 });
  expect(fastOpens(peer)).toBe(true);
  peer.send("A");
  peer.send("R");
  handOver(rig, rig.applications);
  expect([fastOpens(rig.peer({ port: 5000 })), rig.fastOpens.replayed]).toEqual([false, 1]);
});

it("keeps pending requests and the places of reset ones against the limit, each for its own time", () => {
  const rig = new Rig({ listener: { maxPending: 2, resetHoldMs: 10 * SECOND } });
  const [pending, reset] = [rig.peer(), rig.peer()];
  expect([fastOpens(pending), fastOpens(reset)]).toEqual([true, true]);
  reset.send("R");
  rig.wait(6 * SECOND);
  handOver(rig, rig.applications);
  expect([rig.gauge("pending"), fastOpens(rig.peer())]).toEqual([2, false]);
  rig.wait(5 * SECOND);
  expect(rig.gauge("pending")).toBe(1);
  pending.send("A");
  expect([rig.gauge("pending"), rig.gauge("connections")]).toEqual([0, 1]);
  pending.send("R");
  expect(rig.leftovers()).toEqual({});
});

it("finishes a handshake whose listener has been removed", () => {
  const rig = new Rig();
  const peer = rig.peer();
  peer.syn();
  const { accept } = rig.engine.core.listeners.find(Boolean).settings;
  rig.engine.setListeners([]);
  handOver(rig, rig.applications, accept);
  peer.send("A", { data: "late" });
  expect(peer.app.text).toBe("late");
});

it("never drops a field in silence", () => {
  const rig = new Rig();
  const { connection } = rig.peer().open().app.stream;
  connection.sender.novelty = new Set();
  expect(() => handOver(rig, rig.applications)).toThrow("a Set cannot be handed over");
  connection.sender.novelty = 1;
  expect(() => handOver(rig, rig.applications)).toThrow("differ in Sender.novelty");
});
