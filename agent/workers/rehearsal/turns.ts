import { availableParallelism } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { now } from "../../base/clock.js";
import type { WorkerListener } from "../contract.js";
import type { Worker } from "../worker.js";

/** A worker and its compiler keep two busy, and real traffic keeps the rest. */
const CORES_PER_WORKER = 4;
/** An upgrade waits for all of this, so a worker whose turn comes later stays cold. */
const LAST_TURN_MS = 6000;
const POLL_MS = 50;

/** Warms the workers a few at a time. One that leaves the list is being closed. */
export async function warmInTurn(workers: readonly Worker[], listener: WorkerListener): Promise<void> {
  // For where many agents start that will serve little, as in tests.
  if (process.env.TFOCTL_WARM_UP === "0") return;
  const waiting = [...workers];
  const deadline = now() + LAST_TURN_MS;
  const takeTurns = async (): Promise<void> => {
    for (let worker = waiting.shift(); worker && now() < deadline; worker = waiting.shift()) {
      while (workers.includes(worker) && !(await worker.warmUp(listener))) await sleep(POLL_MS);
    }
  };
  // A thread that fails is reported by its own means.
  await Promise.allSettled(Array.from({ length: Math.ceil(availableParallelism() / CORES_PER_WORKER) }, takeTurns));
}
