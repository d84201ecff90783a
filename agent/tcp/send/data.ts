import { CWR, ECT_0, FIN, type Header, PSH } from "../../wire/segment.js";
import { after, distance, plus } from "../../wire/sequence.js";
import { type Connection, MAY_SEND_SHORT, NAGLE, OWES_WINDOW_REDUCED, USES_ECN } from "../connection/connection.js";
import { CLOSE_WAIT, ESTABLISHED, FIN_WAIT_1, LAST_ACK } from "../connection/state.js";
import { Event } from "../counters.js";
import { noteSent, restartAfterIdle, windowAllows } from "../loss/congestion.js";
import { type Recovery, recoveryOf } from "../loss/recovery.js";
import type { Scoreboard, SentSegment } from "../loss/scoreboard.js";
import { PROBE_SEGMENTS } from "../loss/tail-probe.js";
import { noteRetransmission } from "../loss/undo.js";
import { NEVER } from "../support/clock.js";
import { burstLength } from "./burst.js";
import { NOTHING, SENT, type SendOutcome, SINK_FULL } from "./outcome.js";
import { onProbeSent, probeExcess } from "./path-mtu.js";
import { draft, emitData, roomBehind } from "./write-segment.js";

/** Sends one segment of data or a FIN: what was lost goes first (RFC 6675 section 4, NextSeg). */
export function sendData(connection: Connection): SendOutcome {
  const { recovery } = connection;
  const { scoreboard } = connection.sender;
  if (scoreboard === undefined) return sendNew(connection, false);
  if (recovery?.probeSegments) return sendTailProbe(connection, recovery, scoreboard);
  const lost = scoreboard.firstLost();
  if (lost === undefined) return scoreboard.full ? NOTHING : sendNew(connection, false);
  const allowed = windowAllows(connection, Math.min(lost.length, connection.path.segmentSize));
  return allowed ? sendAgain(connection, scoreboard, lost) : NOTHING;
}

/** RFC 8985 section 7.3: new data if there is any, whatever the congestion window, or else the last segment. */
function sendTailProbe(connection: Connection, recovery: Recovery, scoreboard: Scoreboard): SendOutcome {
  const lost = scoreboard.firstLost();
  const fresh = lost === undefined && !scoreboard.full ? sendNew(connection, true) : NOTHING;
  if (fresh === SENT) recovery.probeSegments--;
  if (fresh !== NOTHING) return fresh;
  const segment = recovery.probeSegments === PROBE_SEGMENTS ? (lost ?? scoreboard.highestUnsacked()) : undefined;
  const outcome = segment === undefined ? NOTHING : sendAgain(connection, scoreboard, segment);
  if (outcome !== SINK_FULL) recovery.probeSegments = 0;
  if (outcome !== SENT) return outcome;
  recovery.lastProbeEnd = segment?.end;
  if (!recovery.active) recovery.probeEnd = segment?.end;
  return SENT;
}

function sendNew(connection: Connection, asProbe: boolean): SendOutcome {
  const { sender, path } = connection;
  const { unsent, next } = sender;
  if (unsent === 0 && (!sender.finished || sender.finSent)) return NOTHING;
  if (sender.scoreboard === undefined) restartAfterIdle(connection);
  // The window in a SYN starts after our own SYN, which it does not acknowledge.
  const window = distance(next, sender.windowEnd) + (connection.handshake === undefined ? 0 : 1);
  const sendable = Math.min(unsent, Math.max(window, 0));
  if (!asProbe && !windowAllows(connection, Math.min(sendable, path.segmentSize))) return NOTHING;

  const last = sender.finished && sendable === unsent && (connection.tcpct?.mayFinish(next, unsent) ?? true);
  const header = draftData(connection, next, last ? unsent : -1);
  const room = roomBehind(connection, header);
  const excess = path.search === undefined || asProbe ? 0 : probeExcess(connection, path.search, sendable);
  const segmentSize = room + excess;
  const mayBurst = sendable > room && excess === 0 && !asProbe;
  const length = mayBurst ? burstLength(connection, sendable, room) : Math.min(sendable, segmentSize);
  const fin = header.flags & FIN;
  if (length < room && fin === 0 && !worthSending(connection, length, asProbe)) return NOTHING;

  if (length === unsent && length > 0) header.flags |= PSH;
  if (length > 0 && connection.has(USES_ECN)) markCapable(connection, header);
  if (!emitData(connection, header, length, segmentSize)) return SINK_FULL;
  onNewSent(connection, header, length, segmentSize);
  if (length < room || (length > segmentSize && length % room > 0)) sender.shortEnd = sender.next;
  if (excess > 0 && path.search !== undefined) onProbeSent(connection, path.search, excess);
  return SENT;
}

