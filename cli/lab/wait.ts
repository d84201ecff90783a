import { setTimeout as sleep } from "node:timers/promises";

type Truthy<Value> = Exclude<Value, false | 0 | "" | null | undefined>;

/** Polls until `probe` gives something truthy, and returns that. `what` completes "waiting for ...". */
export async function waitFor<Value>(
  what: string,
  probe: () => Value | Promise<Value>,
  timeoutMs = 20_000,
): Promise<Truthy<Value>> {
  const deadline = performance.now() + timeoutMs;
  for (let pause = 1; ; pause = Math.min(pause * 2, 50)) {
    const value = await probe();
    if (value) return value as Truthy<Value>;
    if (performance.now() > deadline) throw new Error(`Gave up after ${timeoutMs} ms of waiting for ${what}.`);
    await sleep(pause);
  }
}
