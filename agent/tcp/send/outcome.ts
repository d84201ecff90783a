import type { Code } from "../../base/code.js";

/** What an attempt to send one segment came to. */
export type SendOutcome = Code<"send_outcome">;

export const NOTHING = 0 as SendOutcome;
export const SENT = 1 as SendOutcome;
export const SINK_FULL = 2 as SendOutcome;
