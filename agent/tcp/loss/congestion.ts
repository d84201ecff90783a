import { before, distance } from "../../wire/sequence.js";
import { type Connection, OWES_WINDOW_REDUCED, USES_ECN, USES_SACK } from "../connection/connection.js";
import { LARGEST_CONGESTION_WINDOW, type Sender } from "../send/sender.js";
import { HyStart } from "./hystart.js";
import { AFTER_TIMEOUT, OPEN, type Recovery, recoveryOf } from "./recovery.js";

/** RFC 6928 section 2. */
export function initialWindow(segmentSize: number): number {
  return Math.min(10 * segmentSize, Math.max(2 * segmentSize, 14600));
}

/** The bytes thought to be in the network. */
export function pipe(connection: Connection): number {
  const bytes = connection.sender.scoreboard?.pipe ?? 0;
  const { recovery } = connection;
  return recovery === undefined ? bytes : Math.max(bytes - recovery.duplicateAcks * connection.path.segmentSize, 0);
}

export function windowAllows(connection: Connection, length: number): boolean {
  const flight = pipe(connection);
  return flight === 0 || flight + length <= connection.sender.congestionWindow;
}

/** RFC 5681 section 4.1: a window that has not been used for a timeout says nothing about the path. */
export function restartAfterIdle(connection: Connection): void {
  const { sender, core, roundTrip, path } = connection;
  const restartWindow = initialWindow(path.segmentSize);
  if (sender.congestionWindow <= restartWindow) return;
  if (distance(sender.lastSentAt, core.clock.tick) >>> 0 > roundTrip.timeout / 1000) {
    sender.congestionWindow = restartWindow;
  }
}

export function noteSent(connection: Connection, length: number): void {
  const { sender, recovery } = connection;
  const flight = pipe(connection);
  if (flight >= sender.peakFlight || !before(sender.unacknowledged, sender.peakRoundEnd)) {
    sender.peakFlight = flight;
    sender.peakRoundEnd = sender.next;
  }
  sender.lastSentAt = connection.core.clock.tick;
  if (recovery?.active) recovery.sent += length;
}

/** Slow start, then CUBIC or Reno. Only a window that is in use grows (RFC 7661 section 4.4). */
export function growWindow(connection: Connection, acknowledged: number, roundTrip: number): void {
  const { sender, core } = connection;
  const { segmentSize } = connection.path;
  const window = sender.congestionWindow;
  let growth = 0;
  if (window < sender.slowStartThreshold) {
    const limit = Math.min(sender.slowStartThreshold, 2 * sender.peakFlight) - window;
    if (limit > 0) growth = Math.min(slowStartGrowth(sender, acknowledged, roundTrip), limit);
  } else if (sender.peakFlight + 2 * segmentSize > window) {
    growth = connection.has(USES_SACK)
      ? recoveryOf(connection).cubic.increase(
          window,
          acknowledged,
          segmentSize,
          core.clock.tick,
          connection.roundTrip.smoothed,
        )
      : Math.max((segmentSize * Math.min(acknowledged, window)) / window, 1) | 0;
  }
  sender.congestionWindow = Math.min(window + growth, LARGEST_CONGESTION_WINDOW);
}

function slowStartGrowth(sender: Sender, acknowledged: number, roundTrip: number): number {
  // RFC 9406 section 4.3: later slow starts have a threshold to stop at.
  if (sender.slowStartThreshold !== LARGEST_CONGESTION_WINDOW) return acknowledged;
  sender.hyStart ??= new HyStart(sender.next);
  const growth = sender.hyStart.growthFor(sender, acknowledged, roundTrip);
  if (!sender.hyStart.finished) return growth;
  sender.hyStart = undefined;
  sender.slowStartThreshold = sender.congestionWindow;
  return 0;
}

/** The multiplicative decrease: RFC 9438 section 4.6, or RFC 5681's equation 4. */
export function lowerThreshold(connection: Connection, recovery: Recovery): void {
  const { sender } = connection;
  const flight = distance(sender.unacknowledged, sender.next);
  const threshold = connection.has(USES_SACK)
    ? recovery.cubic.reduce(sender.congestionWindow)
    : Math.min(flight, sender.congestionWindow) >> 1;
  sender.slowStartThreshold = Math.max(threshold, 2 * connection.path.segmentSize);
  sender.hyStart = undefined;
  recovery.flightAtStart = Math.max(flight, 1);
  recovery.delivered = recovery.sent = 0;
  if (connection.has(USES_ECN)) connection.flags |= OWES_WINDOW_REDUCED;
}

/** Starts an episode, or deepens one. The window comes down once for each window of data. */
export function beginEpisode(connection: Connection, recovery: Recovery, phase: number): void {
  if (recovery.phase === OPEN) lowerThreshold(connection, recovery);
  recovery.phase = phase;
  recovery.endedByTimeout = phase === AFTER_TIMEOUT;
  recovery.point = connection.sender.next;
  recovery.probeEnd = undefined;
}

/** Proportional Rate Reduction with the slow-start bound (RFC 6937 section 3). */
export function reduceProportionally(connection: Connection, recovery: Recovery, delivered: number): void {
  const { sender } = connection;
  const { segmentSize } = connection.path;
  const threshold = sender.slowStartThreshold;
  const flight = pipe(connection);
  recovery.delivered += delivered;
  const allowed =
    flight > threshold
      ? Math.ceil((recovery.delivered * threshold) / recovery.flightAtStart) - recovery.sent
      : Math.min(threshold - flight, Math.max(recovery.delivered - recovery.sent, delivered) + segmentSize);
  // The first retransmission never waits.
  const least = recovery.sent === 0 && recovery.repairing ? segmentSize : 0;
  sender.congestionWindow = Math.min(flight + Math.max(allowed, least), LARGEST_CONGESTION_WINDOW) | 0;
}