/** The header carries the FIN if `beforeFin` bytes fit with it; -1 means that no FIN is near. */
function draftData(connection: Connection, sequence: number, beforeFin: number): Header {
  if (beforeFin >= 0 && beforeFin <= connection.path.mss) {
    const header = draft(connection, sequence, FIN, beforeFin > 0);
    if (beforeFin <= roomBehind(connection, header)) return header;
  }
  return draft(connection, sequence, 0, true);
}

/** Whether a short segment may go: silly-window avoidance and Nagle's algorithm (RFC 9293 section 3.8.6.2.1). */
function worthSending(connection: Connection, length: number, asProbe: boolean): boolean {
  const { sender } = connection;
  if (length === 0) return false;
  if (connection.has(MAY_SEND_SHORT)) return true;
  // RFC 9293 appendix A.3: the end of a large write does not wait for a delayed ACK of its full segments.
  const shortInFlight = after(sender.shortEnd, sender.unacknowledged) && !after(sender.shortEnd, sender.next);
  if (connection.has(NAGLE) && shortInFlight && !sender.finished && !asProbe) return false;
  return length === sender.unsent || length >= sender.largestWindow >> 1;
}

/** RFC 3168 sections 6.1.2 and 6.1.5: only new data is ECN-capable, or carries CWR. */
function markCapable(connection: Connection, header: Header): void {
  header.ecn = ECT_0;
  if (connection.has(OWES_WINDOW_REDUCED)) header.flags |= CWR;
}

function onNewSent(connection: Connection, header: Header, length: number, segmentSize: number): void {
  const { sender, deadlines, core } = connection;
  const fin = header.flags & FIN;
  if (sender.scoreboard === undefined) {
    sender.scoreboard = core.scoreboards.take(sender.next);
    deadlines.windowProbes = 0;
    if (connection.handshake === undefined) deadlines.retransmit = deadlines.giveUp = NEVER;
  }
  deadlines.tailProbe = NEVER;
  sender.next = plus(sender.next, length + fin);
  sender.bytesSent += length;
  sender.scoreboard.onSent(header.sequence, sender.next, core.clock.micros, segmentSize + fin);
  connection.flags &= ~(MAY_SEND_SHORT | (header.flags & CWR ? OWES_WINDOW_REDUCED : 0));
  noteSent(connection, length);
  if (fin === 0) return;
  if (connection.state === ESTABLISHED) connection.state = FIN_WAIT_1;
  else if (connection.state === CLOSE_WAIT) connection.state = LAST_ACK;
}

function sendAgain(connection: Connection, scoreboard: Scoreboard, segment: SentSegment): SendOutcome {
  const { sender, deadlines, core, path } = connection;
  const { start } = segment;
  const run = scoreboard.lostRun(segment, path.segmentSize + 1);
  const header = draftData(connection, start, after(plus(start, run), sender.end) ? run - 1 : -1);
  const fin = header.flags & FIN;
  // Better no SACK blocks than a segment cut in two.
  if (fin === 0 && run > roomBehind(connection, header) && connection.tcpct?.confirmed !== false) {
    header.options.sackCount = 0;
  }
  const room = Math.min(roomBehind(connection, header), distance(start, sender.end));
  const length = fin === 0 ? scoreboard.lostRun(segment, room) : run - 1;
  if (length > 0 && plus(start, length) === sender.end) header.flags |= PSH;
  if (!emitData(connection, header, length, length)) return SINK_FULL;

  const recovery = recoveryOf(connection);
  core.count(Event.retransmission);
  recovery.retransmits++;
  scoreboard.onResent(segment, length + fin, core.clock.micros);
  noteRetransmission(connection, recovery, start, length + fin);
  noteSent(connection, length + fin);
  deadlines.tailProbe = NEVER;
  if (start === sender.unacknowledged) deadlines.retransmit = NEVER;
  return SENT;
}
