import { noObjects } from "../../base/objects.js";
import type { Core } from "../core.js";
import { NEVER } from "../support/clock.js";
import { Alarm } from "../support/timer-wheel.js";

const SWEEP_INTERVAL_MS = 10_000;
/** A 16th of a pool stays for good, so that light traffic needs neither new objects nor a timer. */
const KEPT_SHARE_BITS = 4;

/** Something that grows with the load. */
export interface Shrinkable {
  readonly oversized: boolean;
  /** Lets go of what it does not need. False if that is nothing. */
  shrink(): boolean;
}

/** Objects that wait to be used again. Beyond `most`, what is returned goes to the garbage collector. */
export class Spares<Item> implements Shrinkable {
  private readonly items: Item[] = noObjects();
  /** The fewest that it has had since it last shrank. */
  private unneeded = 0;

  constructor(private readonly most: number) {}

  get oversized(): boolean {
    return this.items.length > this.most >> KEPT_SHARE_BITS;
  }

  take(): Item | undefined {
    const item = this.items.pop();
    if (this.items.length < this.unneeded) this.unneeded = this.items.length;
    return item;
  }

  give(item: Item): void {
    if (this.items.length < this.most) this.items.push(item);
  }

  shrink(): boolean {
    const { items } = this;
    const surplus = Math.min(this.unneeded, items.length - (this.most >> KEPT_SHARE_BITS));
    if (surplus > 0) items.length -= surplus;
    this.unneeded = items.length;
    return surplus > 0;
  }
}

/** Keeps a burst's memory from staying once the burst is over. */
export class SpareSweeper {
  private readonly alarm = new Alarm(() => this.sweep());

  constructor(
    private readonly core: Core,
    private readonly parts: readonly Shrinkable[],
  ) {}

  /** Call it after each turn. */
  watch(): void {
    if (this.alarm.deadline !== NEVER || !this.parts.some(isOversized)) return;
    this.core.wheel.set(this.alarm, this.core.clock.afterMillis(SWEEP_INTERVAL_MS));
  }

  private sweep(): void {
    const shrunk = this.parts.filter((part) => part.shrink());
    if (shrunk.length > 0) this.core.host.shrank?.();
    this.watch();
  }
}

const isOversized = (part: Shrinkable): boolean => part.oversized;
