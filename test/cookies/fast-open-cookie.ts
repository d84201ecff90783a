import { siphash } from "../../agent/base/siphash.js";
import type { Endpoints } from "../../agent/wire/endpoints.js";
import { addressMessage } from "./flow-message.js";

/** The 8 bytes that Linux makes from the same key (RFC 7413 section 4.1.2). bpf/cookies/fast_open.h is its twin. */
export function fastOpenCookie(key: Uint8Array, endpoints: Endpoints): Uint8Array {
  return siphash(key, addressMessage(endpoints));
}
