// Microseconds throughout.
const INITIAL_TIMEOUT = 1_000_000;
/** RFC 6298 section 5.7. */
const TIMEOUT_AFTER_LOST_SYN = 3_000_000;
/** RFC 6298 would have a second. Like Linux, we instead keep this far above the round trip, beyond any delayed ACK. */
const LEAST_MARGIN = 200_000;
const LONGEST_TIMEOUT = 60_000_000;

/** The round-trip estimator and retransmission timeout of RFC 6298. */
export class RoundTrip {
  /** SRTT and RTTVAR; `smoothed` is 0 until the first sample. */
  smoothed = 0;
  variance: number = INITIAL_TIMEOUT >> 2;
  minimum = 0;
  /** Timeouts since the last sample. */
  backoff = 0;

  /** Sections 2.2 and 2.3. */
  sample(micros: number): void {
    const sample = Math.min(Math.max(micros, 1), LONGEST_TIMEOUT);
    if (this.smoothed === 0) {
      this.smoothed = this.minimum = sample;
      this.variance = sample >> 1;
    } else {
      this.variance += (Math.abs(this.smoothed - sample) - this.variance) >> 2;
      this.smoothed += (sample - this.smoothed + 4) >> 3;
      this.minimum = Math.min(this.minimum, sample);
    }
    this.backoff = 0;
  }

  /** The handshake lost a SYN and gave no sample. */
  assumeSlowPath(): void {
    this.variance = TIMEOUT_AFTER_LOST_SYN >> 2;
  }

  get timeout(): number {
    return this.timeoutAfter(this.backoff);
  }

  timeoutAfter(doublings: number): number {
    const base = this.smoothed + Math.max(4 * this.variance, LEAST_MARGIN);
    return Math.min(base * (1 << Math.min(doublings, 10)), LONGEST_TIMEOUT) | 0;
  }
}
