import { before } from "../../wire/sequence.js";
import type { Connection } from "../connection/connection.js";
import { checkProbeLost } from "../send/path-mtu.js";
import { NEVER } from "../support/clock.js";
import type { Recovery } from "./recovery.js";
import type { Scoreboard } from "./scoreboard.js";

const DUPLICATE_THRESHOLD = 3;
const REORDER_PERSIST = 16;

/**
 * RACK (RFC 8985 section 6.2, step 5): a segment is lost once a later one has arrived and its own time is up.
 * Retransmissions are judged like any other segment. True if a loss that signals congestion was found.
 */
export function detectLosses(connection: Connection, recovery: Recovery, scoreboard: Scoreboard): boolean {
  const { clock } = connection.core;
  const allowance = scoreboard.deliveredRoundTrip + reorderWindow(connection, recovery, scoreboard);
  let congested = false;
  recovery.reorderDeadline = NEVER;
  for (let oldest = scoreboard.inFlight.oldest; oldest !== undefined; oldest = scoreboard.inFlight.oldest) {
    if (!before(oldest.order, scoreboard.deliveredOrder)) break;
    const remaining = allowance - clock.microsSince(oldest.sentAt);
    if (remaining > 0) {
      recovery.reorderDeadline = clock.afterMicros(remaining);
      break;
    }
    scoreboard.markLost(oldest);
    if (!checkProbeLost(connection, oldest)) congested = true;
  }
  return congested;
}

/** Step 4: a D-SACK widens the window, once in a round trip. */
export function widenReorderWindow(connection: Connection, recovery: Recovery): void {
  const { sender } = connection;
  if (recovery.duplicateRoundEnd !== undefined && before(sender.unacknowledged, recovery.duplicateRoundEnd)) return;
  recovery.duplicateRoundEnd = sender.next;
  recovery.reorderingSeen = true;
  recovery.reorderSteps++;
  recovery.reorderPersist = REORDER_PERSIST;
}

export function ageReorderWindow(recovery: Recovery): void {
  if (recovery.reorderPersist > 0 && --recovery.reorderPersist === 0) recovery.reorderSteps = 1;
}

function reorderWindow(connection: Connection, recovery: Recovery, scoreboard: Scoreboard): number {
  const { roundTrip, path } = connection;
  const convinced = recovery.repairing || scoreboard.sackedBytes > (DUPLICATE_THRESHOLD - 1) * path.segmentSize;
  if (convinced && !recovery.reorderingSeen) return 0;
  return Math.min(recovery.reorderSteps * (roundTrip.minimum >> 2), roundTrip.smoothed) | 0;
}
