/** SYN cookies. docs/internals/xdp.md gives the format; bpf/cookies/syn_cookie.h is the twin. */
import {
  SYN_COOKIE_MAC_BITS,
  SYN_COOKIE_MSS,
  SYN_COOKIE_SCRAMBLE,
  SYN_COOKIE_TICK_SHIFT,
  SYN_COOKIE_UNSCRAMBLE,
} from "../../agent/abi/cookies.js";
import { STATELESS_WINDOW } from "../../agent/abi/verdict.js";
import { siphash } from "../../agent/base/siphash.js";
import type { Endpoints } from "../../agent/wire/endpoints.js";
import { memoryOf } from "../../agent/wire/memory.js";
import { flowMessage } from "./flow-message.js";

const MAC_MASK = (1 << SYN_COOKIE_MAC_BITS) - 1;
const TERMS_WINDOW_SCALE = 0x0f;
const TERMS_SACK = 0x10;
const TERMS_MSS_SHIFT = 5;
const TERMS_TICK_SHIFT = 8;

/** What a cookie records of the client's SYN. */
export interface Terms {
  readonly mss: number;
  /** The client's shift, or NO_WINDOW_SCALE. */
  readonly windowScale: number;
  readonly sack: boolean;
}

/** What both the SYN and the ACK tell. */
export interface Handshake {
  readonly endpoints: Endpoints;
  /** The segment's sequence number. */
  readonly sequence: number;
  /** CLOCK_MONOTONIC milliseconds. */
  readonly now: number;
}

export interface SynCookie {
  readonly sequence: number;
  /** Added to the clock, it gives the SYN-ACK's timestamp. */
  readonly timestampOffset: number;
}

export interface CookieMatch extends Terms {
  /** How far into the client's stream the segment starts. Only 0 may open a connection. */
  readonly position: number;
}

function hashOf(key: Uint8Array, { endpoints }: Handshake, tick: number, bits: number): DataView {
  const detail = [bits, (tick << 1) | 1, tick >> 7];
  return memoryOf(siphash(key, flowMessage(endpoints, [], detail))).view;
}

export function makeSynCookie(key: Uint8Array, syn: Handshake, { mss, windowScale, sack }: Terms): SynCookie {
  const tick = syn.now >>> SYN_COOKIE_TICK_SHIFT;
  const mssIndex = SYN_COOKIE_MSS.slice(1).filter((each) => each <= mss).length;
  const bits = ((tick & 1) << TERMS_TICK_SHIFT) | (mssIndex << TERMS_MSS_SHIFT) | (sack ? TERMS_SACK : 0) | windowScale;
  const hash = hashOf(key, syn, tick, bits);
  const plain = (bits << SYN_COOKIE_MAC_BITS) | ((hash.getUint32(0, true) + syn.sequence) & MAC_MASK);
  return { sequence: Math.imul(plain, SYN_COOKIE_SCRAMBLE) >>> 0, timestampOffset: hash.getUint32(4, true) };
}

export function matchSynCookie(key: Uint8Array, ack: Handshake, acknowledgment: number): CookieMatch | undefined {
  const plain = Math.imul(acknowledgment - 1, SYN_COOKIE_UNSCRAMBLE);
  const bits = plain >>> SYN_COOKIE_MAC_BITS;
  const current = ack.now >>> SYN_COOKIE_TICK_SHIFT;
  const tick = current - ((current ^ (bits >> TERMS_TICK_SHIFT)) & 1);
  const position = (hashOf(key, ack, tick, bits).getUint32(0, true) + ack.sequence - 1 - plain) & MAC_MASK;
  if (position > STATELESS_WINDOW) return undefined;
  return {
    position,
    mss: SYN_COOKIE_MSS[(bits >> TERMS_MSS_SHIFT) & 7],
    windowScale: bits & TERMS_WINDOW_SCALE,
    sack: (bits & TERMS_SACK) !== 0,
  };
}
