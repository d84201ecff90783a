import { ListenerLoad, loadIndex } from "../abi/ledger.js";
import { now } from "../base/clock.js";

export interface Gauges {
  readonly halfOpen: number;
  readonly pending: number;
  readonly connections: number;
  readonly transactions: number;
  readonly underPressure: boolean;
  readonly fastOpenPaused: boolean;
}

export function readGauges(ledger: Int32Array, slot: number): Gauges {
  const read = (field: keyof typeof ListenerLoad.at): number =>
    Atomics.load(ledger, loadIndex(slot, ListenerLoad.at[field]));
  const pressureLeft = (read("pressureUntil") - now()) | 0;
  return {
    halfOpen: read("halfOpen"),
    pending: read("pending"),
    connections: read("connections"),
    transactions: read("transactions"),
    // The upper bound keeps a time from 25 days ago from wrapping round into the future.
    underPressure: read("pressureUntil") !== 0 && pressureLeft > 0 && pressureLeft < 60_000,
    fastOpenPaused: read("pausedBy") > 0,
  };
}

export function isIdle(gauges: Gauges): boolean {
  return gauges.halfOpen + gauges.pending + gauges.connections + gauges.transactions === 0;
}
