import { MAX_LISTENERS } from "../abi/ledger.js";
import { TfoctlError } from "../base/error.js";
import type { ServedListener } from "./contract.js";

export interface Slot extends ServedListener {
  readonly slot: number;
  /** No longer configured. It keeps its slot, and XDP its port, while its connections finish. */
  readonly retired: boolean;
}

/** Gives each wanted listener the slot that it had or a free one, and keeps the slots that are still in use. */
export function assignSlots(
  current: readonly Slot[],
  wanted: readonly ServedListener[],
  isIdle: (slot: number) => boolean,
): Slot[] {
  const slotOf = new Map(current.map((listener) => [listener.name, listener.slot]));
  const names = new Set(wanted.map((listener) => listener.name));
  // One that is being removed now may still take a connection before XDP hears of it, idle or not.
  const retiring = current.filter((each) => !names.has(each.name) && !(each.retired && isIdle(each.slot)));
  const taken = new Set([...retiring, ...current.filter((each) => names.has(each.name))].map((each) => each.slot));
  if (wanted.length + retiring.length > MAX_LISTENERS) {
    const problem = `There are ${wanted.length} listeners, and ${retiring.length} removed ones that may hold connections.`;
    throw new TfoctlError("TFOCTL_TOO_MANY", problem, `Keep the two together at or below ${MAX_LISTENERS}.`);
  }
  const free = Array.from({ length: MAX_LISTENERS }, (_, slot) => slot).filter((slot) => !taken.has(slot));
  let nextFree = 0;
  return [
    ...wanted.map((listener) => ({ ...listener, slot: slotOf.get(listener.name) ?? free[nextFree++], retired: false })),
    ...retiring.map((listener) => ({ ...listener, retired: true })),
  ];
}
