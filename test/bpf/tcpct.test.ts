import { beforeEach, describe, expect, it } from "vitest";
import { Ledger } from "../../agent/abi/ledger.js";
import { responderCookie } from "../cookies/tcpct-cookie.js";
import { type ExtensionSpec, hex, option, type Segment, type SegmentSpec } from "../kit/index.js";
import { FAMILIES } from "../support/index.js";
import {
  ackOf,
  coarseMs,
  cookieFor,
  endpointsOfFlow,
  LINUX_OPTIONS,
  monotonicMs,
  newFlow,
  sharedRig,
  syn,
  TCPCT_SECRETS,
} from "./rig.js";

const rig = sharedRig();
const TCPCT = { inAlways: false, timestampBits: 128, synAckDataLimit: 0, maxTransactions: 4 } as const;
const COOKIE = hex("0102030405060708 090a0b0c0d0e0f10");
const OPENS = "engine: tcpctAck";
const BAD_OPTIONS = "drop: tcpct_bad_options";
const BAD_COOKIE = "drop: tcpct_bad_cookie";

const cookieSyn = (flow = newFlow(), size = 16, spec: Partial<SegmentSpec> = {}) =>
  syn(flow, { options: [...LINUX_OPTIONS, option.cookie(COOKIE.subarray(0, size))], ...spec });
const pairOf = ({ cookie }: Segment) => option.cookiePair(COOKIE.subarray(0, cookie.length), cookie);

function ackSynOf(synAck: Segment, extension: Partial<ExtensionSpec> = {}): SegmentSpec {
  const options = [pairOf(synAck), option.mss(1460)];
  return ackOf(synAck, { options: [], extension: { value: 8, echo: synAck.timestamps.value, options, ...extension } });
}

beforeEach(() => rig.listen({ tcpct: TCPCT }));

describe.each(FAMILIES)("over IPv%i", (family) => {
  it.each([8, 10, 12, 14, 16])("a Cookie of %i bytes gets one of that size, whose pair verifies", (size) => {
    const flow = newFlow(family);
    const { reply, counted } = rig.run(cookieSyn(flow, size, { data: "not taken" }));
    const exchange = {
      endpoints: endpointsOfFlow(flow),
      sequence: reply.seq + 1,
      acknowledgment: reply.ack,
      timestamp: reply.timestamps.value,
      initiatorCookie: COOKIE.subarray(0, size),
    };
    expect(reply.cookie).toEqual(Buffer.from(responderCookie(TCPCT_SECRETS[0], 0, exchange)));
    expect(reply).toMatchObject({ flags: "SA", ack: syn(flow).seq + 1, sackPermitted: true, checksum: "right" });
    expect(counted).toEqual({ xdp: 1, tcpct_cookie_sent: 1 });
    expect(rig.run(ackSynOf(reply))).toMatchObject({ outcome: OPENS, counted: { tcpct_cookie_verified: 1 } });
  });

  it.each([32, 64, 128] as const)("the low bits of %i-bit timestamps are verified", (bits) => {
    const { reply } = rig.run(cookieSyn(newFlow(family)));
    const echo = (0xabcdef0123456789abcdef01n << 32n) | BigInt(reply.timestamps.value);
    expect(rig.outcome(ackSynOf(reply, { bits, echo }))).toBe(OPENS);
    expect(rig.outcome(ackSynOf(reply, { bits, echo, value: 9999 }))).toBe(OPENS);
    expect(rig.outcome(ackSynOf(reply, { bits, echo: echo ^ 1n }))).toBe(BAD_COOKIE);
  });

  it.each([32, 64, 128] as const)("a reset copies %i-bit timestamps and the Cookie-Pair", (bits) => {
    for (const size of [8, 14, 16]) {
      const [initiator, responder] = [COOKIE.subarray(0, size), Buffer.alloc(size, 0xee)];
      const [value, echo] = [1n << BigInt(bits - 1), 5n];
      const extension = { bits, value, echo, options: [option.cookiePair(initiator, responder)] };
      const { reply } = rig.run({ ...newFlow(family), flags: "FA", ack: 9, extension });
      expect(reply).toMatchObject({ flags: "R", seq: 9, checksum: "right", text: "" });
      expect(reply).toMatchObject({
        cookiePair: { initiator, responder },
        extension: { bits, value: echo, echo: value },
      });
    }
  });
});

