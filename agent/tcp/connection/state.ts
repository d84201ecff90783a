import type { Code } from "../../base/code.js";

/** RFC 9293 section 3.3.2. LISTEN is a Listener and TIME-WAIT a TimeWait; a Connection has the other states. */
export type State = Code<"state">;

export const CLOSED = 0 as State;
export const SYN_SENT = 1 as State;
export const SYN_RECEIVED = 2 as State;
export const ESTABLISHED = 3 as State;
export const FIN_WAIT_1 = 4 as State;
export const FIN_WAIT_2 = 5 as State;
export const CLOSE_WAIT = 6 as State;
export const CLOSING = 7 as State;
export const LAST_ACK = 8 as State;

export const STATE_NAMES: readonly string[] = [
  "CLOSED",
  "SYN-SENT",
  "SYN-RECEIVED",
  "ESTABLISHED",
  "FIN-WAIT-1",
  "FIN-WAIT-2",
  "CLOSE-WAIT",
  "CLOSING",
  "LAST-ACK",
];
