// XDP and TypeScript must read every frame alike, and make the same cookies. FUZZ_RUNS and FUZZ_SEED scale and vary it.

import { deepStrictEqual, ok, strictEqual } from "node:assert";
import { setImmediate } from "node:timers/promises";
import { expect, it } from "vitest";
import { NO_WINDOW_SCALE } from "../../agent/abi/verdict.js";
import { memoryOf } from "../../agent/wire/memory.js";
import { ABSENT } from "../../agent/wire/options.js";
import { readPacket, readTcp } from "../../agent/wire/read-frame.js";
import { readExtension } from "../../agent/wire/read-options.js";
import { ACK, FIN, RST, Segment, SYN } from "../../agent/wire/segment.js";
import { fastOpenCookie } from "../cookies/fast-open-cookie.js";
import { makeSynCookie, matchSynCookie, type Terms } from "../cookies/syn-cookie.js";
import { responderCookie } from "../cookies/tcpct-cookie.js";
import { parseTcp, Random, splitVerdict, tcpFrame } from "../kit/index.js";
import { FAMILIES, subnetAddress } from "../support/index.js";
import { hostileSegment, mutate, randomFlow } from "./hostile.js";
import {
  ackOf,
  coarseMs,
  KEYS,
  monotonicMs,
  newFlow,
  PORT,
  SYN_COOKIE_KEY,
  sharedRig,
  syn,
  TCPCT_SECRETS,
} from "./rig.js";
import { testRun, XdpAction } from "./test-run.js";

const RUNS = Number(process.env.FUZZ_RUNS ?? 40_000);
const SEED = Number(process.env.FUZZ_SEED ?? 1);
const BATCH = 1000;
const TCPCT = { inAlways: false, timestampBits: 128, synAckDataLimit: 0, maxTransactions: 0 } as const;
const ADDRESSES = [subnetAddress(4, 0, 1), subnetAddress(6, 0, 1)];

const PRECEDENTS = FAMILIES.map((family) => tcpFrame(syn(newFlow(family))));

const rig = sharedRig();
const segment = new Segment();
const { options, endpoints } = segment;
const text = (bytes?: Uint8Array) => bytes && Buffer.from(bytes).toString("hex");

/** Reads the frame into `segment`, and says whether TypeScript finds a sound segment for the listener there. */
function readForListener(frame: Buffer): boolean {
  if (readPacket(segment, memoryOf(frame), 0, frame.length) ?? readTcp(segment, false)) return false;
  return endpoints.localPort === PORT && ADDRESSES.includes(endpoints.localAddress);
}

function fastOpenKeyIndex(): number {
  const presented = text(options.fastOpenCookie.subarray(0, Math.max(options.fastOpenLength, 0)));
  return KEYS.findIndex((key) => text(fastOpenCookie(key, endpoints)) === presented);
}

function termsOfSegment(): Terms {
  return {
    mss: options.mss > 0 ? options.mss : endpoints.ipv4 ? 536 : 1220,
    windowScale: options.windowScale === ABSENT ? NO_WINDOW_SCALE : Math.min(options.windowScale, 14),
    sack: options.sackPermitted,
  };
}

/** The clock may tick meanwhile, so either cookie will do. */
function checkSynAck(output: Uint8Array, before: number, tcpct: boolean): void {
  const reply = parseTcp(output);
  const handshake = { endpoints, sequence: segment.sequence };
  const cookies = [before, monotonicMs()].map((now) =>
    makeSynCookie(SYN_COOKIE_KEY, { ...handshake, now }, termsOfSegment()),
  );
  ok(cookies.some(({ sequence }) => sequence === reply.seq));
  deepStrictEqual([reply.checksum, reply.ipChecksum, reply.ack], ["right", "right", (segment.sequence + 1) >>> 0]);
  strictEqual(reply.timestamps?.echo, options.hasTimestamps ? options.timestamp >>> 0 : undefined);

  const offered = !tcpct && options.fastOpenLength !== ABSENT && fastOpenKeyIndex() !== 0;
  strictEqual(text(reply.fastOpen), offered ? text(fastOpenCookie(KEYS[0], endpoints)) : undefined);
  strictEqual(reply.fastOpenExperimental, offered ? options.fastOpenExperimental : undefined);
  const numbers = { sequence: reply.seq + 1, acknowledgment: reply.ack, timestamp: reply.timestamps?.value };
  const exchange = { endpoints, ...numbers, initiatorCookie: options.cookie.subarray(0, options.cookieLength) };
  strictEqual(text(reply.cookie), tcpct ? text(responderCookie(TCPCT_SECRETS[0], 0, exchange)) : undefined);

  const { verdict } = splitVerdict(testRun(rig.front.xdp, tcpFrame(ackOf(reply))).frame);
  const ack = { ...handshake, sequence: reply.ack, now: monotonicMs() };
  const { kind, mss, windowScale, sack } = verdict;
  const match = matchSynCookie(SYN_COOKIE_KEY, ack, reply.seq + 1);
  deepStrictEqual({ kind, mss, windowScale, sack, position: 0 }, { kind: "cookieAck", ...match });
}

