import { ListenerLoad, loadIndex } from "../abi/ledger.js";

// What XDP remembers by itself. The new programs have maps of their own for all else, so that a release may change any.

/** Shared with the new programs while their shapes agree. A release that gives one a new meaning renames it. */
export const CARRIED_MAPS: readonly string[] = ["claims", "handovers", "recent_fast_opens", "replay_memory", "seats"];

/** The ledger's other fields are counted afresh, from the connections and the configuration. */
const CARRIED_FIELDS: readonly (keyof typeof ListenerLoad.at)[] = [
  "pressureUntil",
  "pressureReason",
  "lastSynCookie",
  "overdrawn",
];

/** By slot, and then by the field's name. */
export type Marks = ReadonlyMap<number, Record<string, number>>;

export function readMarks(ledger: Int32Array, slots: readonly { slot: number }[]): Marks {
  const read = (slot: number) => CARRIED_FIELDS.map((name) => [name, ledger[loadIndex(slot, ListenerLoad.at[name])]]);
  return new Map(slots.map(({ slot }) => [slot, Object.fromEntries(read(slot))]));
}

/** A field that is set already stays: the new program may have written it. */
export function writeMarks(ledger: Int32Array, marks: Marks): void {
  for (const [slot, fields] of marks) {
    for (const name of CARRIED_FIELDS)
      Atomics.compareExchange(ledger, loadIndex(slot, ListenerLoad.at[name]), 0, fields[name] ?? 0);
  }
}
