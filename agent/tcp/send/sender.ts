import type { Segment } from "../../wire/segment.js";
import { after, before, distance, later, plus } from "../../wire/sequence.js";
import type { BufferBudget } from "../buffers/budget.js";
import { type ByteQueue, CHUNK_BYTES } from "../buffers/byte-queue.js";
import type { HyStart } from "../loss/hystart.js";
import type { Scoreboard } from "../loss/scoreboard.js";

const SMALLEST_BUFFER = 64 * 1024;
const LARGEST_BUFFER = 4 * 1024 * 1024;
export const LARGEST_CONGESTION_WINDOW: number = 2 * LARGEST_BUFFER;

/** The send sequence space (RFC 9293 section 3.3.1), its two windows, and the bytes in it. */
export class Sender {
  /** SND.UNA and SND.NXT. */
  unacknowledged: number;
  next: number;
  /** After the last byte written: where the FIN goes. */
  end: number;
  /** The application has written its last byte. */
  finished = false;
  bytesSent = 0;
  /** After the last segment that was not full, for Nagle's algorithm. */
  shortEnd: number;

  /** SND.WND, SND.WL1, and the peer's scale. */
  window = 0;
  windowSequence = 0;
  windowShift = 0;
  largestWindow = 0;

  congestionWindow = 0;
  slowStartThreshold: number = LARGEST_CONGESTION_WINDOW;
  /** The most that was in flight in the current round trip, and the sequence number that ends that round. */
  peakFlight = 0;
  peakRoundEnd: number;
  lastSentAt = 0;
  /** Only in a first slow start that outgrows the initial window. */
  hyStart: HyStart | undefined = undefined;

  /** Held only while there are bytes, and while segments are in flight. */
  queue: ByteQueue | undefined = undefined;
  scoreboard: Scoreboard | undefined = undefined;

  constructor(readonly initial: number) {
    this.unacknowledged = this.peakRoundEnd = this.shortEnd = initial;
    this.next = this.end = plus(initial, 1);
  }

  /** Bytes written and not yet acknowledged. */
  get queued(): number {
    if (this.queue === undefined) return 0;
    const synPending = this.unacknowledged === this.initial && this.bytesSent < 2 ** 31;
    return distance(this.unacknowledged, this.end) - (synPending ? 1 : 0);
  }

  get unsent(): number {
    return Math.max(distance(this.next, this.end), 0);
  }

  get finSent(): boolean {
    return this.finished && after(this.next, this.end);
  }

  get finAcknowledged(): boolean {
    return this.finished && after(this.unacknowledged, this.end);
  }

  get windowEnd(): number {
    return plus(this.unacknowledged, this.window);
  }

  /** RFC 9293 section 3.10.7.4: an older segment's window is stale. Call it before SND.UNA moves. */
  updateWindow(segment: Segment): void {
    const stale = segment.acknowledgment === this.unacknowledged && before(segment.sequence, this.windowSequence);
    if (!stale) this.setWindow(segment.window << this.windowShift, segment.sequence);
  }

  setWindow(window: number, sequence: number): void {
    this.window = window;
    this.windowSequence = sequence;
    this.largestWindow = Math.max(this.largestWindow, window);
  }

  /** Twice what the path can hold, so that the next window's worth is ready when this one is acknowledged. */
  capacity(allowance: number, tight: boolean): number {
    const wanted = Math.max(2 * Math.min(this.congestionWindow, this.window), tight ? CHUNK_BYTES : SMALLEST_BUFFER);
    return Math.min(wanted, LARGEST_BUFFER, allowance);
  }

  /** The bytes that the budget has room for. */
  affordable(budget: BufferBudget): number {
    return budget.sending.freeBytes + (this.queue?.roomAfter(this.end) ?? 0);
  }

  append(budget: BufferBudget, from: Uint8Array, offset: number, length: number): void {
    // A TCPCT Initiator may already hold the start of the answer (RFC 6013 section 6.4).
    const start = later(this.end, this.unacknowledged);
    const known = distance(this.end, start);
    if (length > known) {
      this.queue ??= budget.sending.takeQueue(start);
      this.queue.put(start, from, offset + known, length - known);
    }
    this.end = plus(this.end, length);
  }

  finish(): void {
    this.finished = true;
    this.end = later(this.end, this.next);
  }

  acknowledge(budget: BufferBudget, acknowledgment: number): void {
    this.unacknowledged = acknowledgment;
    if (before(acknowledgment, this.end)) this.queue?.discardBefore(acknowledgment);
    else this.dropQueue(budget);
  }

  dropQueue(budget: BufferBudget): void {
    if (this.queue !== undefined) budget.sending.returnQueue(this.queue);
    this.queue = undefined;
  }
}
