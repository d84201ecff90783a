import { messageOf } from "../base/error.js";
import type { Log } from "../base/log.js";
import { Serial } from "../base/serial.js";
import { formatAddress } from "../wire/address.js";
import type { Plan, ServedListener } from "../workers/contract.js";
import { fingerprint } from "./keys/derive.js";
import { KERNEL_KEY_SYSCTL, syncKernelKey } from "./keys/kernel-key.js";
import { type KeyState, keysAt, rotateNow } from "./keys/schedule.js";
import { bindListeners, planOf } from "./plan.js";
import type { Setup } from "./setup.js";

/** Timers run on the monotonic clock, so a step of the wall clock is seen only by looking. */
export const RECHECK_MS = 10_000;

export interface Published {
  readonly setup: Setup;
  readonly keys: KeyState;
  readonly plan: Plan;
}

/** The part of the pool that is published to. */
interface Pool {
  addresses(): Uint8Array[];
  apply(plan: Plan): Promise<void>;
}

/** Keeps the pool and the kernel's key in step with the setup, the clock and the interface's addresses. */
export class Publisher {
  rotations = 0;
  private readonly changes = new Serial();
  private timer: NodeJS.Timeout | undefined;
  private accepting = true;
  private stopped = false;

  private constructor(
    private readonly pool: Pool,
    private readonly log: Log,
    public current: Published,
  ) {}

  static async start(pool: Pool, setup: Setup, log: Log, inherited?: KeyState): Promise<Publisher> {
    const keys = keysAt(setup.keys, Date.now(), inherited);
    const publisher = new Publisher(pool, log, { setup, keys, plan: planOf([], keys) });
    await publisher.publish(setup, keys);
    publisher.schedule(keys.until);
    return publisher;
  }

  replace(setup: Setup): Promise<void> {
    return this.change(() => this.publish(setup, keysAt(setup.keys, Date.now(), this.current.keys)));
  }

  rotate(): Promise<void> {
    return this.change(() => this.publish(this.current.setup, rotateNow(this.current.keys, Date.now())));
  }

  /** Withdraws the engine's listeners. Kernel listeners keep their protection to the end. */
  stopAccepting(): Promise<void> {
    this.accepting = false;
    return this.change(() => this.publish(this.current.setup, this.current.keys));
  }

  /** Catches up with whatever has changed by itself. After a failure, what was published stays until the next try. */
  refresh(): Promise<void> {
    return this.change(async () => {
      const { setup, keys, plan } = this.current;
      const dueKeys = keysAt(setup.keys, Date.now(), keys);
      if (dueKeys !== keys || summarize(this.bind(setup)) !== summarize(plan.listeners)) {
        await this.publish(setup, dueKeys);
      } else if (syncKernelKey(plan)) {
        this.log.warn({ sysctl: KERNEL_KEY_SYSCTL }, "something else changed the kernel's key; it was put back");
      }
    }).catch((error) => this.log.error({ error: messageOf(error) }, "could not update keys or addresses"));
  }

  /** Nothing is published until `work` has ended. */
  hold<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.changes.run(work);
  }

  /** Resolves once no change is under way. */
  stop(): Promise<void> {
    this.stopped = true;
    return this.changes.run(async () => clearTimeout(this.timer));
  }

  private change(task: () => Promise<void>): Promise<void> {
    return this.changes.run(async () => {
      if (this.stopped) return;
      try {
        await task();
        this.schedule(this.current.keys.until);
      } catch (error) {
        // Keys that are overdue because they would not apply must not be tried in a tight loop.
        this.schedule(Math.max(this.current.keys.until, Date.now() + 1000));
        throw error;
      }
    });
  }

  private schedule(due: number): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.refresh(), Math.max(1, Math.min(due - Date.now(), RECHECK_MS))).unref();
  }

  private bind(setup: Setup): ServedListener[] {
    const listeners = bindListeners(setup.listeners, this.pool.addresses());
    return listeners.filter((listener) => this.accepting || listener.mode === "kernel");
  }

  private async publish(setup: Setup, keys: KeyState): Promise<void> {
    const plan = planOf(this.bind(setup), keys);
    // The kernel goes first, so that it knows every cookie that XDP issues for it.
    const undo = syncKernelKey(plan);
    try {
      await this.pool.apply(plan);
    } catch (error) {
      undo?.();
      throw error;
    }
    if (undo) this.log.info({ sysctl: KERNEL_KEY_SYSCTL }, "gave the kernel the Fast Open keys");
    const before = this.current.plan;
    this.current = { setup, keys, plan };
    this.announce(before, plan);
  }

  private announce(before: Plan, after: Plan): void {
    if (Buffer.compare(before.keys[0], after.keys[0]) !== 0) {
      this.rotations++;
      this.log.info({ fingerprint: fingerprint(after.keys[0]) }, "a new key issues cookies");
    }
    const gone = new Map(before.listeners.map((listener) => [listener.name, summarize([listener])]));
    for (const listener of after.listeners) {
      const unchanged = gone.get(listener.name) === summarize([listener]);
      gone.delete(listener.name);
      if (unchanged) continue;
      const fields = { listener: listener.name, mode: listener.mode };
      if (listener.addresses.length === 0 && !listener.wildcard)
        this.log.warn(fields, "the interface has no address for this listener yet");
      else this.log.info({ ...fields, addresses: listener.addresses.map(formatAddress).join(",") }, "listening");
    }
    for (const listener of gone.keys()) this.log.info({ listener }, "no longer accepting");
  }
}

function summarize(listeners: readonly ServedListener[]): string {
  return listeners.map(({ mode, addresses }) => [mode, ...addresses.map(formatAddress).sort()]).join(";");
}
