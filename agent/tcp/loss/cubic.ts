import { distance } from "../../wire/sequence.js";

// RFC 9438 section 4.1.1.
const C = 0.4;
const BETA = 0.7;
const ALPHA = (3 * (1 - BETA)) / (1 + BETA);

/** CUBIC's congestion avoidance (RFC 9438). Windows are in bytes and times in seconds. */
export class Cubic {
  /** W_max and cwnd_prior. */
  private plateau = 0;
  private prior = 0;
  private plateauBeforeReduction = 0;
  private inEpoch = false;
  /** t, K and W_est. */
  private elapsed = 0;
  private timeToPlateau = 0;
  private renoWindow = 0;
  /** Growth of less than a byte, carried to the next ACK. */
  private remainder = 0;
  private lastTick = 0;

  /** Sections 4.6 and 4.7. Returns the new ssthresh. */
  reduce(window: number): number {
    this.plateauBeforeReduction = this.plateau;
    this.plateau = window < this.plateau ? (window * (1 + BETA)) / 2 : window;
    this.prior = window;
    this.inEpoch = false;
    return (window * BETA) | 0;
  }

  /** Section 4.8: the next epoch starts at its plateau. */
  forgetPlateau(): void {
    this.plateau = 0;
    this.inEpoch = false;
  }

  /** Section 4.9. */
  undo(): void {
    this.plateau = this.plateauBeforeReduction;
    this.inEpoch = false;
  }

  /** Sections 4.2 to 4.5. Returns the bytes to add to the window. */
  increase(window: number, acknowledged: number, segmentSize: number, tick: number, roundTripMicros: number): number {
    const roundTrip = roundTripMicros / 1e6;
    if (!this.inEpoch) this.beginEpoch(window, segmentSize, tick);
    // A gap between ACKs of more than a round trip was idle time, which must not count (section 5.8).
    this.elapsed += Math.min(Math.max(distance(this.lastTick, tick), 0) / 1000, 2 * roundTrip + 0.001);
    this.lastTick = tick;
    this.renoWindow += ((this.renoWindow < this.prior ? ALPHA : 1) * segmentSize * acknowledged) / window;
    if (this.windowAt(this.elapsed, segmentSize) < this.renoWindow) return Math.max(this.renoWindow - window, 0) | 0;

    const target = Math.min(Math.max(this.windowAt(this.elapsed + roundTrip, segmentSize), window), 1.5 * window);
    const growth = this.remainder + ((target - window) * acknowledged) / window;
    this.remainder = growth - (growth | 0);
    return growth | 0;
  }

  private beginEpoch(window: number, segmentSize: number, tick: number): void {
    this.inEpoch = true;
    this.elapsed = 0;
    this.lastTick = tick;
    this.renoWindow = window;
    this.plateau = Math.max(this.plateau, window);
    this.timeToPlateau = Math.cbrt((this.plateau - window) / segmentSize / C);
  }

  private windowAt(time: number, segmentSize: number): number {
    const offset = time - this.timeToPlateau;
    return C * offset * offset * offset * segmentSize + this.plateau;
  }
}
