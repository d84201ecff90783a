import { FastOpenResult } from "../abi/counters.js";
import { enumeration } from "../abi/layout.js";
import { MAX_LISTENERS } from "../abi/ledger.js";

// These names are metric labels: add to them, and never rename one. A name that XDP also has is summed with it.

export const EngineDrop = enumeration("engine_drop", {
  malformed: "The IP or TCP header is truncated or inconsistent",
  bad_checksum: "The IP or TCP checksum is wrong",
});

export const EngineEvent = enumeration("engine_event", {
  segment_received: "A segment arrived",
  segment_sent: "A segment was sent",
});

export const DROP_BASE = 0;
export const EVENT_BASE: number = DROP_BASE + EngineDrop.names.length;
const FAST_OPEN_BASE = EVENT_BASE + EngineEvent.names.length;
export const COUNTER_COUNT: number = FAST_OPEN_BASE + MAX_LISTENERS * FastOpenResult.names.length;

export function fastOpenCounter(slot: number, result: number): number {
  return FAST_OPEN_BASE + slot * FastOpenResult.names.length + result;
}
