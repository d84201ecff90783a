import { after } from "../../wire/sequence.js";
import { NEVER, sooner } from "./clock.js";

const LEVEL_BITS = 5;
const SLOTS = 1 << LEVEL_BITS;
const LEVELS = Math.ceil(32 / LEVEL_BITS);
const UNSCHEDULED = -1;

export class Timer {
  deadline: number = NEVER;
  slot: number = UNSCHEDULED;
  previous: Timer | undefined = undefined;
  next: Timer | undefined = undefined;
}

/** A timer for anything but a connection. */
export class Alarm extends Timer {
  constructor(readonly ring: () => void) {
    super();
  }
}

/**
 * A hierarchical wheel with a tick of one millisecond. A timer's level is the highest five-bit digit in which its
 * deadline differs from the wheel's time, and it moves down as that time nears. Every operation takes constant time.
 */
export class TimerWheel {
  size = 0;
  private readonly heads: (Timer | undefined)[] = new Array(LEVELS * SLOTS).fill(undefined);
  /** No timer in a slot is due before this. */
  private readonly earliest = new Int32Array(LEVELS * SLOTS);
  /** For each level, a bit for each slot that holds a timer. */
  private readonly occupied = new Int32Array(LEVELS);

  constructor(private time: number) {}

  /** Sets, moves or, with NEVER, stops a timer. */
  set(timer: Timer, deadline: number): void {
    if (timer.deadline === deadline) return;
    if (timer.slot !== UNSCHEDULED) this.unlink(timer);
    timer.deadline = deadline;
    if (deadline !== NEVER) this.link(timer);
  }

  /** Never late; early only where the slot's first timer was stopped. */
  nextDeadline(): number {
    return this.size === 0 ? NEVER : this.earliest[this.firstSlot()];
  }

  /** Removes and returns a timer that is due by `tick`; once there is none, the wheel's time is `tick`. */
  takeDue(tick: number): Timer | undefined {
    while (this.size !== 0) {
      const slot = this.firstSlot();
      const start = this.startOf(slot);
      if (after(start, tick)) break;
      this.time = start;
      if (slot < SLOTS) {
        const timer = this.heads[slot] as Timer;
        this.set(timer, NEVER);
        return timer;
      }
      this.cascade(slot);
    }
    this.time = tick;
    return undefined;
  }

  private cascade(slot: number): void {
    for (let timer = this.heads[slot]; timer !== undefined; timer = this.heads[slot]) {
      this.unlink(timer);
      this.link(timer);
    }
  }

  private firstSlot(): number {
    let level = 0;
    while (this.occupied[level] === 0) level++;
    const bits = this.occupied[level];
    return level * SLOTS + 31 - Math.clz32(bits & -bits);
  }

  private startOf(slot: number): number {
    const shift = (slot >> LEVEL_BITS) * LEVEL_BITS;
    const higherDigits = this.time & ((-1 << shift) << LEVEL_BITS);
    return higherDigits | ((slot & (SLOTS - 1)) << shift);
  }

  private link(timer: Timer): void {
    const due = after(timer.deadline, this.time) ? timer.deadline : this.time;
    const level = ((31 - Math.clz32((due ^ this.time) | 1)) / LEVEL_BITS) | 0;
    const digit = (due >>> (level * LEVEL_BITS)) & (SLOTS - 1);
    const slot = level * SLOTS + digit;
    const head = this.heads[slot];
    this.earliest[slot] = head === undefined ? timer.deadline : sooner(this.earliest[slot], timer.deadline);
    if (head !== undefined) head.previous = timer;
    timer.next = head;
    timer.slot = slot;
    this.heads[slot] = timer;
    this.occupied[level] |= 1 << digit;
    this.size++;
  }

  private unlink(timer: Timer): void {
    const { slot, previous, next } = timer;
    if (next !== undefined) next.previous = previous;
    if (previous !== undefined) previous.next = next;
    else this.heads[slot] = next;
    if (this.heads[slot] === undefined) this.occupied[slot >> LEVEL_BITS] &= ~(1 << (slot & (SLOTS - 1)));
    timer.previous = timer.next = undefined;
    timer.slot = UNSCHEDULED;
    this.size--;
  }
}