describe("the SYN", () => {
  const timestamps = option.timestamps(7);
  const cookie = option.cookie(COOKIE.subarray(0, 8));
  const table: [string, Buffer[], string][] = [
    ["no Cookie", [timestamps], "engine: syn"],
    ["Cookie-less", [timestamps, option.cookieless()], "engine: syn"],
    ["a Cookie without Timestamps", [cookie], "engine: syn"],
    ["a Cookie of 6 bytes", [timestamps, option.cookie(Buffer.alloc(6))], "engine: syn"],
    ["a Cookie of 9 bytes", [timestamps, option.cookie(Buffer.alloc(9))], "engine: syn"],
    ["a Cookie of 18 bytes", [timestamps, option.cookie(Buffer.alloc(18))], "engine: syn"],
    ["a Cookie beside MD5", [timestamps, cookie, option.raw(19, Buffer.alloc(16))], "engine: syn"],
    ["a Cookie beside TCP-AO", [timestamps, cookie, option.raw(29, Buffer.alloc(14))], "engine: syn"],
    ["a Cookie beside T/TCP's CC", [timestamps, cookie, option.raw(11, Buffer.alloc(4))], "reply"],
    ["two Cookies", [timestamps, cookie, cookie], BAD_OPTIONS],
    ["Cookie and Cookie-less", [timestamps, cookie, option.cookieless()], BAD_OPTIONS],
    ["a Cookie and two Timestamps", [timestamps, timestamps, cookie], BAD_OPTIONS],
  ];

  it.each(table)("with %s", (_name, options, outcome) => {
    expect(rig.outcome(syn(newFlow(), { options }))).toBe(outcome);
  });

  it.each(table)("with %s, under in_always", async (_name, options, outcome) => {
    await rig.listen({ tcpct: { ...TCPCT, inAlways: true } });
    expect(rig.outcome(syn(newFlow(), { options }))).toBe(outcome === "engine: syn" ? "drop: tcpct_required" : outcome);
  });

  it.each(table)("with %s is plain where TCPCT is off", async (_name, options) => {
    await rig.listen();
    expect(rig.outcome(syn(newFlow(), { options }))).toBe("engine: syn");
  });

  it("is served by TCPCT if it has a Fast Open cookie too", () => {
    const flow = newFlow();
    const { reply } = rig.run(
      syn(flow, { options: [timestamps, cookie, option.fastOpen(cookieFor(flow))], data: "x" }),
    );
    expect([reply.cookie.length, reply.fastOpen]).toEqual([8, undefined]);
  });

  it("of another experiment on kind 253 completes a plain handshake, except under in_always", async () => {
    expect(rig.run(ackOf(rig.run(cookieSyn()).reply)).verdict).toMatchObject({ kind: "cookieAck", mss: 1460 });
    await rig.listen({ tcpct: { ...TCPCT, inAlways: true } });
    expect(rig.run(ackOf(rig.run(cookieSyn()).reply)).reply.flags).toBe("R");
  });

  it("is discarded if it has FIN", () => {
    const outcomes = ["", "query"].map((data) => rig.outcome(cookieSyn(newFlow(), 16, { flags: "SF", data })));
    expect(outcomes).toEqual(["drop: bad_flags", "drop: bad_flags"]);
  });

  it("gets a sequence number and a timestamp offset of its flow's own, and DF", () => {
    const replies = Array.from({ length: 200 }, () => rig.run(cookieSyn()).reply);
    for (const part of [({ seq }) => seq, ({ timestamps }) => timestamps.value]) {
      expect(new Set(replies.map((reply) => part(reply) >>> 24)).size).toBeGreaterThan(100);
    }
    expect(replies.every(({ dontFragment }) => dontFragment)).toBe(true);
  });

  it("gets a timestamp that keeps up with the engine's clock, between two kernel ticks too", () => {
    const flow = newFlow();
    // Each reading puts the flow's offset between two bounds, and one offset must fit them all.
    const first = rig.run(cookieSyn(flow)).reply.timestamps.value;
    const bounds = Array.from({ length: 300 }, () => {
      const before = monotonicMs();
      const elapsed = (rig.run(cookieSyn(flow)).reply.timestamps.value - first) | 0;
      return { least: elapsed - monotonicMs(), most: elapsed - before };
    });
    expect(Math.max(...bounds.map(({ least }) => least))).toBeLessThanOrEqual(
      Math.min(...bounds.map(({ most }) => most)),
    );
  });

  it("tells the engine where a flow's timestamps stand, for a SYN that it hands on", () => {
    const [flow, started] = [newFlow(), monotonicMs()];
    const { timestamp } = rig.run(syn(flow, { options: [timestamps, option.cookieless()] })).verdict;
    const later = rig.run(cookieSyn(flow)).reply.timestamps.value;
    expect((later - timestamp) >>> 0).toBeLessThanOrEqual(monotonicMs() - started + 1);
  });

  it("leaves a known flow alone, and its timestamp does not step back", () => {
    const flow = newFlow();
    const started = coarseMs();
    const first = rig.run(cookieSyn(flow)).reply;
    rig.publishFlow(flow, 2);
    const second = rig.run(cookieSyn(flow, 8, { seq: 77, options: [timestamps, cookie] })).reply;
    expect((second.timestamps.value - first.timestamps.value) >>> 0).toBeLessThanOrEqual(monotonicMs() - started);
    expect(rig.run(ackSynOf(second)).verdict).toMatchObject({ kind: "tcpctAck", ownerQueue: 2 });
    expect(rig.outcome({ ...ackSynOf(second), seq: 500, flags: "FA" })).toBe("engine: segment");
  });
});

