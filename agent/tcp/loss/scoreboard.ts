import { type Aged, AgeList } from "../../base/age-list.js";
import { after, before, distance, later, plus } from "../../wire/sequence.js";
import { Spares } from "../buffers/spares.js";

const IN_FLIGHT = 0;
const LOST = 1;
const SACKED = 2;

/** Only a writer of tiny segments can reach this. */
const MAX_SEGMENTS = 8192;
const SPARE_SEGMENTS = 16384;
const SPARE_SCOREBOARDS = 1024;

/** A segment that is not yet cumulatively acknowledged, or a run of SACKed ones. A FIN counts in `end`. */
export class SentSegment implements Aged<SentSegment> {
  start = 0;
  end = 0;
  state: number = IN_FLIGHT;
  retransmitted = false;
  /** Its last transmission, in microseconds and by count: a whole batch shares one reading of the clock. */
  sentAt = 0;
  order = 0;
  /** The next by sequence number. */
  next: SentSegment | undefined = undefined;
  older: SentSegment | undefined = undefined;
  newer: SentSegment | undefined = undefined;

  get length(): number {
    return distance(this.start, this.end);
  }
}

/** What one ACK delivered. */
export class Delivery {
  bytes = 0;
  /** In microseconds, from the newest segment that was sent only once (RFC 6298 section 3), or -1. */
  roundTrip = -1;
  /** A segment arrived after one that was sent later (RFC 8985 section 6.2, step 3). */
  reordered = false;
  now = 0;
  leastRoundTrip = 0;
  highestEnd = 0;
}

export class ScoreboardPool {
  readonly delivery: Delivery = new Delivery();
  readonly segments: Spares<SentSegment> = new Spares(SPARE_SEGMENTS);
  readonly scoreboards: Spares<Scoreboard> = new Spares(SPARE_SCOREBOARDS);

  take(sequence: number): Scoreboard {
    const scoreboard = this.scoreboards.take() ?? new Scoreboard(this);
    scoreboard.startAt(sequence);
    return scoreboard;
  }

  give(scoreboard: Scoreboard): void {
    scoreboard.clear();
    this.scoreboards.give(scoreboard);
  }

  takeSegment(): SentSegment {
    return this.segments.take() ?? new SentSegment();
  }

  giveSegment(segment: SentSegment): void {
    segment.next = undefined;
    this.segments.give(segment);
  }
}

/** The segments between SND.UNA and SND.NXT (RFC 6675 section 3), by sequence number and by time of sending. */
export class Scoreboard {
  first: SentSegment | undefined = undefined;
  /** Neither SACKed nor lost, oldest transmission first. */
  readonly inFlight: AgeList<SentSegment> = new AgeList();
  /** The bytes in `inFlight`. */
  pipe = 0;
  lostBytes = 0;
  sackedBytes = 0;
  /** RACK.segment, as its order, and RACK.rtt (RFC 8985 section 5.3). */
  deliveredOrder = 0;
  deliveredRoundTrip = 0;
  /** Part of this flight left as a burst. */
  hasBurst = false;
  /** RACK.fack. */
  private highestDelivered = 0;
  private last: SentSegment | undefined = undefined;
  /** No lost segment precedes this one. */
  private lostHint: SentSegment | undefined = undefined;
  private transmissions = 0;
  private size = 0;

  constructor(private readonly pool: ScoreboardPool) {}

  get full(): boolean {
    return this.size >= MAX_SEGMENTS;
  }

  get lastLength(): number {
    return this.last?.length ?? 0;
  }

  startAt(sequence: number): void {
    this.highestDelivered = sequence;
    this.hasBurst = false;
    this.transmissions = this.deliveredOrder = 0;
  }

  clear(): void {
    while (this.first !== undefined) this.removeAfter(undefined, this.first);
  }

  /** More than `segmentSize` is a burst, whose segments may each be lost alone. */
  onSent(start: number, end: number, now: number, segmentSize: number = distance(start, end)): void {
    let from = start;
    for (; distance(from, end) > segmentSize; from = plus(from, segmentSize)) {
      this.launch(this.insertAfter(this.last, from, plus(from, segmentSize), false), now);
      this.hasBurst = true;
    }
    this.launch(this.insertAfter(this.last, from, end, false), now);
  }

  /** The first `length` sequence numbers of a segment, and of the lost ones after it, went out again. */
  onResent(segment: SentSegment, length: number, now: number): void {
    const end = plus(segment.start, length);
    this.markLost(segment);
    for (let next = segment.next; next !== undefined && before(segment.end, end); next = segment.next) {
      this.lostBytes += next.length;
      segment.end = next.end;
      this.removeAfter(segment, next);
    }
    if (after(segment.end, end)) {
      this.insertAfter(segment, end, segment.end, segment.retransmitted).state = LOST;
      segment.end = end;
    }
    this.lostBytes -= length;
    segment.retransmitted = true;
    this.launch(segment, now);
  }

  /** Starts on one ACK. */
  beginDelivery(now: number, leastRoundTrip: number): Delivery {
    const { delivery } = this.pool;
    delivery.bytes = 0;
    delivery.roundTrip = -1;
    delivery.reordered = false;
    delivery.now = now;
    delivery.leastRoundTrip = leastRoundTrip;
    delivery.highestEnd = this.highestDelivered;
    return delivery;
  }

