import type { Deadlines } from "../connection/connection.js";

// The User Timeout option (RFC 5482), which RFC 6013 section 3 recommends.

const IN_MINUTES = 0x8000;
const LARGEST_VALUE = 0x7fff;
/** U_LIMIT: the longest that a peer can make us hold its connection. */
const UPPER_LIMIT_MS = 600_000;

export function encodeUserTimeout(millis: number): number {
  const seconds = Math.max(Math.ceil(millis / 1000), 1);
  return seconds <= LARGEST_VALUE ? seconds : IN_MINUTES | Math.min(Math.ceil(seconds / 60), LARGEST_VALUE);
}

/** Section 3.1: the peer can lengthen our timeout, up to a limit, and never shorten it. */
export function adoptUserTimeout(deadlines: Deadlines, field: number): void {
  const millis = (field & LARGEST_VALUE) * (field & IN_MINUTES ? 60_000 : 1000);
  deadlines.userTimeoutMs = Math.max(deadlines.userTimeoutMs, Math.min(millis, UPPER_LIMIT_MS));
}
