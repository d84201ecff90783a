import { after, distance } from "../../wire/sequence.js";
import type { Connection } from "../connection/connection.js";
import { checkProbeLost } from "../send/path-mtu.js";
import { AFTER_TIMEOUT, FAST_RECOVERY, type Recovery } from "./recovery.js";
import type { Scoreboard } from "./scoreboard.js";

const DUPLICATE_THRESHOLD = 3;

// Loss detection for peers without SACK (RFC 6582 section 3.2). Instead of inflating the window, each duplicate ACK
// takes a segment out of the pipe, which also gives Limited Transmit (RFC 3042).

/** True if fast recovery should begin. */
export function onDuplicateAck(connection: Connection, recovery: Recovery, scoreboard: Scoreboard): boolean {
  const { sender, path } = connection;
  // After a timeout, duplicates may only echo needless retransmissions (section 4).
  if (recovery.phase === AFTER_TIMEOUT) return false;
  const outstanding = Math.max(
    distance(sender.unacknowledged, sender.next) / path.segmentSize,
    scoreboard.inFlight.size,
  );
  if (recovery.duplicateAcks < Math.max(outstanding, DUPLICATE_THRESHOLD)) recovery.duplicateAcks++;
  if (recovery.repairing || recovery.duplicateAcks !== DUPLICATE_THRESHOLD) return false;
  const echoOfTimeout = recovery.endedByTimeout && !after(sender.unacknowledged, recovery.point);
  return !echoOfTimeout && loseFirst(connection, scoreboard);
}

/** Returns how many of the acknowledged bytes no duplicate ACK had already reported. */
export function onNewAck(connection: Connection, recovery: Recovery, scoreboard: Scoreboard, bytes: number): number {
  const { segmentSize } = connection.path;
  if (recovery.phase !== FAST_RECOVERY) {
    recovery.duplicateAcks = 0;
    return bytes;
  }
  // A partial ACK: the next hole is lost too.
  const reported = Math.min(Math.ceil(bytes / segmentSize) - 1, recovery.duplicateAcks) | 0;
  recovery.duplicateAcks -= reported;
  loseFirst(connection, scoreboard);
  return bytes - reported * segmentSize;
}

function loseFirst(connection: Connection, scoreboard: Scoreboard): boolean {
  const { first } = scoreboard;
  if (first === undefined) return false;
  scoreboard.markLost(first);
  return !checkProbeLost(connection, first);
}
