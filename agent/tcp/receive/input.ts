import { ACK, CONGESTION_EXPERIENCED, CWR, FIN, RST, type Segment, SYN } from "../../wire/segment.js";
import { after, before, plus, within } from "../../wire/sequence.js";
import { type Connection, OWES_ECN_ECHO, USES_ECN } from "../connection/connection.js";
import { close, finish } from "../connection/lifecycle.js";
import { CLOSED, CLOSING, LAST_ACK, SYN_RECEIVED, SYN_SENT } from "../connection/state.js";
import { Drop, Event } from "../counters.js";
import { receiveInSynSent, receiveRepeatedSynAck } from "../handshake/active-open.js";
import { establish, handshakeAcknowledged } from "../handshake/establish.js";
import { followRoute } from "../send/path-mtu.js";
import { NEVER } from "../support/clock.js";
import { spend, UNUSED } from "../support/rate-limit.js";
import { adoptOptions, screenSegment } from "../tcpct/screen.js";
import { receiveAck } from "./ack.js";
import { receiveData, receiveDuplicate } from "./data.js";

/** For each connection, since a shared limit would tell an attacker which connections exist (RFC 5961 section 7). */
const CHALLENGES_PER_SECOND = 10;

/** The steps of RFC 9293 section 3.10.7, with the checks of RFC 5961 and RFC 7323. */
export function receiveSegment(connection: Connection, segment: Segment): void {
  connection.schedule();
  if (connection.state === SYN_SENT) receiveInSynSent(connection, segment);
  else if (segment.has(SYN)) receiveSyn(connection, segment);
  else if (connection.tcpct !== undefined && !screenSegment(connection, connection.tcpct, segment)) return;
  else if (segment.has(RST)) receiveReset(connection, segment);
  else if (checkSequence(connection, segment) && checkAcknowledgment(connection, segment)) accept(connection, segment);
}

function accept(connection: Connection, segment: Segment): void {
  const { receiver, deadlines } = connection;
  const { options } = segment;
  followRoute(connection, segment.link);
  deadlines.keepAlive = NEVER;
  // A probe that goes unanswered is repeated soon. After an answer, the backoff goes on.
  if (deadlines.unansweredProbes > 0 && connection.sender.scoreboard === undefined) deadlines.retransmit = NEVER;
  deadlines.unansweredProbes = 0;
  // RFC 7323 section 4.3: a delayed ACK echoes the earliest segment that it covers.
  if (options.hasTimestamps && !after(segment.sequence, receiver.acknowledged)) {
    connection.timestamps?.record(options.timestamp, connection.core.clock);
  }
  if (connection.tcpct !== undefined) adoptOptions(connection, connection.tcpct, options);
  if (connection.has(USES_ECN)) noteCongestion(connection, segment);
  if (segment.length > 0 && segment.sequence === receiver.next) connection.trial?.onPathWorked(connection);
  receiveAck(connection, segment);
  if (connection.state !== CLOSED && (segment.length > 0 || segment.has(FIN))) receiveData(connection, segment);
}

function checkSequence(connection: Connection, segment: Segment): boolean {
  const { receiver, core } = connection;
  const { sequence, end } = segment;
  const empty = end === sequence;
  if (connection.timestamps?.isOld(segment.options, core.clock)) return refuse(connection, Drop.old_timestamp, empty);
  if (empty ? before(sequence, receiver.next) : !after(end, receiver.next)) {
    if (empty) return refuse(connection, Drop.out_of_window, true);
    receiveDuplicate(connection, segment);
    return false;
  }
  // At the very edge the ACK still counts, and so it does one beyond, after the peer has probed with a byte of data.
  const edge = plus(receiver.next, receiver.window + (empty && receiver.window === 0 ? 1 : 0));
  return within(sequence, receiver.next, edge) || before(sequence, receiver.next)
    ? true
    : refuse(connection, Drop.out_of_window, empty);
}

