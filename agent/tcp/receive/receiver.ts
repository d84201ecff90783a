import { STATELESS_WINDOW } from "../../abi/verdict.js";
import { distance, later, plus } from "../../wire/sequence.js";
import type { BufferBudget } from "../buffers/budget.js";
import type { ByteQueue } from "../buffers/byte-queue.js";
import { UNUSED } from "../support/rate-limit.js";
import type { Reassembly } from "./reassembly.js";

const LARGEST_BUFFER = 4 * 1024 * 1024;
const LARGEST_FIELD = 0xffff;

/** The receive sequence space (RFC 9293 section 3.3.1), its window, and the bytes in it. */
export class Receiver {
  /** IRS and RCV.NXT. */
  initial = 0;
  next = 0;
  /** The furthest right edge that was ever offered. */
  windowEnd = 0;
  windowShift = 0;
  capacity: number = STATELESS_WINDOW;
  /** The FIN has been reached. */
  finished = false;
  readable = 0;
  bytesReceived = 0;

  /** Last.ACK.sent (RFC 7323 section 4.3). */
  acknowledged = 0;
  acksOwed = 0;
  /** Segments to acknowledge without delay, while the peer recovers from a loss. */
  quickAcks = 0;
  challenges: number = UNUSED;

  /** Held only while there are bytes, and while there is a gap or a duplicate to report. */
  queue: ByteQueue | undefined = undefined;
  reassembly: Reassembly | undefined = undefined;

  start(initial: number): void {
    this.initial = initial;
    this.next = this.acknowledged = plus(initial, 1);
    this.windowEnd = plus(this.next, STATELESS_WINDOW);
  }

  /** RCV.WND. */
  get window(): number {
    return Math.max(distance(this.next, this.windowEnd), 0);
  }

  get firstUnread(): number {
    return plus(this.next, -this.readable - (this.finished ? 1 : 0));
  }

  oweAck(): void {
    this.acksOwed ||= 1;
  }

  /** The window field for a segment that is about to leave. */
  advertise(allowance: number, segmentSize: number): number {
    const shift = this.windowShift;
    let field = this.opening(allowance, segmentSize) >> shift;
    if (field << shift < this.window) {
      // Rounding up keeps the edge from retreating, but a peer could ride that forever: see RFC 7323 section 2.4.
      const mayRoundUp = this.readable + this.window < this.capacity + (this.capacity >> 3);
      field = (this.window + (mayRoundUp ? (1 << shift) - 1 : 0)) >> shift;
    }
    field = Math.min(field, LARGEST_FIELD);
    this.windowEnd = later(this.windowEnd, plus(this.next, field << shift));
    return field;
  }

  /** A read made enough room to be worth a segment of its own. */
  wantsWindowUpdate(allowance: number, segmentSize: number): boolean {
    return !this.finished && this.opening(allowance, segmentSize) > 2 * this.window;
  }

  consume(budget: BufferBudget, length: number): void {
    this.readable -= length;
    if (this.readable > 0 || this.reassembly?.holdsData) this.queue?.discardBefore(this.firstUnread);
    else this.dropQueue(budget);
    // The window follows a reader that keeps up, at the pace of the peer's slow start.
    if (this.readable < this.capacity >> 2 && this.windowShift > 0) {
      this.capacity = Math.min(this.capacity + length, LARGEST_BUFFER);
    }
  }

  dropQueue(budget: BufferBudget): void {
    if (this.queue !== undefined) budget.receiving.returnQueue(this.queue);
    this.queue = undefined;
  }

  /** The window that there is room for, or 0 where the gain would be silly (RFC 9293 section 3.8.6.2.2). */
  private opening(allowance: number, segmentSize: number): number {
    const capacity = Math.min(this.capacity, allowance);
    const free = capacity - this.readable;
    return free - this.window >= Math.min(capacity >> 1, Math.max(segmentSize, 1 << this.windowShift)) ? free : 0;
  }
}
