import type { Core } from "../core.js";
import type { Gauge } from "../listener.js";
import { NEVER } from "../support/clock.js";
import { Alarm } from "../support/timer-wheel.js";

/** The places that reset fast opens still hold. `max_pending` bounds them. */
export class ResetHolds {
  private readonly alarms = new Set<Alarm>();

  constructor(private readonly core: Core) {}

  hold(pending: Gauge, sourcePending: Gauge | undefined, millis: number): void {
    const alarm = new Alarm(() => {
      this.alarms.delete(alarm);
      pending.add(-1);
      sourcePending?.add(-1);
    });
    this.alarms.add(alarm);
    this.core.wheel.set(alarm, this.core.clock.afterMillis(millis));
  }

  releaseAll(): void {
    for (const alarm of this.alarms) {
      this.core.wheel.set(alarm, NEVER);
      alarm.ring();
    }
  }
}
