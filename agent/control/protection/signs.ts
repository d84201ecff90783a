import { now } from "../../base/clock.js";
import type { KernelView } from "../../xdp/kernel-view.js";
import {
  type Exposure,
  mixedGroupExposure,
  multicastExposure,
  overrunExposure,
  rushAtLimitExposure,
  unknownWayExposure,
} from "./exposure.js";

/** How long a SYN that only the kernel could answer counts as a sign of how the host is reached. */
const SIGN_MS = 600_000;

/** What only traffic shows: XDP notes the time of such a SYN in the listener's field of this name. */
const SIGNS = [
  ["lastUnknownWay", unknownWayExposure],
  ["lastMixedGroup", mixedGroupExposure],
  ["lastGroupSyn", multicastExposure],
  ["lastOverrun", overrunExposure],
  ["lastRushAtLimit", rushAtLimitExposure],
] as const;

/** What the first fresh sign means. Stale ones are cleared, since the clock wraps round. */
export function readSigns(view: KernelView, slot: number, name: string): Exposure | undefined {
  const fresh = SIGNS.filter(([sign]) => {
    const time = view.read(slot, sign);
    if (time === 0 || ((now() - time) | 0) < SIGN_MS) return time !== 0;
    view.write(slot, sign, 0);
    return false;
  });
  return fresh.at(0)?.[1](name);
}

export function clearSigns(view: KernelView, slot: number): void {
  for (const [sign] of SIGNS) view.write(slot, sign, 0);
}
