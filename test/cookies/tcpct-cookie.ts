import { siphash } from "../../agent/base/siphash.js";
import type { Endpoints } from "../../agent/wire/endpoints.js";
import { MAX_COOKIE_BYTES } from "../../agent/wire/options.js";
import { flowMessage } from "./flow-message.js";

/** What a Responder-Cookie covers (RFC 6013 section 3.5.2). */
export interface CookieExchange {
  readonly endpoints: Endpoints;
  /** The Responder's own numbers, as they stand after both SYNs. */
  readonly sequence: number;
  readonly acknowledgment: number;
  /** The low 32 bits of the Responder's timestamp. */
  readonly timestamp: number;
  readonly initiatorCookie: Uint8Array;
}

/** As long as the Initiator's. The lowest bit of its first byte is `selector`. bpf/cookies/tcpct.h is its twin. */
export function responderCookie(secret: Uint8Array, selector: number, exchange: CookieExchange): Uint8Array {
  const { endpoints, sequence, acknowledgment, timestamp, initiatorCookie } = exchange;
  const padded = new Uint8Array(MAX_COOKIE_BYTES);
  padded.set(initiatorCookie);
  const message = flowMessage(endpoints, [timestamp, sequence, acknowledgment, initiatorCookie.length, 0], padded);
  const cookie = siphash(secret, message, MAX_COOKIE_BYTES).slice(0, initiatorCookie.length);
  cookie[0] = (cookie[0] & ~1) | selector;
  // The Initiator would take its own cookie for a reflection.
  if (cookie.every((byte, index) => byte === initiatorCookie[index])) cookie[0] ^= 2;
  return cookie;
}
