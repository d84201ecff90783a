import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../base/error.js";
import type { WorkerListener } from "../contract.js";
import type { Principal } from "./rehearsal.js";

/** How long to watch the real traffic first, and how many segments in that time are enough to warm the engine. */
const WATCH_MS = 250;
const BUSY_SEGMENTS = 250;

/** Whether a worker has had its warm-up. */
export class Warmth {
  private state: "cold" | "warming" | "warm" = "cold";

  constructor(private readonly principal: Principal) {}

  /** Begins the warm-up, unless it has begun. True once that is over. */
  seek(listener: WorkerListener): boolean {
    if (this.state === "cold") void this.warmUp(listener);
    return this.state === "warm";
  }

  private async warmUp(listener: WorkerListener): Promise<void> {
    const { principal } = this;
    this.state = "warming";
    try {
      const before = principal.segmentsReceived();
      await sleep(WATCH_MS, undefined, { ref: false });
      // A rehearsal would only take time from such traffic.
      if (principal.closing.aborted || principal.segmentsReceived() - before >= BUSY_SEGMENTS) return;
      const { rehearse } = await import("./rehearsal.js");
      await rehearse(listener, principal);
    } catch (error) {
      principal.log.warn({ error: messageOf(error) }, "could not warm up, so the first second is slow");
    } finally {
      this.state = "warm";
    }
  }
}