  acknowledge(acknowledgment: number, delivery: Delivery): void {
    let segment = this.first;
    for (; segment !== undefined && !after(segment.end, acknowledgment); segment = this.first) {
      if (segment.state !== SACKED) this.deliver(segment, delivery);
      this.removeAfter(undefined, segment);
    }
    if (segment === undefined || !before(segment.start, acknowledgment)) return;
    const part = distance(segment.start, acknowledgment);
    if (segment.state !== SACKED) delivery.bytes += part;
    this.account(segment.state, -part);
    segment.start = acknowledgment;
  }

  /** Marks the segments that a block covers whole. Runs are merged, so a walk costs the holes and not the window. */
  sack(start: number, end: number, delivery: Delivery): void {
    let previous: SentSegment | undefined;
    let segment = this.first;
    while (segment !== undefined && !after(segment.start, end)) {
      if (segment.state !== SACKED && !before(segment.start, start) && !after(segment.end, end)) {
        this.deliver(segment, delivery);
        this.change(segment, SACKED);
      }
      if (segment.state === SACKED && previous?.state === SACKED) {
        this.sackedBytes += segment.length;
        previous.end = segment.end;
        this.removeAfter(previous, segment);
      } else {
        previous = segment;
      }
      segment = previous.next;
    }
  }

  markLost(segment: SentSegment): void {
    this.change(segment, LOST);
    if (this.lostHint !== undefined && before(segment.start, this.lostHint.start)) this.lostHint = segment;
  }

  /** After a timeout. SACKs are trusted unless the peer has plainly discarded what it SACKed (RFC 2018 section 8). */
  loseAll(): void {
    const reneged = this.first?.state === SACKED;
    for (let segment = this.first; segment !== undefined; segment = segment.next) {
      if (reneged || segment.state !== SACKED) this.markLost(segment);
    }
  }

  loseLargerThan(size: number): void {
    for (let segment = this.first; segment !== undefined; segment = segment.next) {
      if (segment.state === IN_FLIGHT && segment.length > size) this.markLost(segment);
    }
  }

  /** The losses were a mistake: what was not sent again yet counts as in flight once more. */
  forgiveLosses(now: number): void {
    for (let segment = this.firstLost(); segment !== undefined; segment = this.firstLost()) {
      this.lostBytes -= segment.length;
      this.launch(segment, now);
    }
  }

  firstLost(): SentSegment | undefined {
    if (this.lostBytes === 0) return undefined;
    let segment = this.lostHint ?? this.first;
    while (segment !== undefined && segment.state !== LOST) segment = segment.next;
    this.lostHint = segment;
    return segment;
  }

  /** How much can go out again in one piece from this segment on, up to `limit`. */
  lostRun(segment: SentSegment, limit: number): number {
    let length = segment.length;
    for (let next = segment.next; next?.state === LOST && length + next.length <= limit; next = next.next) {
      length += next.length;
    }
    return Math.min(length, limit);
  }

  highestUnsacked(): SentSegment | undefined {
    if (this.last?.state !== SACKED) return this.last;
    let highest: SentSegment | undefined;
    for (let segment = this.first; segment !== undefined; segment = segment.next) {
      if (segment.state !== SACKED) highest = segment;
    }
    return highest;
  }

  /** RFC 8985 section 6.2, steps 2 and 3. */
  private deliver(segment: SentSegment, delivery: Delivery): void {
    const roundTrip = distance(segment.sentAt, delivery.now);
    delivery.bytes += segment.length;
    this.highestDelivered = later(this.highestDelivered, segment.end);
    if (segment.retransmitted) {
      // Too soon to be the retransmission's ACK.
      if (roundTrip < delivery.leastRoundTrip >> 1) return;
    } else {
      if (before(segment.end, delivery.highestEnd)) delivery.reordered = true;
      if (delivery.roundTrip < 0 || roundTrip < delivery.roundTrip) delivery.roundTrip = roundTrip;
    }
    if (after(segment.order, this.deliveredOrder)) {
      this.deliveredOrder = segment.order;
      this.deliveredRoundTrip = roundTrip;
    }
  }

  private launch(segment: SentSegment, now: number): void {
    segment.state = IN_FLIGHT;
    segment.sentAt = now;
    segment.order = this.transmissions = plus(this.transmissions, 1);
    this.pipe += segment.length;
    this.inFlight.add(segment);
  }

  private change(segment: SentSegment, state: number): void {
    this.inFlight.remove(segment);
    this.account(segment.state, -segment.length);
    this.account(state, segment.length);
    segment.state = state;
  }

  private account(state: number, bytes: number): void {
    if (state === IN_FLIGHT) this.pipe += bytes;
    else if (state === LOST) this.lostBytes += bytes;
    else this.sackedBytes += bytes;
  }

  private insertAfter(previous: SentSegment | undefined, start: number, end: number, resent: boolean): SentSegment {
    const segment = this.pool.takeSegment();
    segment.start = start;
    segment.end = end;
    segment.retransmitted = resent;
    if (previous === undefined) {
      this.first = segment;
    } else {
      segment.next = previous.next;
      segment.sentAt = previous.sentAt;
      segment.order = previous.order;
      previous.next = segment;
    }
    if (previous === this.last) this.last = segment;
    this.size++;
    return segment;
  }

  private removeAfter(previous: SentSegment | undefined, segment: SentSegment): void {
    this.inFlight.remove(segment);
    this.account(segment.state, -segment.length);
    if (previous === undefined) this.first = segment.next;
    else previous.next = segment.next;
    if (this.last === segment) this.last = previous;
    if (this.lostHint === segment) this.lostHint = previous;
    this.size--;
    this.pool.giveSegment(segment);
  }
}
