import { now } from "../base/clock.js";
import type { Steps } from "../base/steps.js";
import { threadCpuMs } from "./clock.js";

/** However often it is asked for, the work takes at most one part in this many of the time, by default. */
const SHARE = 10;
/** What a burst of requests may spend before that applies. */
const BURST_MS = 50;
/** The first engine shares this thread. */
const LONGEST_STRETCH_MS = 2;

/** Runs work soon after it is asked for, without letting a busy host keep the agent at it. */
export class Pacer {
  private timer: NodeJS.Timeout | undefined;
  private paused: { steps: Steps<void>; resumption: NodeJS.Immediate } | undefined;
  private running = false;
  private askedMeanwhile = false;
  /** Those who wait for the run that is under way, and for the next. */
  private waiting: { current: (() => void)[]; next: (() => void)[] } = { current: [], next: [] };
  /** When the time that was spent will have been earned back. */
  private repaidAt = 0;
  private ranAt = -Infinity;

  constructor(
    /** Work that comes in steps gives way to the event loop between them. */
    private readonly work: () => Steps<void> | undefined,
    /** The shortest time between two runs. */
    private readonly restMs = 0,
    private readonly share: number = SHARE,
  ) {}

  ask(): void {
    this.askedMeanwhile = this.running;
    if (this.timer || this.running) return;
    const wait = Math.max(this.repaidAt - BURST_MS * this.share, this.ranAt + this.restMs) - now();
    if (wait > 0) this.timer = setTimeout(() => this.run(), wait).unref();
    else this.run();
  }

  /** Resolves once what has been asked for so far is done or cancelled, which it does not hasten. */
  done(): Promise<void> {
    return new Promise((resolve) => {
      if (this.timer || this.askedMeanwhile) this.waiting.next.push(resolve);
      else if (this.running) this.waiting.current.push(resolve);
      else resolve();
    });
  }

  cancel(): void {
    clearTimeout(this.timer);
    clearImmediate(this.paused?.resumption);
    this.paused?.steps.return();
    this.timer = this.paused = undefined;
    this.running = this.askedMeanwhile = false;
    for (const resolve of [...this.waiting.current.splice(0), ...this.waiting.next.splice(0)]) resolve();
  }

  private run(): void {
    this.timer = undefined;
    this.ranAt = now();
    this.running = true;
    this.waiting = { current: this.waiting.next, next: [] };
    this.advance(undefined);
  }

  private advance(begun: Steps<void> | undefined): void {
    this.paused = undefined;
    // Not by the clock: a flood takes the core away, and the agent would then be slowest when it is needed most.
    const before = threadCpuMs();
    const steps = begun ?? this.work();
    while (steps && !this.paused && !steps.next().done) {
      if (threadCpuMs() - before < LONGEST_STRETCH_MS) continue;
      this.paused = { steps, resumption: setImmediate(() => this.advance(steps)) };
    }
    this.repaidAt = Math.max(this.repaidAt, this.ranAt) + (threadCpuMs() - before) * this.share;
    if (this.paused) return;
    this.running = false;
    for (const resolve of this.waiting.current.splice(0)) resolve();
    if (this.askedMeanwhile) this.ask();
  }
}
