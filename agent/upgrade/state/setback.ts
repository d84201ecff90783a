import { messageOf } from "../../base/error.js";
import { Silence } from "./channel.js";
import { Cancelled } from "./gate.js";

/** One worker's failure makes the others fail too. Each of these can be the result of one before it. */
const CAUSES = ["fault", "unanswering", "gone", "cancelled"] as const;

/** Why a worker did not give up its state. Plain data, since an error loses its class between threads. */
export interface Setback {
  readonly cause: (typeof CAUSES)[number];
  readonly message: string;
}

export function setbackFrom(error: unknown): Setback {
  const cause = error instanceof Silence ? error.why : error instanceof Cancelled ? "cancelled" : "fault";
  return { cause, message: messageOf(error) };
}

/** Takes each worker's outcome, and returns only if none had a setback. */
export function throwRootCause(outcomes: readonly (Setback | undefined)[]): void {
  for (const cause of CAUSES) {
    const setback = outcomes.find((outcome) => outcome?.cause === cause);
    if (setback === undefined) continue;
    throw cause === "gone" || cause === "unanswering" ? new Silence(cause) : new Error(setback.message);
  }
}
