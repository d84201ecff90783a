import type { Core } from "../core.js";
import type { Gauge, Listener } from "../listener.js";
import { NEVER } from "../support/clock.js";
import { Alarm } from "../support/timer-wheel.js";

export interface HeldPlace {
  readonly listener: Listener;
  readonly sourcePending: Gauge | undefined;
}

/** The places that reset fast opens still hold. `max_pending` bounds them. */
export class ResetHolds {
  private readonly holds = new Map<Alarm, HeldPlace>();

  constructor(private readonly core: Core) {}

  hold(place: HeldPlace, untilTick: number): void {
    const alarm = new Alarm(() => {
      this.holds.delete(alarm);
      place.listener.pending.add(-1);
      place.sourcePending?.add(-1);
    });
    this.holds.set(alarm, place);
    this.core.wheel.set(alarm, untilTick);
  }

  releaseAll(): void {
    for (const alarm of this.holds.keys()) {
      this.core.wheel.set(alarm, NEVER);
      alarm.ring();
    }
  }
}