describe("the ACK(SYN)", () => {
  it("is discarded if anything that the cookie covers differs", () => {
    const { reply } = rig.run(cookieSyn());
    const ack = ackSynOf(reply);
    const pairs = Array.from({ length: 32 }, (_, index) => pairOf(reply).map((byte, at) => byte ^ +(at === index + 2)));
    const changed = [
      ...pairs.map((pair) => ackSynOf(reply, { options: [pair] })),
      ...[{ src: "198.19.0.2" }, { sport: 1 }, { seq: ack.seq + 1 }, { ack: ack.ack + 1 }].map((to) => ({
        ...ack,
        ...to,
      })),
    ];
    expect(new Set(changed.map((segment) => rig.outcome(segment)))).toEqual(new Set([BAD_COOKIE]));
  });

  it("has a cookie that differs from the Initiator's, even where the two would be equal", () => {
    const numbers = { endpoints: endpointsOfFlow(newFlow()), sequence: 1, acknowledgment: 1 };
    // No 8-byte cookie is known to hash to itself, but among cookies of one byte many do.
    const equal = Array.from({ length: 4096 }, (_, timestamp) =>
      responderCookie(TCPCT_SECRETS[0], 0, { ...numbers, timestamp, initiatorCookie: Uint8Array.of(4) }),
    ).filter(([byte]) => byte === 4);
    expect(equal).toEqual([]);
  });

  it("is discarded for an invalid extension, or for duplicate or exclusive options", () => {
    const { reply } = rig.run(cookieSyn());
    const pair = pairOf(reply);
    const faulty = [
      ackSynOf(reply, { extend: 8 }),
      ackSynOf(reply, { extend: 200 }),
      ackSynOf(reply, { size: 3 }),
      ackSynOf(reply, { options: [pair, pair] }),
      ackSynOf(reply, { options: [pair, option.cookieless()] }),
      ackSynOf(reply, { options: [pair, option.timestamps(1, 2)] }),
      { ...ackSynOf(reply), options: [option.timestamps(8, reply.timestamps.value)] },
    ];
    expect(faulty.map((segment) => rig.outcome(segment))).toEqual(faulty.map(() => BAD_OPTIONS));
  });

  it("has its pair found at the end of the longest extension, or in the standard header", () => {
    const { reply } = rig.run(cookieSyn(newFlow(), 8));
    expect(rig.outcome(ackSynOf(reply, { options: [option.nop(1020 - 8 - 18), pairOf(reply)] }))).toBe(OPENS);
    expect(rig.outcome(ackOf(reply, { options: [...ackOf(reply).options, pairOf(reply)] }))).toBe(OPENS);
  });

  it("is discarded, not reset, when it has data and FIN and does not verify", () => {
    const { reply } = rig.run(cookieSyn());
    const options = [option.cookiePair(COOKIE, Buffer.alloc(16, 0xee))];
    expect(rig.outcome({ ...ackSynOf(reply, { options }), flags: "FA", data: "x" })).toBe(BAD_COOKIE);
  });

  it("may carry FIN only with data", () => {
    const ack = { ...ackSynOf(rig.run(cookieSyn()).reply), flags: "FA" };
    expect(rig.outcome(ack)).toBe("drop: bad_flags");
    expect(rig.outcome({ ...ack, data: "x" })).toBe(OPENS);
  });

  it("must arrive before the segments behind it", () => {
    const { reply } = rig.run(cookieSyn());
    const second = ackOf(reply, { seq: reply.ack + 3, data: "def" });
    expect(rig.outcome(second)).toBe("drop: early_segment");
    expect(rig.outcome({ ...ackSynOf(reply), data: "abc" })).toBe(OPENS);
    expect(rig.outcome(second)).toBe("engine: follower");
  });

  it("verifies across a change of secret, until the old one is discarded", async () => {
    const verified = rig.front.ledger.subarray(Ledger.at.tcpctVerified / 4).subarray(0, 2);
    const old = rig.run(cookieSyn()).reply;
    await rig.reload({ tcpct: { issuing: 1, secrets: TCPCT_SECRETS } });
    const fresh = rig.run(cookieSyn()).reply;
    expect([old.cookie[0] & 1, fresh.cookie[0] & 1]).toEqual([0, 1]);
    verified.fill(0);
    expect([rig.outcome(ackSynOf(old)), ...verified]).toEqual([OPENS, 1, 0]);
    await rig.reload({ tcpct: { issuing: 1, secrets: [undefined, TCPCT_SECRETS[1]] } });
    expect(rig.outcome(ackSynOf(old))).toBe(BAD_COOKIE);
    expect([rig.outcome(ackSynOf(fresh)), ...verified]).toEqual([OPENS, 1, 1]);
  });

  it("is refused once its timestamp is over a minute old", () => {
    const flow = newFlow();
    const { reply } = rig.run(cookieSyn(flow));
    function aged(ms: number): SegmentSpec {
      const timestamp = reply.timestamps.value - ms;
      const numbers = { sequence: reply.seq + 1, acknowledgment: reply.ack, timestamp };
      const exchange = { endpoints: endpointsOfFlow(flow), initiatorCookie: COOKIE, ...numbers };
      const pair = option.cookiePair(COOKIE, responderCookie(TCPCT_SECRETS[0], 0, exchange));
      return ackSynOf(reply, { echo: timestamp, options: [pair] });
    }
    expect(rig.run(aged(30_000)).verdict.roundTrip).toBeGreaterThanOrEqual(30_000);
    expect(rig.outcome(aged(70_000))).toBe(BAD_COOKIE);
  });
});

