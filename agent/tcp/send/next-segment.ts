import { RST } from "../../wire/segment.js";
import { earlier, plus } from "../../wire/sequence.js";
import { type Connection, LOST_DATA, OWES_PROBE, OWES_RESET, USES_SACK } from "../connection/connection.js";
import { abort } from "../connection/lifecycle.js";
import { CLOSED, SYN_SENT } from "../connection/state.js";
import { Event } from "../counters.js";
import { sendSyn } from "../handshake/send-syn.js";
import { answerTransaction } from "../tcpct/transaction.js";
import { sendData } from "./data.js";
import { NOTHING, SENT, type SendOutcome, SINK_FULL } from "./outcome.js";
import { draft, emit } from "./write-segment.js";

/** Sends the most urgent segment that the connection has. */
export function sendNext(connection: Connection): SendOutcome {
  const { handshake, receiver } = connection;
  if (connection.has(LOST_DATA) && hasSaidAll(connection)) abort(connection, "aborted");
  if (connection.state === CLOSED) return sendLastWord(connection);
  if (handshake !== undefined) {
    if (handshake.transaction !== undefined) return answerTransaction(connection, handshake.transaction);
    if (handshake.due) return sendSyn(connection, handshake);
    if (connection.state === SYN_SENT) return NOTHING;
  }
  // One ACK can ride on data, but a peer without SACK counts only bare ones as duplicates (RFC 5681 section 2).
  const mayRide = receiver.reassembly === undefined || connection.has(USES_SACK) ? 1 : 0;
  if (receiver.acksOwed > mayRide) return sendAck(connection);
  const outcome = handshake === undefined || handshake.sendsEarly ? sendData(connection) : NOTHING;
  if (outcome !== NOTHING) return outcome;
  if (receiver.acksOwed > 0) return sendAck(connection);
  return connection.has(OWES_PROBE) ? sendProbe(connection) : NOTHING;
}

/** A reset can no longer destroy our answer; or the peer takes no more of one that will have no end. */
function hasSaidAll({ sender }: Connection): boolean {
  return sender.finished ? sender.finAcknowledged : sender.queued === 0 || sender.window === 0;
}

/** SND.NXT, unless the peer has shrunk its window to exclude that. */
function acceptableSequence(connection: Connection): number {
  const { sender } = connection;
  if (connection.handshake !== undefined || sender.scoreboard === undefined) return sender.next;
  return earlier(sender.next, sender.windowEnd);
}

function sendAck(connection: Connection): SendOutcome {
  return emit(connection, draft(connection, acceptableSequence(connection), 0, false), 0) ? SENT : SINK_FULL;
}

/** An old sequence number draws an ACK, with the window in it (RFC 9293 sections 3.8.4 and 3.8.6.1). */
function sendProbe(connection: Connection): SendOutcome {
  if (!emit(connection, draft(connection, plus(connection.sender.unacknowledged, -1), 0, false), 0)) return SINK_FULL;
  connection.flags &= ~OWES_PROBE;
  return SENT;
}

function sendLastWord(connection: Connection): SendOutcome {
  if (!connection.has(OWES_RESET)) return connection.receiver.acksOwed > 0 ? sendAck(connection) : NOTHING;
  if (!emit(connection, draft(connection, connection.sender.next, RST, false), 0)) return SINK_FULL;
  connection.core.count(Event.reset_sent);
  connection.flags &= ~OWES_RESET;
  return SENT;
}
