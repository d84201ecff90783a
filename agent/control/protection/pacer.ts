import { now } from "../../base/clock.js";
import { threadCpuMs } from "../../linux/clock.js";

/** However often it is asked for, the work takes at most one part in this many of the time, by default. */
const SHARE = 10;
/** What a burst of requests may spend before that applies. */
const BURST_MS = 50;

/** Runs work soon after it is asked for, without letting a busy host keep the agent at it. */
export class Pacer {
  private timer: NodeJS.Timeout | undefined;
  /** When the time that was spent will have been earned back. */
  private repaidAt = 0;
  private ranAt = -Infinity;

  constructor(
    private readonly work: () => void,
    /** The shortest time between two runs. */
    private readonly restMs = 0,
    private readonly share: number = SHARE,
  ) {}

  ask(): void {
    if (this.timer) return;
    const wait = Math.max(this.repaidAt - BURST_MS * this.share, this.ranAt + this.restMs) - now();
    if (wait > 0) this.timer = setTimeout(() => this.run(), wait).unref();
    else this.run();
  }

  /** Runs it now, if it is waiting. */
  flush(): void {
    if (this.timer) this.run();
  }

  cancel(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  private run(): void {
    this.cancel();
    this.ranAt = now();
    // Not by the clock: a flood takes the core away, and the agent would then be slowest when it is needed most.
    const before = threadCpuMs();
    this.work();
    this.repaidAt = Math.max(this.repaidAt, this.ranAt) + (threadCpuMs() - before) * this.share;
  }
}
