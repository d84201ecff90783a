import { beforeEach, describe, expect, it } from "vitest";
import { parsePrefix } from "../../agent/wire/address.js";
import { option, tcpFrame } from "../kit/index.js";
import { FAMILIES } from "../support/index.js";
import { fastOpenSyn, newFlow, PORT, sharedRig, syn } from "./rig.js";
import { testRun } from "./test-run.js";

const rig = sharedRig();

function knownFlow(family: 4 | 6 = 4) {
  const flow = newFlow(family);
  rig.publishFlow(flow, 5);
  return flow;
}

beforeEach(() => rig.listen());

describe.each(FAMILIES)("over IPv%i", (family) => {
  it.each(["A", "PA", "FA", "R", "SA", ""])("a segment [%s] of a known flow goes to its owner", (flags) => {
    const frame = tcpFrame({ ...knownFlow(family), flags, options: [option.sack([1, 2])], data: "abc" });
    expect(rig.run(frame)).toMatchObject({ outcome: "engine: segment", frame, verdict: { ownerQueue: 5 } });
  });

  it("an ACK of a connection that nobody holds gets a reset", () => {
    const flow = newFlow(family);
    const stray = { ...flow, flags: "PA", seq: 5, ack: 0xfffffff0, data: Buffer.alloc(1400) };
    const { reply, counted } = rig.run(stray);
    expect(reply).toMatchObject({ dst: flow.src, dport: flow.sport, flags: "R", seq: stray.ack, window: 0, text: "" });
    expect(reply).toMatchObject({ checksum: "right", options: [] });
    expect(counted).toEqual({ reset_sent: 1 });
    expect(rig.run({ ...stray, options: [option.timestamps(1, 2)] }).reply.timestamps).toEqual({ value: 2, echo: 1 });
  });
});

describe("a half-open flow", () => {
  it.each(["S", "A", "R"])("lets only a few forged segments [%s] through, and all once the peer is proven", (flags) => {
    const flow = newFlow();
    rig.publishFlow(flow, 0, 0xffff_ffff, 10);
    const forged = (count) => rig.outcome({ ...flow, flags, ack: count % 2 === 0 ? 9 : 0xffff_fffe });
    const outcomes = Array.from({ length: 100 }, (_, count) => forged(count));
    expect(outcomes.slice(0, 32).every((outcome) => outcome.startsWith("engine"))).toBe(true);
    expect(new Set(outcomes.slice(32))).toEqual(new Set(["drop: unproven_flow"]));
    expect(rig.outcome({ ...flow, flags: "A", ack: 8 })).toBe("engine: segment");
    expect(forged(0)).toMatch(/^engine/);
  });
});

describe("a known flow", () => {
  it("has its SYN judged and handed on, whatever the load", () => {
    for (const gauge of ["halfOpen", "pending", "connections"] as const) rig.setGauge(gauge, 1_000_000);
    expect(rig.run(fastOpenSyn(knownFlow())).verdict).toMatchObject({ kind: "syn", fastOpen: "valid", ownerQueue: 5 });
    expect(rig.outcome(syn(knownFlow()))).toBe("engine: syn");
  });

  it("goes on when its listener is removed, switched to the kernel, or denies its source", async () => {
    const segment = { ...knownFlow(), flags: "A" };
    await rig.reload({ listeners: [], retiredPorts: [PORT] });
    expect(rig.outcome(segment)).toBe("engine: segment");
    expect(rig.outcome({ ...segment, flags: "S" })).toBe("engine: segment");
    expect(rig.outcome(syn(newFlow()))).toBe("pass");
    await rig.listen({ mode: "kernel" });
    expect(rig.outcome(segment)).toBe("engine: segment");
    await rig.listen({ deny: [parsePrefix(segment.src)] });
    expect(rig.outcome(segment)).toBe("engine: segment");
  });

  it("does not let a fragment or a malformed segment through", () => {
    const segment = { ...knownFlow(), flags: "A" };
    expect(rig.outcome({ ...segment, fragment: { offset: 0, more: true } })).toBe("drop: fragment");
    expect(rig.outcome({ ...segment, dataOffset: 9 })).toBe("drop: malformed");
  });
});

describe("an unknown flow", () => {
  it.each([
    ["R", "drop: stray_reset"],
    ["RA", "drop: stray_reset"],
    ["F", "drop: bad_flags"],
    ["", "drop: bad_flags"],
    ["SA", "reply"],
    ["FA", "reply"],
  ])("with flags [%s] gives %s", (flags, outcome) => {
    expect(rig.outcome({ ...newFlow(), flags })).toBe(outcome);
  });

  it("gets no reset if its source is denied", async () => {
    await rig.listen({ deny: [parsePrefix("198.19.0.0/16")] });
    expect(rig.outcome({ ...newFlow(), flags: "A" })).toBe("drop: denied");
  });

  it("gets resets at a limited rate", () => {
    const frame = tcpFrame({ ...newFlow(), flags: "A" });
    const before = rig.front.drops().reset_limit;
    rig.host.inside(() => {
      for (let sent = 0; sent < 2000; sent++) testRun(rig.front.xdp, frame);
    });
    const refused = rig.front.drops().reset_limit - before;
    expect(rig.counters().reset_sent).toBeGreaterThanOrEqual(100);
    expect(refused).toBeGreaterThan(0);
    expect(refused + rig.counters().reset_sent).toBe(2000);
  });

  it.each(["A", "R", "FA"])("of a kernel listener passes [%s], even in fragments", async (flags) => {
    await rig.listen({ mode: "kernel" });
    expect(rig.outcome({ ...newFlow(), flags })).toBe("pass");
    expect(rig.outcome({ ...newFlow(6), flags, fragment: { offset: 0, more: true } })).toBe("pass");
  });
});
