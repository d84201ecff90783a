import type { Options } from "../../wire/options.js";
import { before, distance, plus } from "../../wire/sequence.js";
import type { Clock } from "../support/clock.js";

/** RFC 7323 section 5.5. */
const RECENT_VALID_SECONDS = 24 * 24 * 3600;
const LONGEST_ROUND_TRIP_MS = 120_000;

/** The Timestamps option of RFC 7323, on a clock of one millisecond. */
export class Timestamps {
  /** TS.Recent. */
  recent = 0;
  private recordedAt = 0;

  constructor(readonly offset: number) {}

  /** Carries on from a stateless SYN-ACK, whose timestamp came back after `roundTripMs`. */
  static resumed(echo: number, roundTripMs: number, clock: Clock): Timestamps {
    return new Timestamps(distance(clock.tick, plus(echo, roundTripMs)));
  }

  value(clock: Clock): number {
    return plus(clock.tick, this.offset);
  }

  record(timestamp: number, clock: Clock): void {
    this.recent = timestamp;
    this.recordedAt = clock.seconds;
  }

  /** PAWS (section 5.3, R1). */
  isOld(options: Options, clock: Clock): boolean {
    if (!options.hasTimestamps || !before(options.timestamp, this.recent)) return false;
    return clock.seconds - this.recordedAt < RECENT_VALID_SECONDS;
  }

  /** The round trip that an echo shows, in microseconds, or 0 where it shows none. */
  roundTripOf(options: Options, clock: Clock): number {
    if (!options.hasTimestamps) return 0;
    const millis = distance(options.timestampEcho, this.value(clock));
    return millis < 0 || millis > LONGEST_ROUND_TRIP_MS ? 0 : Math.max(millis * 1000, 500);
  }

  stamp(options: Options, clock: Clock): void {
    options.setTimestamps(this.value(clock), this.recent);
  }
}
