import { beforeEach, describe, expect, it } from "vitest";
import { SYN_COOKIE_TICK_SHIFT } from "../../agent/abi/cookies.js";
import { StatelessReason } from "../../agent/abi/trace.js";
import { NO_WINDOW_SCALE, OUR_WINDOW_SCALE, STATELESS_WINDOW } from "../../agent/abi/verdict.js";
import { hex, option, type SegmentSpec } from "../kit/index.js";
import { FAMILIES, waitFor } from "../support/index.js";
import { ackOf, coarseMs, LINUX_OPTIONS, mintedAck, monotonicMs, newFlow, sharedRig, syn } from "./rig.js";

const rig = sharedRig();
const TICK_MS = 1 << SYN_COOKIE_TICK_SHIFT;
const OPENS = "engine: cookieAck";
const answer = (spec: Partial<SegmentSpec> = {}, flow = newFlow()) => rig.run(syn(flow, spec)).reply;

describe("a stateless handshake", () => {
  beforeEach(() => rig.listen({ synCookies: "always" }));

  describe.each(FAMILIES)("over IPv%i", (family) => {
    const mixes = [0, 1, 2, 3, 4, 5, 6, 7].map((bits) => [1, 2, 4].map((bit) => (bits & bit) !== 0));

    it.each(mixes)("keeps timestamps: %s, SACK: %s, window scale: %s", (timestamps, sack, scale) => {
      const wanted = [
        timestamps && option.timestamps(77),
        sack && option.sackPermitted(),
        scale && option.windowScale(8),
      ];
      const reply = answer({ options: [option.mss(1400), ...wanted.filter(Boolean)] }, newFlow(family));
      expect(reply).toMatchObject({ mss: family === 4 ? 1460 : 1440, window: STATELESS_WINDOW, sackPermitted: sack });
      expect(reply.timestamps?.echo).toBe(timestamps ? 77 : undefined);
      expect(reply.windowScale).toBe(scale ? OUR_WINDOW_SCALE : undefined);

      const { verdict, counted } = rig.run(ackOf(reply));
      const windowScale = scale ? 8 : NO_WINDOW_SCALE;
      expect(verdict).toMatchObject({
        kind: "cookieAck",
        listener: rig.slot,
        mss: 1400,
        sack,
        windowScale,
        ecn: false,
      });
      expect(counted).toEqual({ syn_cookie_verified: 1 });
    });

    it("assumes the family's least MSS where none is given", () => {
      expect(rig.run(ackOf(answer({ options: [] }, newFlow(family)))).verdict.mss).toBe(family === 4 ? 536 : 1220);
    });
  });

  it.each([
    [100, 536],
    [1219, 536],
    [1220, 1220],
    [1452, 1440],
    [1460, 1460],
    [8960, 8940],
    [65535, 8940],
  ])("records an MSS of %i as %i", (mss, recorded) => {
    expect(rig.run(ackOf(answer({ options: [option.mss(mss)] }))).verdict.mss).toBe(recorded);
  });

  it("caps the window scale at 14", () => {
    expect(rig.run(ackOf(answer({ options: [option.windowScale(15)] }))).verdict.windowScale).toBe(14);
  });

  it("echoes no option that it does not implement", () => {
    const [multipath, accurateEcn] = [option.raw(30, hex("0101")), option.raw(172, Buffer.alloc(3))];
    const reply = answer({ flags: "SECN", options: [multipath, accurateEcn, option.cookie(Buffer.alloc(8))] });
    expect(reply.options.map(({ kind }) => kind)).toEqual([2]);
    expect(reply.flags).toBe("SA");
  });

  it.each([
    ["SEC", LINUX_OPTIONS, true],
    ["SE", LINUX_OPTIONS, false],
    ["SEC", [], false],
  ])("agrees to ECN only when asked, and with timestamps (%s)", (flags, options, ecn) => {
    const reply = answer({ flags, options });
    expect(reply.flags).toBe(ecn ? "SAE" : "SA");
    expect(rig.run(ackOf(reply)).verdict.ecn).toBe(ecn);
  });

  it("recovers the round trip from the echoed timestamp, whose offset differs by flow", () => {
    const started = coarseMs();
    const reply = answer();
    const echoing = (age: number) => ackOf(reply, { options: [option.timestamps(8, reply.timestamps.value - age)] });
    const { roundTrip } = rig.run(echoing(5000)).verdict;
    expect(roundTrip).toBeGreaterThanOrEqual(5000);
    expect(roundTrip).toBeLessThanOrEqual(5000 + monotonicMs() - started);
    expect(rig.run(echoing(1e6)).verdict).toMatchObject({ kind: "cookieAck", roundTrip: 0 });
    expect(Math.abs(answer().timestamps.value - reply.timestamps.value)).toBeGreaterThan(monotonicMs() - started);
  });

  it("works where sequence numbers wrap", () => {
    const reply = answer({ seq: 0xffffffff });
    expect(reply.ack).toBe(0);
    expect(rig.outcome(ackOf(reply))).toBe(OPENS);
  });

  it("takes an ACK without timestamps, as after a firewall has stripped the SYN-ACK's", () => {
    expect(rig.outcome({ ...ackOf(answer()), options: [] })).toBe(OPENS);
  });

  it("refuses an ACK that differs in anything", () => {
    const ack = ackOf(answer());
    const changed = [
      { src: "198.19.0.2" },
      { sport: ack.sport + 1 },
      { seq: ack.seq - 1 },
      { flags: "SA" },
      { flags: "RA" },
      ...Array.from({ length: 32 }, (_, bit) => ({ ack: ack.ack ^ (1 << bit) })),
    ];
    expect(changed.filter((change) => rig.outcome({ ...ack, ...change }).startsWith("engine"))).toEqual([]);
  });

  it("does not take an echo connection's last ACK for its first", () => {
    const ack = ackOf(answer());
    const later = [1, 100, 512, 1 << 23].map((bytes) => ({ ...ack, seq: ack.seq + bytes, ack: ack.ack + bytes }));
    expect(later.map((segment) => rig.outcome(segment))).not.toContain(OPENS);
  });

  it("accepts a cookie of the last tick, and none that is older or of another key", async () => {
    await waitFor("a tick with time to spare", () => coarseMs() % TICK_MS < TICK_MS - 6000);
    answer();
    expect(rig.outcome(mintedAck(newFlow(), 0))).toBe(OPENS);
    expect(rig.outcome(mintedAck(newFlow(), TICK_MS))).toBe(OPENS);
    expect(rig.outcome(mintedAck(newFlow(), 2 * TICK_MS))).not.toBe(OPENS);
    expect(rig.outcome(mintedAck(newFlow(), 3 * TICK_MS))).not.toBe(OPENS);
    expect(rig.outcome(mintedAck(newFlow(), 0, Buffer.alloc(16)))).not.toBe(OPENS);
  });

  it("verifies nothing unless it has issued a cookie lately", () => {
    expect(rig.outcome(mintedAck(newFlow()))).toBe("reply");
    rig.setGauge("lastSynCookie", monotonicMs() - 3 * TICK_MS);
    expect(rig.outcome(mintedAck(newFlow()))).toBe("reply");
    answer();
    expect(rig.outcome(mintedAck(newFlow()))).toBe(OPENS);
  });

  it.each([1, 2, 3, 1448, STATELESS_WINDOW])("never takes the segment after %i lost bytes for the first", (lost) => {
    const first = ackOf(answer(), { data: "a" });
    const second = { ...first, seq: first.seq + lost };
    expect(rig.outcome(second)).toBe("drop: early_segment");
    expect(rig.outcome(first)).toBe(OPENS);
    expect(rig.outcome(second)).toBe("engine: follower");
    expect(rig.outcome(first)).toBe(OPENS);
  });

  it("takes no stray segment for a later one, if its timestamp echoes another's", () => {
    const reply = answer();
    const options = [option.timestamps(8, (reply.timestamps.value + 1e9) >>> 0)];
    expect(rig.run(ackOf(reply, { seq: reply.ack + 100, options })).reply.flags).toBe("R");
  });

  it("hands on a reset only behind a verified ACK", () => {
    const ack = ackOf(answer());
    expect(rig.outcome({ ...ack, flags: "RA" })).toBe("drop: stray_reset");
    rig.run(ack);
    expect(rig.outcome({ ...ack, flags: "RA" })).toBe("engine: follower");
  });

  it("reaches the engine at max_connections too, where it may hold less than another source", () => {
    const ack = ackOf(answer());
    rig.setGauge("connections", 100_000);
    expect(rig.outcome(ack)).toBe(OPENS);
    expect(rig.outcome(syn(newFlow()))).toBe("reply");
  });
});