/** What RFC 6013 section 3 has discarded. It moves a header extension into `options`. */
function breaksTcpctRules(): boolean {
  const usesTcpct = options.cookieLength !== ABSENT || options.extendWords !== ABSENT;
  return usesTcpct && !readExtension(segment);
}

function checkSyn(frame: Buffer, action: number, output: Uint8Array, before: number): string {
  if (segment.has(FIN | RST) || breaksTcpctRules()) {
    strictEqual(action, XdpAction.drop);
    return "bad SYN";
  }
  const tcpct = options.cookieLength > 0 && options.hasTimestamps && !options.signed;
  if (tcpct || segment.length === 0 || fastOpenKeyIndex() < 0) {
    strictEqual(action, XdpAction.tx);
    checkSynAck(output, before, tcpct);
    return tcpct ? "TCPCT cookie" : "SYN cookie";
  }
  strictEqual(action, XdpAction.redirect);
  const handed = splitVerdict(output);
  strictEqual(handed.verdict.fastOpen, fastOpenKeyIndex() === 0 ? "valid" : "validOtherKey");
  ok(handed.frame.equals(frame));
  return "fast open";
}

/** Resets are rate-limited, so a drop is always in order. */
function checkStray(action: number, output: Uint8Array): string {
  if (action === XdpAction.drop) return "stray";
  strictEqual(action, XdpAction.tx);
  ok(segment.has(ACK) && !segment.has(RST) && !breaksTcpctRules());
  const reset = parseTcp(output);
  deepStrictEqual([reset.flags, reset.seq, reset.checksum], ["R", segment.acknowledgment >>> 0, "right"]);
  const mirrored = { value: options.timestampEcho >>> 0, echo: options.timestamp >>> 0 };
  deepStrictEqual(reset.timestamps, options.hasTimestamps ? mirrored : undefined);
  const pair =
    options.cookieLength > 0 && !segment.has(SYN) ? options.cookie.subarray(0, options.cookieLength) : undefined;
  strictEqual(reset.cookiePair && text(reset.cookiePair.initiator) + text(reset.cookiePair.responder), text(pair));
  return "reset";
}

/** Cookies change with the clock, so whatever the seed, a random ACK has a valid one now and then. */
function guessesCookie(before: number): boolean {
  const handshake = { endpoints, sequence: segment.sequence };
  const matchAt = (now: number) => matchSynCookie(SYN_COOKIE_KEY, { ...handshake, now }, segment.acknowledgment);
  return [before, monotonicMs()].some((now) => matchAt(now)?.position === 0);
}

function check(frame: Buffer): string {
  const before = coarseMs();
  const { action, frame: output } = testRun(rig.front.xdp, frame);
  if (action === XdpAction.pass) ok(frame.equals(output));
  if (readForListener(frame)) {
    const isSyn = (segment.flags & (SYN | ACK)) === SYN;
    if (!isSyn && action === XdpAction.redirect && guessesCookie(before)) return "stray";
    return isSyn ? checkSyn(frame, action, output, before) : checkStray(action, output);
  }
  // The engine checks the checksums of what it is handed; XDP checks those of what it answers.
  ok(action !== XdpAction.tx && action !== XdpAction.aborted);
  return "unreadable";
}

function checkRun(run: number): string {
  const chance = new Random(SEED * 2 ** 24 + run);
  const flow = randomFlow(chance);
  const sound = tcpFrame(hostileSegment(chance, flow));
  const frame = chance.chance(0.4) ? mutate(chance, sound) : sound;
  try {
    if (run % 2 === 0) return check(frame);
    const { value, extended } = rig.behind(PRECEDENTS[ADDRESSES.indexOf(flow.dst)], () => check(frame));
    return value === "SYN cookie" && !extended ? "short path" : value;
  } catch (cause) {
    throw new Error(`Run ${run} of FUZZ_SEED=${SEED} failed on the frame ${text(frame)}`, { cause });
  }
}

it(`agrees with TypeScript on ${RUNS} hostile and mutated frames`, { timeout: 60_000 + RUNS }, async () => {
  await rig.listen({ synCookies: "always", tcpct: TCPCT });
  rig.setGauge("halfOpen", 1024);
  const seen = new Set<string>();
  for (let first = 0; first < RUNS; first += BATCH) {
    rig.host.inside(() => {
      for (let run = first; run < Math.min(first + BATCH, RUNS); run++) seen.add(checkRun(run));
    });
    await setImmediate();
  }
  expect(seen).toEqual(
    new Set(["SYN cookie", "short path", "TCPCT cookie", "fast open", "bad SYN", "reset", "stray", "unreadable"]),
  );
});
