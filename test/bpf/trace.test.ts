import { afterAll, beforeAll, beforeEach, expect, it, onTestFinished } from "vitest";
import { FastOpenResult, XdpDrop } from "../../agent/abi/counters.js";
import { Ledger } from "../../agent/abi/ledger.js";
import { StatelessReason, TRACE_SNAP_BYTES, TraceAction, TraceRecord } from "../../agent/abi/trace.js";
import { FlowKey } from "../../agent/abi/verdict.js";
import { readRingBuffer } from "../../agent/linux/libbpf-map.js";
import { flowKey, tcpFrame } from "../kit/index.js";
import { waitFor } from "../support/index.js";
import { fastOpenSyn, newFlow, sharedRig, syn } from "./rig.js";
import { testRun } from "./test-run.js";

const rig = sharedRig();
const records: ReturnType<typeof decode>[] = [];
let reader: { close(): void };

function decode(record: Buffer) {
  const { at } = TraceRecord;
  const action = TraceAction.names[record[at.action]];
  const captured = (start: number, length: number) =>
    record.subarray(start, start + Math.min(length, TRACE_SNAP_BYTES));
  return {
    flow: record.subarray(at.flow, at.flow + FlowKey.size),
    listener: record.readUInt16LE(at.listener),
    action,
    reason: (action === "dropped" ? XdpDrop : StatelessReason).names[record[at.reason]],
    fastOpen: FastOpenResult.names[record[at.fastOpen]],
    requestLength: record.readUInt16LE(at.requestLength),
    request: captured(at.request, record.readUInt16LE(at.requestLength)),
    reply: captured(at.reply, record.readUInt16LE(at.replyLength)),
  };
}

function traceEvery(count: number): void {
  rig.front.ledger[Ledger.at.traceEvery / 4] = count;
}

/** The records up to that of a marker frame, which is sent now. */
async function reported() {
  const marker = newFlow();
  traceEvery(1);
  await waitFor("room for the marker", () => !rig.run(syn(marker, { flags: "SF" })).counted.trace_lost);
  await waitFor("the marker", () => records.at(-1)?.flow.equals(flowKey(marker)));
  return records.splice(0).slice(0, -1);
}

const keepRecords = () =>
  readRingBuffer(rig.front.map("trace_events"), (record) => records.push(decode(Buffer.from(record))));

beforeAll(() => {
  reader = keepRecords();
});
afterAll(() => reader?.close());
beforeEach(async () => {
  await rig.listen({ synCookies: "always" });
  traceEvery(1);
});

it("reports a stateless answer with its reason and both frames", async () => {
  const flow = newFlow(6);
  const request = tcpFrame({ ...fastOpenSyn(flow, Buffer.alloc(8)), data: Buffer.alloc(1000) });
  const { frame } = rig.run(request);
  expect(await reported()).toEqual([
    {
      flow: flowKey(flow),
      listener: rig.slot,
      action: "syn_cookie",
      reason: "always",
      fastOpen: "invalid_cookie",
      requestLength: request.length,
      request: request.subarray(0, TRACE_SNAP_BYTES),
      reply: frame,
    },
  ]);
});

it("reports resets, drops and SYNs for the kernel, and leaves the engine's to the engine", async () => {
  rig.run({ ...newFlow(), flags: "A" });
  rig.run({ ...newFlow(), flags: "R" });
  rig.run(fastOpenSyn(newFlow()));
  await rig.listen({ mode: "kernel" });
  rig.run(syn(newFlow()));
  rig.run({ ...newFlow(), flags: "A" });
  expect((await reported()).map(({ action, reason, reply }) => [action, reason, reply.length])).toEqual([
    ["reset", "none", 54],
    ["dropped", "stray_reset", 0],
    ["kernel", "none", 0],
  ]);
});

it.each([
  [0, 0, 0],
  [10, 40, 180],
])("with one in %i, reports %i to %i of 1,000", async (every, least, most) => {
  traceEvery(every);
  const frame = tcpFrame(syn(newFlow()));
  for (let sent = 0; sent < 1000; sent++) testRun(rig.front.xdp, frame);
  const { length } = await reported();
  expect(length).toBeGreaterThanOrEqual(least);
  expect(length).toBeLessThanOrEqual(most);
});

it("counts the records that a slow reader loses", async () => {
  const frame = tcpFrame(syn(newFlow()));
  for (let sent = 0; sent < 5000; sent++) testRun(rig.front.xdp, frame);
  const lost = rig.counters().trace_lost;
  expect(lost).toBeGreaterThan(0);
  expect((await reported()).length).toBe(5000 - lost);
});

it("a ring that fills as fast as it is read leaves the event loop its turns, and loses nothing", async () => {
  await reported();
  reader.close();
  const total = 60;
  let [read, readBeforeTurn] = [0, 0];
  const refilling = readRingBuffer(rig.front.map("trace_events"), () => {
    if (++read === 1) setImmediate(() => (readBeforeTurn = read));
    if (read < total) rig.run(syn(newFlow()));
  });
  onTestFinished(() => {
    refilling.close();
    reader = keepRecords();
  });
  rig.run(syn(newFlow()));
  await waitFor("every record", () => read === total && readBeforeTurn);
  expect(readBeforeTurn).toBeLessThan(total);
});
