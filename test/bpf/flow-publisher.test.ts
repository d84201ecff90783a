import fc from "fast-check";
import { expect, test } from "vitest";
import { countFlow, Ledger } from "../../agent/abi/ledger.js";
import { FlowKey, FlowState } from "../../agent/abi/verdict.js";
import { FlowPublisher } from "../../agent/drivers/flow-publisher.js";
import { Front } from "../../agent/xdp/front.js";

const PORTS = 700;
const flow = (port) => ({ writeKey: (view, offset) => view.setUint16(offset + FlowKey.at.remotePort, port) });

test("the kernel's map holds just the open flows, whatever came and went within a turn", async () => {
  const front = await Front.load(false);
  const map = front.map("flows");
  const publisher = new FlowPublisher(map, front.ledger, 3);
  const open = new Set();
  const stateOf = (port) => {
    const [key, state] = [new DataView(new ArrayBuffer(FlowKey.size)), new Uint32Array(FlowState.size / 4)];
    flow(port).writeKey(key, 0);
    return map.get(key, state) ? [...state] : undefined;
  };
  const turn = fc.array(fc.oneof(fc.nat(3), fc.nat(PORTS - 1)), { maxLength: 2000, size: "max" });
  fc.assert(
    fc.property(turn, (ports) => {
      for (const port of ports) {
        if (open.delete(port)) publisher.close(flow(port));
        else if (open.add(port)) publisher.open(flow(port), port, 1);
      }
      publisher.publish();
      const all = Array.from({ length: PORTS }, (_, port) => port);
      expect(all.map(stateOf)).toEqual(all.map((port) => (open.has(port) ? [3, port, 1, 0] : undefined)));
    }),
    { seed: 7413, numRuns: 40 },
  );
  expect(publisher.failures).toBe(0);
  front.close();
});

test("a bucket counts up and down, and one that has overflowed never reads as empty", () => {
  const ledger = new Int32Array(Ledger.size / 4);
  const key = new DataView(new ArrayBuffer(FlowKey.size));
  const isEmptyAfter = (flows) => {
    for (const change of [1, -1]) for (let each = 0; each < flows; each++) countFlow(ledger, key, 0, change);
    return ledger.every((word) => word === 0);
  };
  expect([isEmptyAfter(14), isEmptyAfter(16)]).toEqual([true, false]);
  expect(ledger.filter(Boolean).map((word) => (word >>> 0).toString(2).replaceAll("0", "").length)).toEqual(
    Int32Array.of(4),
  );
});
