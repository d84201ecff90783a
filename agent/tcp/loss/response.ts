import type { Options } from "../../wire/options.js";
import { ECE, FIN, type Segment } from "../../wire/segment.js";
import { after, before, distance } from "../../wire/sequence.js";
import { type Connection, USES_ECN, USES_SACK } from "../connection/connection.js";
import { Event } from "../counters.js";
import { suspectBlackHole } from "../send/path-mtu.js";
import { NEVER } from "../support/clock.js";
import { beginEpisode, growWindow, pipe, reduceProportionally } from "./congestion.js";
import { onDuplicateAck, onNewAck } from "./new-reno.js";
import { ageReorderWindow, detectLosses, widenReorderWindow } from "./rack.js";
import { AFTER_TIMEOUT, FAST_RECOVERY, OPEN, REDUCING, type Recovery, recoveryOf } from "./recovery.js";
import type { Delivery, Scoreboard } from "./scoreboard.js";
import { judgeTailProbe } from "./tail-probe.js";
import { prepareUndo, undoByDuplicate, undoByTimestamp } from "./undo.js";

// How the sender answers an ACK or a timeout: the steps that join loss detection to congestion control.

/** RFC 2883 section 5: the first block lies below the ACK, or inside the second. */
export function reportsDuplicate(options: Options, acknowledgment: number): boolean {
  const edges = options.sackEdges;
  if (options.sackCount === 0 || !before(edges[0], edges[1])) return false;
  if (!after(edges[1], acknowledgment)) return true;
  return options.sackCount > 1 && !before(edges[0], edges[2]) && !after(edges[1], edges[3]);
}

/** RFC 5681 section 2. Call it before the segment updates the Sender. */
export function isDuplicateAck(connection: Connection, segment: Segment): boolean {
  const { sender } = connection;
  if (segment.acknowledgment !== sender.unacknowledged || segment.length > 0 || segment.has(FIN)) return false;
  return segment.window << sender.windowShift === sender.window;
}

export function onDuplicateReport(connection: Connection, recovery: Recovery, options: Options): void {
  const end = options.sackEdges[1];
  // A needless probe shows a lost or late ACK, not reordering.
  if (end === recovery.lastProbeEnd) judgeTailProbe(connection, recovery, true);
  else if (recovery.retransmits > 0) widenReorderWindow(connection, recovery);
  undoByDuplicate(connection, recovery, options.sackEdges[0], end);
}

/** Follows the scoreboard's update. `acknowledged` is how far SND.UNA moved. */
export function respondToAck(
  connection: Connection,
  scoreboard: Scoreboard,
  segment: Segment,
  delivery: Delivery,
  acknowledged: number,
  duplicate: boolean,
): void {
  const echoesCongestion = segment.has(ECE) && connection.has(USES_ECN);
  const usesSack = connection.has(USES_SACK);
  const doubtful = echoesCongestion || scoreboard.sackedBytes > 0 || (duplicate && !usesSack);
  if (connection.recovery === undefined && !doubtful) {
    growWindow(connection, acknowledged, delivery.roundTrip);
    return;
  }
  const recovery = recoveryOf(connection);
  const wasReducing = recovery.phase === REDUCING || recovery.phase === FAST_RECOVERY;
  let delivered = delivery.bytes;
  if (delivered > 0) recovery.probes = recovery.probeSegments = 0;
  if (delivery.reordered) recovery.reorderingSeen = true;
  if (acknowledged > 0) onProgress(connection, recovery, segment.options);
  judgeTailProbe(connection, recovery, duplicate && segment.options.sackCount === 0);

  if (usesSack) {
    if (detectLosses(connection, recovery, scoreboard)) beginFastRecovery(connection, recovery);
  } else if (acknowledged > 0) {
    delivered = onNewAck(connection, recovery, scoreboard, acknowledged);
  } else if (duplicate) {
    delivered = connection.path.segmentSize;
    if (onDuplicateAck(connection, recovery, scoreboard)) beginFastRecovery(connection, recovery);
  }
  if (echoesCongestion) onCongestionEcho(connection, recovery);

  if (recovery.phase === OPEN) {
    if (!wasReducing && acknowledged > 0) growWindow(connection, acknowledged, delivery.roundTrip);
  } else if (recovery.phase === AFTER_TIMEOUT) {
    growWindow(connection, delivery.bytes, delivery.roundTrip);
  } else {
    reduceProportionally(connection, recovery, delivered);
    if (!usesSack && scoreboard.lostBytes > 0) allowOneSegment(connection);
  }
}

export function onReorderTimeout(connection: Connection, recovery: Recovery): void {
  const { scoreboard } = connection.sender;
  recovery.reorderDeadline = NEVER;
  if (scoreboard === undefined || !detectLosses(connection, recovery, scoreboard)) return;
  beginFastRecovery(connection, recovery);
  if (recovery.phase === FAST_RECOVERY) reduceProportionally(connection, recovery, 0);
}

/** RFC 6298 section 5 and RFC 5681 section 3.1. */
export function onRetransmissionTimeout(connection: Connection, scoreboard: Scoreboard): void {
  const { sender, core } = connection;
  const recovery = recoveryOf(connection);
  core.count(Event.retransmission_timeout);
  connection.roundTrip.backoff++;
  recovery.timeouts++;
  prepareUndo(connection, recovery);
  beginEpisode(connection, recovery, AFTER_TIMEOUT);
  recovery.cubic.forgetPlateau();
  recovery.duplicateAcks = 0;
  recovery.reorderDeadline = NEVER;
  recovery.probeSegments = 0;
  scoreboard.loseAll();
  if (scoreboard.first !== undefined) suspectBlackHole(connection, scoreboard.first, recovery.timeouts);
  sender.congestionWindow = connection.path.segmentSize;
  if (recovery.timeouts > 1 || recovery.probes > 0) core.host.stalled(connection);
}

function onProgress(connection: Connection, recovery: Recovery, options: Options): void {
  const { sender } = connection;
  recovery.timeouts = 0;
  undoByTimestamp(connection, recovery, options);
  if (!recovery.active) {
    // Keeps the point within half a circle of SND.UNA however long the connection runs.
    if (distance(recovery.point, sender.unacknowledged) > 0) recovery.point = (sender.unacknowledged - 1) | 0;
    return;
  }
  if (before(sender.unacknowledged, recovery.point)) return;
  if (recovery.phase !== AFTER_TIMEOUT) sender.congestionWindow = sender.slowStartThreshold;
  if (recovery.repairing) ageReorderWindow(recovery);
  recovery.phase = OPEN;
}

function beginFastRecovery(connection: Connection, recovery: Recovery): void {
  if (recovery.repairing) return;
  connection.core.count(Event.fast_recovery);
  prepareUndo(connection, recovery);
  beginEpisode(connection, recovery, FAST_RECOVERY);
  recovery.delivered = recovery.sent = 0;
}

/** RFC 3168 section 6.1.2: at most once for each window of data. */
function onCongestionEcho(connection: Connection, recovery: Recovery): void {
  recovery.undo.possible = false;
  if (recovery.active || !after(connection.sender.unacknowledged, recovery.point)) return;
  connection.core.count(Event.ecn_reduction);
  beginEpisode(connection, recovery, REDUCING);
}

/** NewReno resends the next hole at once, whatever the pipe. */
function allowOneSegment(connection: Connection): void {
  const { sender, path } = connection;
  sender.congestionWindow = Math.max(sender.congestionWindow, pipe(connection) + path.segmentSize);
}
