import { after, before } from "../../wire/sequence.js";
import { type Connection, USES_SACK } from "../connection/connection.js";
import { Event } from "../counters.js";
import { NEVER, sooner } from "../support/clock.js";
import { lowerThreshold } from "./congestion.js";
import { AFTER_TIMEOUT, type Recovery, recoveryOf } from "./recovery.js";
import type { Scoreboard } from "./scoreboard.js";

// Tail loss probes (RFC 8985 section 7). Unlike the RFC, we also probe in fast recovery and behind SACKed data, as QUIC
// does: otherwise a lost retransmission or ACK at the end of a flight costs a whole timeout.

const WORST_DELAYED_ACK_MICROS = 200_000;
/** Covers the scheduling of both hosts, which outweighs a very short round trip. */
const SLACK_MICROS = 1000;
/** Of new data. If only an ACK was lost, a lone segment would be in order, and wait for the peer's delayed ACK. */
export const PROBE_SEGMENTS = 2;

/** Section 7.2. Call it once the retransmission deadline is set. */
export function tailProbeDeadline(connection: Connection, scoreboard: Scoreboard): number {
  const { recovery, roundTrip, path, core } = connection;
  if (!connection.has(USES_SACK) || roundTrip.smoothed === 0) return NEVER;
  if (recovery !== undefined) {
    if (recovery.probes > 0 || recovery.phase === AFTER_TIMEOUT || recovery.reorderDeadline !== NEVER) return NEVER;
  }
  const mayBeDelayed = scoreboard.pipe <= path.segmentSize && scoreboard.sackedBytes === 0 && !recovery?.repairing;
  const timeout = 2 * roundTrip.smoothed + (mayBeDelayed ? WORST_DELAYED_ACK_MICROS : SLACK_MICROS);
  return sooner(core.clock.afterMicros(timeout), connection.deadlines.retransmit);
}

export function onTailProbeTimeout(connection: Connection): void {
  const recovery = recoveryOf(connection);
  connection.core.count(Event.tail_loss_probe);
  recovery.probeSegments = PROBE_SEGMENTS;
  recovery.probes++;
  connection.deadlines.retransmit = NEVER;
}

/** Section 7.4: a probe that repaired a loss owes the reduction that a recovery would have made. */
export function judgeTailProbe(connection: Connection, recovery: Recovery, arrivedTwice: boolean): void {
  const { sender } = connection;
  if (recovery.probeEnd === undefined || before(sender.unacknowledged, recovery.probeEnd)) return;
  if (!arrivedTwice) {
    if (!after(sender.unacknowledged, recovery.probeEnd)) return;
    lowerThreshold(connection, recovery);
    recovery.undo.possible = false;
    sender.congestionWindow = Math.min(sender.congestionWindow, sender.slowStartThreshold);
  }
  recovery.probeEnd = undefined;
}
