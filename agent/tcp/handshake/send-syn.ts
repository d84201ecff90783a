import { OUR_WINDOW_SCALE, STATELESS_WINDOW } from "../../abi/verdict.js";
import { ACK, ECE, type Header, SYN } from "../../wire/segment.js";
import { type Connection, USES_ECN, USES_SACK, USES_SCALING } from "../connection/connection.js";
import { SYN_SENT } from "../connection/state.js";
import { Event } from "../counters.js";
import { SENT, type SendOutcome, SINK_FULL } from "../send/outcome.js";
import { ownMss } from "../send/path-mtu.js";
import { emit } from "../send/write-segment.js";
import type { Handshake } from "./handshake.js";

/** RFC 6298 section 2.1. */
const FIRST_TIMEOUT_MS = 1000;
const LONGEST_TIMEOUT_MS = 60_000;
/** Five retransmissions of a SYN-ACK, and six of a SYN, as in Linux. */
const ACCEPT_TIMEOUT_MS = 63_000;
const CONNECT_TIMEOUT_MS = 127_000;

/** Sends the SYN or the SYN-ACK, for the first time or again. */
export function sendSyn(connection: Connection, handshake: Handshake): SendOutcome {
  const { core, deadlines } = connection;
  const { attempt } = handshake;
  const opening = connection.state === SYN_SENT;
  const header = opening ? startSyn(connection) : draftSynAck(connection, core.header);
  const length =
    opening && attempt !== undefined ? attempt.completeSyn(connection, header, handshake.transmissions) : 0;
  if (!opening) addCookies(connection, handshake, header);
  if (!emit(connection, header, length)) return SINK_FULL;

  if (opening) attempt?.onSynSent(length);
  if (handshake.transmissions++ > 0) core.count(Event.syn_retransmitted);
  else handshake.firstSentAtTick = core.clock.tick;
  handshake.due = false;
  handshake.sentAt = core.clock.micros;
  // RFC 7413 section 4.2.2: a repeated SYN-ACK goes bare, in case the option is what the path dropped.
  handshake.fastOpenCookie = undefined;
  deadlines.retransmit ||= core.clock.afterMillis(
    Math.min(FIRST_TIMEOUT_MS * 2 ** handshake.timeouts, LONGEST_TIMEOUT_MS),
  );
  deadlines.giveUp ||= core.clock.afterMillis(
    attempt === undefined ? ACCEPT_TIMEOUT_MS : (attempt.request.connectTimeoutMs ?? CONNECT_TIMEOUT_MS),
  );
  return SENT;
}

export function onHandshakeTimeout(connection: Connection, handshake: Handshake): void {
  handshake.due = true;
  if (handshake.transaction !== undefined) return;
  handshake.timeouts++;
  // The path is congested or the source forged, and a client without the SYN-ACK would throw the data away.
  handshake.sendsEarly = false;
  if (connection.state !== SYN_SENT) return;
  handshake.attempt?.retreatFromFastOpen(connection, "timed_out");
  connection.core.host.stalled(connection);
}

/** Answers with just those options that the SYN offered. */
export function draftSynAck(connection: Connection, header: Header): Header {
  const { clock } = connection.core;
  const { options } = header;
  header.start(connection.sender.initial, connection.receiver.next, SYN | ACK | (connection.has(USES_ECN) ? ECE : 0));
  header.window = Math.min(connection.receiver.window, STATELESS_WINDOW);
  options.mss = ownMss(connection);
  options.sackPermitted = connection.has(USES_SACK);
  if (connection.has(USES_SCALING)) options.windowScale = OUR_WINDOW_SCALE;
  connection.timestamps?.stamp(options, clock);
  return header;
}

function startSyn(connection: Connection): Header {
  const { header, clock } = connection.core;
  const { options } = header;
  header.start(connection.sender.initial, 0, SYN);
  header.window = STATELESS_WINDOW;
  options.mss = ownMss(connection);
  options.sackPermitted = true;
  options.windowScale = OUR_WINDOW_SCALE;
  connection.timestamps?.stamp(options, clock);
  return header;
}

function addCookies(connection: Connection, handshake: Handshake, header: Header): void {
  const { options } = header;
  const { tcpct } = connection;
  const cookie = handshake.fastOpenCookie;
  if (tcpct !== undefined) {
    options.setCookie(tcpct.responderCookie);
  } else if (cookie !== undefined) {
    options.setFastOpen(cookie, handshake.experimentalForm);
  }
}
