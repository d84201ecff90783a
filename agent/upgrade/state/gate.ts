import { PATIENCE_SECONDS } from "./channel.js";

// The gate is one word: a count of arrivals, and these flags.
const COMMITTED = 1 << 29;
const CANCELLED = 1 << 30;

/** Another worker failed, or did not come in time. */
export class Cancelled extends Error {
  constructor() {
    super("the old agent's workers did not all get ready");
  }
}

/** Keeps the old agent's workers in step while their threads stand still. Either all give up their state, or none. */
export class Gate {
  private readonly word: Int32Array;
  private expected = 0;

  constructor(
    memory: SharedArrayBuffer,
    private readonly workers: number,
  ) {
    this.word = new Int32Array(memory);
  }

  static createMemory(): SharedArrayBuffer {
    return new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT);
  }

  /** Waits until every worker has come this far. */
  meet(): void {
    this.expected += this.workers;
    Atomics.add(this.word, 0, 1);
    Atomics.notify(this.word, 0);
    this.waitFor((word) => word >= this.expected, 3000 * PATIENCE_SECONDS);
  }

  /** One worker decides, after the last meeting, and the others wait for it. */
  awaitCommit(): void {
    this.waitFor((word) => (word & COMMITTED) !== 0, Number.POSITIVE_INFINITY);
  }

  commit(): void {
    this.raise(COMMITTED);
  }

  cancel(): void {
    this.raise(CANCELLED);
  }

  private raise(flag: number): void {
    Atomics.or(this.word, 0, flag);
    Atomics.notify(this.word, 0);
  }

  private waitFor(reached: (word: number) => boolean, patienceMs: number): void {
    for (let word = Atomics.load(this.word, 0); ; word = Atomics.load(this.word, 0)) {
      if (word & CANCELLED) throw new Cancelled();
      if (reached(word)) return;
      // Once the last worker has come, the decision may be under way, and nobody may leave.
      if (Atomics.wait(this.word, 0, word, patienceMs) !== "timed-out") continue;
      Atomics.compareExchange(this.word, 0, word, word | CANCELLED);
    }
  }
}
