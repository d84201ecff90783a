import { Ledger, ListenerLoad, loadIndex } from "../abi/ledger.js";
import { now } from "../base/clock.js";

// What XDP remembers by itself. The new programs have maps of their own for all else, so that a release may change any.

/** Shared with the new programs while their shapes agree. A release that gives one a new meaning renames it. */
export const CARRIED_MAPS: readonly string[] = [
  "annexed_syns",
  "claims",
  "first_tries",
  "handovers",
  "held_acks",
  "issued_cookies",
  "recent_fast_opens",
  "replay_memory",
  "seats",
  "used_flows",
];

type Field = keyof typeof ListenerLoad.at;

/** The programs look for a cookie in an ACK only while these are recent. */
const COOKIE_TIMES: readonly Field[] = [
  "lastSynCookie",
  "lastLinuxCookie",
  "lastHeldAck",
  "lastAnnexedSyn",
  "lastStall",
];
const OTHER_FIELDS: readonly Field[] = ["pressureUntil", "pressureReason", "overdrawn"];
/** The ledger's other fields are counted afresh, from the connections and the configuration. */
const CARRIED_FIELDS = [...COOKIE_TIMES, ...OTHER_FIELDS];
/** XDP rounds a time up. */
const AHEAD_MS = 1000;

/** By slot, and then by the field's name. */
export type Marks = ReadonlyMap<number, Record<string, number>>;

export function readMarks(ledger: Int32Array, slots: readonly { slot: number }[]): Marks {
  const read = (slot: number) => CARRIED_FIELDS.map((name) => [name, ledger[loadIndex(slot, ListenerLoad.at[name])]]);
  return new Map(slots.map(({ slot }) => [slot, Object.fromEntries(read(slot))]));
}

/** A field that is set already stays, and so does a later time: the new program may have written it. */
export function writeMarks(ledger: Int32Array, marks: Marks): void {
  for (const [slot, fields] of marks) {
    const indexOf = (name: Field): number => loadIndex(slot, ListenerLoad.at[name]);
    for (const name of OTHER_FIELDS) Atomics.compareExchange(ledger, indexOf(name), 0, fields[name] ?? 0);
    for (const name of COOKIE_TIMES) keepLater(ledger, indexOf(name), fields[name] ?? 0);
    keepLater(ledger, Ledger.at.lastKernelCookie >> 2, fields.lastSynCookie ?? 0);
  }
}

function keepLater(ledger: Int32Array, index: number, time: number): void {
  const horizon = now() + AHEAD_MS;
  const ageOf = (each: number): number => (each === 0 ? Infinity : (horizon - each) >>> 0);
  const found = Atomics.load(ledger, index);
  if (ageOf(time) < ageOf(found)) Atomics.compareExchange(ledger, index, found, time);
}