function checkAcknowledgment(connection: Connection, segment: Segment): boolean {
  const { sender, handshake, core } = connection;
  if (!segment.has(ACK)) {
    core.drop(Drop.bad_flags);
    return false;
  }
  if (handshake === undefined) {
    // RFC 5961 section 5.2, and nothing older than the connection itself.
    const oldest = plus(sender.unacknowledged, -Math.min(sender.largestWindow, sender.bytesSent + 1));
    return within(segment.acknowledgment, oldest, sender.next) || refuse(connection, Drop.bad_acknowledgment, true);
  }
  if (handshakeAcknowledged(connection, handshake, segment)) return establish(connection, handshake, segment);
  core.drop(Drop.bad_acknowledgment);
  core.replies.reset(segment);
  return false;
}

/** Counts an unacceptable segment and answers it. The answer to one without data is limited, lest two hosts loop. */
function refuse(connection: Connection, reason: Drop, limited: boolean): false {
  connection.core.drop(reason);
  if (limited && !mayChallenge(connection)) return false;
  if (limited) connection.core.count(Event.challenge_ack);
  connection.receiver.oweAck();
  return false;
}

function mayChallenge(connection: Connection): boolean {
  const { receiver, core } = connection;
  const challenges = spend(receiver.challenges, CHALLENGES_PER_SECOND, core.clock);
  if (challenges === UNUSED) core.drop(Drop.reply_limit);
  else receiver.challenges = challenges;
  return challenges !== UNUSED;
}

/** RFC 5961 section 3.2. */
function receiveReset(connection: Connection, segment: Segment): void {
  const { receiver, core, handshake, tcpct, state } = connection;
  const { sequence } = segment;
  // A peer that has not seen our ACK of its FIN, or of its SYN's data, resets at the sequence number before those.
  const exact =
    sequence === receiver.next ||
    (receiver.finished && sequence === plus(receiver.next, -1)) ||
    (state === SYN_RECEIVED && sequence === plus(receiver.initial, 1));
  const proven = tcpct?.guarded && within(sequence, plus(receiver.next, -receiver.capacity), receiver.windowEnd);
  if (!exact && !proven) {
    if (within(sequence, receiver.next, plus(receiver.next, receiver.window)))
      refuse(connection, Drop.inexact_reset, true);
    else core.drop(Drop.out_of_window);
    return;
  }
  core.count(Event.reset_received);
  // RFC 6013 section 5.2: this is how a Responder that has let go answers a repeated FIN.
  const stateless = !segment.has(ACK) || connection.sender.queued === 0;
  if (tcpct !== undefined && stateless && (state === LAST_ACK || state === CLOSING)) {
    finish(connection, false);
    return;
  }
  handshake?.holdPlace(connection);
  close(connection, handshake?.attempt === undefined ? "reset" : "refused");
}

function receiveSyn(connection: Connection, segment: Segment): void {
  const { handshake, receiver, core } = connection;
  if (segment.has(RST)) {
    core.drop(Drop.bad_flags);
  } else if (segment.has(ACK) && receiveRepeatedSynAck(connection, segment)) {
    return;
  } else if (handshake !== undefined && segment.sequence === receiver.initial && !segment.has(ACK)) {
    // Our SYN-ACK may be lost. The data, if any, was taken or declined the first time.
    core.drop(Drop.duplicate);
    if (segment.options.hasTimestamps && !connection.timestamps?.isOld(segment.options, core.clock)) {
      connection.timestamps?.record(segment.options.timestamp, core.clock);
    }
    followRoute(connection, segment.link);
    handshake.due ||= mayChallenge(connection);
  } else {
    // The server has not had our ACK.
    if (segment.has(ACK) && segment.sequence === receiver.initial) connection.trial?.onSetback(connection);
    // RFC 5961 section 4.2.
    refuse(connection, Drop.unexpected_syn, true);
  }
}

/** RFC 3168 section 6.1.3: echo a mark until the sender says that it has slowed down. */
function noteCongestion(connection: Connection, segment: Segment): void {
  if (segment.has(CWR)) connection.flags &= ~OWES_ECN_ECHO;
  if (segment.ecn !== CONGESTION_EXPERIENCED || segment.length === 0) return;
  if (!connection.has(OWES_ECN_ECHO)) connection.receiver.oweAck();
  connection.flags |= OWES_ECN_ECHO;
}
