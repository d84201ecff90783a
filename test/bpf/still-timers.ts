import { beforeEach, vi } from "vitest";
import { type Host, waitFor } from "../support/index.js";

/**
 * For parts of the agent that run in the test's own process. Their timers fire only when the test says so, and then
 * inside `host`, so that they never meet the machine's own network.
 */
export function stillTimers(host: () => Host) {
  const toFake = ["Timeout", "Interval", "Immediate"].flatMap((kind) => [`set${kind}`, `clear${kind}`]);
  beforeEach(() => {
    vi.useFakeTimers({ toFake: toFake as never });
    return () => void vi.useRealTimers();
  });
  const pass = (ms: number) => void host().inside(() => vi.advanceTimersByTime(ms));
  /** Lets so little time pass that only work which is already asked for gets done. */
  const until = <Value>(what: string, probe: () => Value) =>
    waitFor(what, () => {
      pass(2);
      return probe();
    });
  return { pass, until };
}
