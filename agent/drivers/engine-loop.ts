import { now } from "../base/clock.js";

/** The part of the engine that is polled. */
export interface Polled {
  advance(now: number): void;
  dispatch(): void;
  transmit(): boolean;
  nextDeadline(): number;
}

const settled = Promise.resolve();
const RETRY_MS = 1;
/** setTimeout takes anything longer for 1 ms. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/**
 * Gives an engine its turns on Node's event loop. A turn is `begin`, any number of `Engine.receive` calls, then
 * `finish`. Nothing here keeps the process alive or runs while the engine has no deadline.
 */
export class EngineLoop {
  stopped = false;
  private flushQueued = false;
  private timer: NodeJS.Timeout | undefined;
  private timerDeadline = Number.POSITIVE_INFINITY;

  constructor(
    private readonly engine: Polled,
    /** Sends what is in the sink. Returns false if the link is backed up, so that it must be tried again soon. */
    private readonly send: () => boolean,
  ) {}

  begin(): void {
    this.engine.advance(now());
  }

  finish(): void {
    this.engine.dispatch();
    this.wake();
  }

  /**
   * Transmits in a microtask. Those run after the ticks on which Node's streams do their work, so an ACK, the
   * answer and the FIN can share a segment.
   */
  wake(): void {
    if (this.flushQueued) return;
    this.flushQueued = true;
    settled.then(this.flush);
  }

  /** Transmits now. */
  readonly flush = (): void => {
    if (this.stopped) return;
    this.flushQueued = true;
    this.begin();
    this.engine.dispatch();
    this.flushQueued = false;
    const more = this.engine.transmit();
    const sent = this.send();
    if (more && sent) setImmediate(this.flush);
    const deadline = this.engine.nextDeadline();
    this.arm(sent ? deadline : Math.min(deadline, now() + RETRY_MS));
  };

  /** Sends all that the link takes without waiting, then stops. */
  drain(): void {
    this.engine.dispatch();
    for (let more = true; more; ) {
      more = this.engine.transmit();
      if (!this.send()) break;
    }
    this.stop();
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }

  /** A deadline that moved later leaves the timer alone: one early wake-up is cheaper than a reset in each turn. */
  private arm(deadline: number): void {
    if (deadline >= this.timerDeadline) return;
    clearTimeout(this.timer);
    this.timerDeadline = deadline;
    this.timer = setTimeout(this.onTimer, Math.min(Math.max(Math.ceil(deadline - now()), 1), LONGEST_TIMER_MS)).unref();
  }

  private readonly onTimer = (): void => {
    this.timerDeadline = Number.POSITIVE_INFINITY;
    this.flush();
  };
}