it("a reset never copies a Cookie or Cookie-less", () => {
  const replyTo = (flags: string, last: Buffer) =>
    rig.run({ ...newFlow(), flags, options: [option.timestamps(1, 2), last] }).reply.options.map(({ kind }) => kind);
  expect(replyTo("SA", option.cookie(COOKIE))).toEqual([8]);
  expect(replyTo("A", option.cookieless())).toEqual([8]);
  expect(replyTo("FA", option.cookie(COOKIE))).toEqual([254, 253]);
});

describe("accelerated open", () => {
  beforeEach(() => rig.listen({ tcpct: { ...TCPCT, synAckDataLimit: 1220 } }));

  it("gives the engine all that its SYN-ACK needs", () => {
    const request = cookieSyn(newFlow(), 12, { data: "query" });
    const { verdict } = rig.run(request);
    expect(verdict.kind).toBe("tcpctSyn");
    const options = [option.cookiePair(COOKIE.subarray(0, 12), verdict.cookie.subarray(0, 12))];
    const numbers = { flags: "A", seq: request.seq + 1, ack: verdict.initialSequence + 1, options: [] };
    expect(rig.outcome({ ...request, ...numbers, extension: { value: 8, echo: verdict.timestamp, options } })).toBe(
      OPENS,
    );
  });

  it("is left out without data, at the bound on work, and under pressure", () => {
    const request = cookieSyn(newFlow(), 16, { data: "query" });
    expect(rig.outcome(cookieSyn())).toBe("reply");
    rig.setGauge("transactions", 4);
    expect(rig.outcome(request)).toBe("reply");
    rig.setGauge("transactions", 3);
    expect(rig.outcome(request)).toBe("engine: tcpctSyn");
    rig.setGauge("halfOpen", 1024);
    expect(rig.outcome(request)).toBe("reply");
  });
});
