import { FIN, type Header, type Segment } from "../../wire/segment.js";
import { distance, plus } from "../../wire/sequence.js";
import { ABANDONED, type Connection, ON_ACCEPT } from "../connection/connection.js";
import { close } from "../connection/lifecycle.js";
import { SYN_RECEIVED } from "../connection/state.js";
import type { Core } from "../core.js";
import { Drop, Event } from "../counters.js";
import { isOneSafeRequest } from "../fast-open/safe-http.js";
import { createConnection, NO_RESULT, occupyPlace, report } from "../handshake/admission.js";
import { receiveSynData } from "../handshake/establish.js";
import { Handshake } from "../handshake/handshake.js";
import { negotiate } from "../handshake/negotiate.js";
import { draftSynAck } from "../handshake/send-syn.js";
import type { EngineTcpct } from "../host.js";
import type { Listener } from "../listener.js";
import { NOTHING, SENT, type SendOutcome, SINK_FULL } from "../send/outcome.js";
import { emit, roomBehind } from "../send/write-segment.js";
import { sooner } from "../support/clock.js";
import type { VerdictView } from "../verdict.js";

// Accelerated open at the Responder (RFC 6013 section 6.2). The service sees a short-lived stream that is in no table:
// the start of its answer goes into the SYN-ACK, and then everything is forgotten.

/** Well inside the Initiator's first timeout. */
const ANSWER_WAIT_MS = 200;
/** An answer's end often follows its last byte at once, and saves the Initiator a connection. */
const END_WAIT_MS = 5;

export interface Transaction {
  /** These two are XDP's, since the cookie covers the timestamp. */
  readonly cookie: Uint8Array;
  readonly timestamp: number;
  readonly dataLimit: number;
}

export function beginTransaction(core: Core, syn: Segment, verdict: VerdictView): void {
  const { options } = syn;
  const listener = core.listeners[verdict.listener];
  const settings = listener?.settings.tcpct;
  if (listener === undefined || settings === undefined) {
    core.drop(Drop.no_listener);
    return;
  }
  if (options.cookieLength <= 0 || !options.hasTimestamps || options.conflicting) {
    core.drop(Drop.tcpct_bad_options);
    return;
  }
  const cookie = verdict.cookie(options.cookieLength);
  const transaction = { cookie, timestamp: verdict.timestamp, dataLimit: settings.synAckDataLimit };
  const connection = createConnection(core, core.flows.identify(syn.endpoints), listener, verdict.initialSequence);
  negotiate(connection, syn, 0);
  if (!takePlaces(core, listener, settings, syn)) {
    decline(connection, transaction, syn);
    report(core, listener, syn, "handshake", NO_RESULT);
    return;
  }
  report(core, listener, syn, "accelerated_open", NO_RESULT);
  connection.state = SYN_RECEIVED;
  connection.opened = "tcpct_accelerated";
  occupyPlace(connection, listener);
  connection.handshake = new Handshake();
  connection.handshake.due = false;
  connection.handshake.transaction = transaction;
  connection.deadlines.retransmit = core.clock.afterMillis(ANSWER_WAIT_MS);
  core.flowless.add(connection);
  connection.notify(ON_ACCEPT);
  connection.schedule();
  receiveSynData(connection, syn);
}

/** Sends the SYN-ACK once the answer is whole, fills it, or is late. */
export function answerTransaction(connection: Connection, transaction: Transaction): SendOutcome {
  const { sender, deadlines, core } = connection;
  const header = draftAnswer(connection, transaction, core.header);
  const room = Math.min(transaction.dataLimit, roomBehind(connection, header), sender.window);
  const written = connection.has(ABANDONED) ? 0 : distance(sender.next, sender.end);
  if (!sender.finished && written <= room && !connection.handshake?.due) {
    if (written > 0) deadlines.retransmit = sooner(deadlines.retransmit, core.clock.afterMillis(END_WAIT_MS));
    return NOTHING;
  }
  const whole = sender.finished && written <= room && written > 0;
  const length = whole ? written : rememberStart(connection, transaction, Math.min(written, room));
  if (whole) header.flags |= FIN;
  if (length === 0) header.acknowledgment = plus(connection.receiver.initial, 1);
  if (!emit(connection, header, length)) return SINK_FULL;
  core.count(length > 0 ? Event.tcpct_transaction : Event.tcpct_transaction_declined);
  connection.receiver.acksOwed = 0;
  close(connection, whole ? "closed" : "aborted");
  return SENT;
}

/** Returns how much of an unfinished answer may go: all that was asked, or none. */
function rememberStart({ core, sender, endpoints }: Connection, { timestamp }: Transaction, length: number): number {
  if (length === 0) return 0;
  const bytes = new Uint8Array(length);
  sender.queue?.get(sender.next, bytes, 0, length);
  return core.partialAnswers.remember(endpoints, timestamp, bytes) ? length : 0;
}

function takePlaces(core: Core, listener: Listener, settings: EngineTcpct, syn: Segment): boolean {
  const { synData, maxConnections } = listener.settings;
  if (syn.length === 0 || settings.synAckDataLimit === 0) return false;
  if (syn.length > core.budget.receiving.freeBytes) return false;
  if (synData === "safe-http" && !isOneSafeRequest(syn.memory.bytes, syn.payload, syn.length)) return false;
  if (!listener.transactions.take(settings.maxTransactions)) return false;
  if (listener.connections.take(maxConnections)) return true;
  listener.transactions.add(-1);
  return false;
}

/** The SYN-ACK that XDP would have sent. */
function decline(connection: Connection, transaction: Transaction, syn: Segment): void {
  const { core } = connection;
  core.count(Event.tcpct_transaction_declined);
  const header = core.replies.add(syn, 0, 0, 0);
  if (header !== undefined) draftAnswer(connection, transaction, header);
}

function draftAnswer(connection: Connection, transaction: Transaction, header: Header): Header {
  draftSynAck(connection, header);
  header.options.timestamp = transaction.timestamp;
  header.options.setCookie(transaction.cookie);
  return header;
}
