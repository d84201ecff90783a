import { after, distance, plus } from "../../wire/sequence.js";

/** A deadline that is not set. */
export const NEVER = 0;
/** About six days, which keeps every deadline well within half of the ticks' circle. */
export const LONGEST_DELAY_MS: number = 2 ** 29;

/** The driver's time as wrapping int32 readings, which V8 stores and passes without boxing. */
export class Clock {
  /** Milliseconds: the unit of deadlines and of TCP timestamps. */
  tick = 0;
  /** Microseconds, for round trips. It wraps after 71 minutes. */
  micros = 0;
  /** For spans too long for ticks. */
  seconds = 0;
  now = 0;
  private microsIntoTick = 0;

  constructor(now: number) {
    this.set(now);
  }

  set(now: number): void {
    const whole = Math.floor(now);
    this.now = now;
    this.tick = whole | 0;
    this.microsIntoTick = ((now - whole) * 1000) | 0;
    this.micros = plus(Math.imul(this.tick, 1000), this.microsIntoTick);
    this.seconds = (whole / 1000) | 0;
  }

  /** The first tick that is at least this far ahead. */
  afterMicros(micros: number): number {
    return plus(this.tick, ((this.microsIntoTick + Math.max(micros, 1) + 999) / 1000) | 0) || 1;
  }

  afterMillis(millis: number): number {
    return plus(this.afterMicros(1000), Math.min(Math.max(Math.ceil(millis), 1), LONGEST_DELAY_MS) - 1) || 1;
  }

  reached(deadline: number): boolean {
    return deadline !== NEVER && !after(deadline, this.tick);
  }

  microsSince(reading: number): number {
    return distance(reading, this.micros);
  }

  /** A deadline on the driver's clock. */
  timeOf(deadline: number): number {
    return Math.floor(this.now) + distance(this.tick, deadline);
  }
}

export function sooner(one: number, other: number): number {
  return one === NEVER || (other !== NEVER && after(one, other)) ? other : one;
}