describe("pressure", () => {
  it("begins at the half-open limit, and outlasts it before it ends", async () => {
    await rig.listen({ pressureHalfOpen: 10 });
    rig.setGauge("halfOpen", 9);
    expect(rig.outcome(syn(newFlow()))).toBe("engine: syn");
    expect(rig.gauge("pressureUntil")).toBe(0);
    rig.setGauge("halfOpen", 10);
    expect(rig.outcome(syn(newFlow()))).toBe("reply");
    expect(rig.gauge("pressureReason")).toBe(StatelessReason.code.half_open);

    rig.setGauge("halfOpen", 0);
    const request = syn(newFlow());
    await waitFor("calm", () => rig.outcome(request) === "engine: syn");
    expect((monotonicMs() - rig.gauge("pressureUntil")) | 0).toBeGreaterThanOrEqual(0);
  });

  it("begins above the SYN rate", async () => {
    await rig.listen({ pressureSynRate: 50 });
    const outcomes = Array.from({ length: 500 }, () => rig.outcome(syn(newFlow())));
    expect(outcomes.slice(0, 5)).toEqual(Array(5).fill("engine: syn"));
    expect(outcomes.at(-1)).toBe("reply");
    expect(rig.gauge("pressureReason")).toBe(StatelessReason.code.syn_rate);
  });
});
