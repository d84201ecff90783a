import { before } from "../../wire/sequence.js";
import type { Sender } from "../send/sender.js";

// RFC 9406 section 4.3, with times in microseconds.
const LEAST_RISE = 4000;
const GREATEST_RISE = 16_000;
const RISE_SHIFT = 3;
const SAMPLES_FOR_A_ROUND = 8;
const CAUTIOUS_GROWTH_SHIFT = 2;
const CAUTIOUS_ROUNDS = 5;
const UNKNOWN = 0x3fffffff;

/** HyStart++ (RFC 9406): leaves the first slow start when the round trip rises, before the queue overflows. */
export class HyStart {
  private lastLeast: number = UNKNOWN;
  private least: number = UNKNOWN;
  private samples = 0;
  /** The round trip at which conservative slow start began, or UNKNOWN outside it. */
  private baseline: number = UNKNOWN;
  private cautiousRounds = 0;

  constructor(private roundEnd: number) {}

  get finished(): boolean {
    return this.cautiousRounds >= CAUTIOUS_ROUNDS;
  }

  /** Section 4.2. Returns the share of the acknowledged bytes that the window may grow by. */
  growthFor(sender: Sender, acknowledged: number, roundTrip: number): number {
    if (roundTrip >= 0) this.sample(roundTrip);
    if (!before(sender.unacknowledged, this.roundEnd)) this.startRound(sender.next);
    return this.baseline === UNKNOWN ? acknowledged : acknowledged >> CAUTIOUS_GROWTH_SHIFT;
  }

  private sample(roundTrip: number): void {
    this.least = Math.min(this.least, roundTrip);
    if (++this.samples < SAMPLES_FOR_A_ROUND) return;
    if (this.baseline === UNKNOWN) {
      const rise = Math.min(Math.max(this.lastLeast >> RISE_SHIFT, LEAST_RISE), GREATEST_RISE);
      if (this.least >= this.lastLeast + rise) this.baseline = this.least;
    } else if (this.least < this.baseline) {
      // The rise was jitter.
      this.baseline = UNKNOWN;
      this.cautiousRounds = 0;
    }
  }

  private startRound(end: number): void {
    if (this.baseline !== UNKNOWN) this.cautiousRounds++;
    this.roundEnd = end;
    this.lastLeast = this.least;
    this.least = UNKNOWN;
    this.samples = 0;
  }
}
