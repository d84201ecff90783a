import type { Options } from "../../wire/options.js";
import { after, before, distance } from "../../wire/sequence.js";
import type { Connection } from "../connection/connection.js";
import { Event } from "../counters.js";
import { OPEN, type Recovery } from "./recovery.js";

/** Call it before the window comes down for a loss. A reduction that ECN asked for is never undone. */
export function prepareUndo(connection: Connection, recovery: Recovery): void {
  if (recovery.repairing) return;
  const { sender } = connection;
  const { undo } = recovery;
  undo.possible = recovery.phase === OPEN;
  undo.window = sender.congestionWindow;
  undo.threshold = sender.slowStartThreshold;
  undo.start = sender.unacknowledged;
  undo.unexplainedBytes = 0;
  undo.timestamp = undefined;
  undo.retransmitted = false;
}

export function noteRetransmission(connection: Connection, recovery: Recovery, start: number, length: number): void {
  const { undo } = recovery;
  if (!recovery.repairing) return;
  const first = !undo.retransmitted && start === connection.sender.unacknowledged;
  if (first) undo.timestamp = connection.timestamps?.value(connection.core.clock);
  undo.retransmitted = true;
  undo.unexplainedBytes += length;
}

/** RFC 3708 section 3: every retransmission of the episode arrived twice. */
export function undoByDuplicate(connection: Connection, recovery: Recovery, start: number, end: number): void {
  const { undo } = recovery;
  if (!undo.possible || !undo.retransmitted || before(start, undo.start) || after(end, connection.sender.next)) return;
  undo.unexplainedBytes -= distance(start, end);
  if (undo.unexplainedBytes <= 0) restore(connection, recovery);
}

/** RFC 3522 section 3.2: the first ACK after the retransmission echoes an older timestamp, so the original arrived. */
export function undoByTimestamp(connection: Connection, recovery: Recovery, options: Options): void {
  const { undo } = recovery;
  const { timestamp } = undo;
  undo.timestamp = undefined;
  if (!undo.possible || timestamp === undefined || !options.hasTimestamps) return;
  if (before(options.timestampEcho, timestamp)) restore(connection, recovery);
}

function restore(connection: Connection, recovery: Recovery): void {
  const { sender, core } = connection;
  const { undo } = recovery;
  core.count(Event.spurious_recovery);
  undo.possible = false;
  sender.congestionWindow = Math.max(sender.congestionWindow, undo.window);
  sender.slowStartThreshold = Math.max(sender.slowStartThreshold, undo.threshold);
  sender.scoreboard?.forgiveLosses(core.clock.micros);
  recovery.cubic.undo();
  recovery.phase = OPEN;
}
