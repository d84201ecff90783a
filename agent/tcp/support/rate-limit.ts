import type { Clock } from "./clock.js";

const COUNT_BITS = 16;

/** A limit's whole state is one integer, the second and the count in it, so that every connection can afford one. */
export const UNUSED = 0;

/** The state after one more use, or UNUSED where this second has had its share. */
export function spend(state: number, perSecond: number, clock: Clock): number {
  const second = clock.seconds << COUNT_BITS;
  if (state >> COUNT_BITS !== second >> COUNT_BITS) return second + 1;
  return state - second < perSecond ? state + 1 : UNUSED;
}
