import { sameBytes } from "../../wire/memory.js";
import { ABSENT, type Options, PREFIX_WORDS } from "../../wire/options.js";
import { FIN, type Segment } from "../../wire/segment.js";
import { plus, within } from "../../wire/sequence.js";
import type { Connection } from "../connection/connection.js";
import { finish } from "../connection/lifecycle.js";
import { Drop, Event } from "../counters.js";
import type { Attempt } from "../fast-open/client.js";
import { establish, receiveSynData } from "../handshake/establish.js";
import type { Handshake } from "../handshake/handshake.js";
import { setPeerMss } from "../send/path-mtu.js";
import { carriesPair, type Offer, Tcpct } from "./tcpct.js";
import { adoptUserTimeout } from "./user-timeout.js";

const MOST_EARLIER_OFFERS = 8;

/** RFC 6013 section 4.3. False discards the SYN-ACK; one without a Cookie is from a plain server, and passes. */
export function screenSynAck(connection: Connection, attempt: Attempt, synAck: Segment): boolean {
  const { options } = synAck;
  if (!answersCookie(options)) return true;
  // An answer with FIN is never sent again unless the SYN is.
  const fits = synAck.length <= connection.core.budget.receiving.freeBytes;
  const reason = objectionTo(connection, attempt.cookie, options) ?? (fits ? undefined : Drop.buffer_budget);
  if (reason === undefined) return true;
  connection.core.drop(reason);
  if (reason === Drop.tcpct_reflected) noteReflection(connection, attempt);
  return false;
}

/** Ends our handshake as a TCPCT one. False if the server knows nothing of TCPCT. */
export function enterTcpct(connection: Connection, handshake: Handshake, attempt: Attempt, synAck: Segment): boolean {
  const { core, sender, receiver } = connection;
  const { options } = synAck;
  if (!answersCookie(options)) {
    core.count(Event.tcpct_fallback);
    return false;
  }
  const tcpct = new Tcpct(true, pairOf(attempt.cookie, options), attempt.request.tcpct?.timestampBits ?? 32);
  const whole = synAck.has(FIN) && synAck.length > 0 && tcpct.guarded;
  connection.tcpct = tcpct;
  connection.opened = synAck.length > 0 ? "tcpct_accelerated" : "tcpct";
  attempt.report.cookie = tcpct.responderCookie.slice();
  choosePrefixes(connection, tcpct);
  setPeerMss(connection, options.mss);
  if (options.userTimeout !== ABSENT) adoptUserTimeout(connection.deadlines, options.userTimeout);
  if (tcpct.guarded && !whole) {
    // Section 6.3: the Responder has kept nothing, so whatever it acknowledged, our data goes again.
    synAck.acknowledgment = tcpct.optionsAt = sender.next;
    synAck.flags &= ~FIN;
    tcpct.confirmed = false;
  }
  establish(connection, handshake, synAck);
  receiveSynData(connection, synAck);
  receiver.oweAck();
  if (whole && receiver.finished) {
    receiver.acksOwed = 0;
    finish(connection, true);
  }
  return true;
}

/**
 * Section 13: each SYN-ACK replaces the Responder-Cookie, so that a forged one cannot lock the true one out.
 * False if this is no new offer.
 */
export function replaceOffer(connection: Connection, tcpct: Tcpct, synAck: Segment): boolean {
  const { receiver, sender, timestamps } = connection;
  const { options } = synAck;
  // Once data from a SYN-ACK has been delivered, there is no going back.
  if (tcpct.confirmed || receiver.bytesReceived > 0 || tcpct.earlierOffers.length >= MOST_EARLIER_OFFERS) return false;
  if (!answersCookie(options) || objectionTo(connection, tcpct.initiatorCookie, options) !== undefined) return false;
  const pair = pairOf(tcpct.initiatorCookie, options);
  if (!within(synAck.acknowledgment, tcpct.optionsAt, sender.end) || sameBytes(pair, tcpct.pair, pair.length))
    return false;
  tcpct.earlierOffers.push({ pair: tcpct.pair, sequence: receiver.initial, timestamp: timestamps?.recent ?? 0 });
  takeOffer(connection, tcpct, { pair, sequence: synAck.sequence, timestamp: options.timestamp });
  if (sender.scoreboard === undefined) receiver.oweAck();
  else sender.scoreboard.loseAll();
  return true;
}

/** The Responder answers with the pair of an earlier offer, so that one became the connection. */
export function returnToOffer(connection: Connection, tcpct: Tcpct, options: Options): boolean {
  const offer = tcpct.earlierOffers.find((earlier) => carriesPair(options, earlier.pair));
  if (offer !== undefined) takeOffer(connection, tcpct, offer);
  return offer !== undefined;
}

/** Section 4.5. True if we answer the peer's SYN, as the Responder or as plain TCP. */
export function answerSimultaneousSyn(connection: Connection, attempt: Attempt, syn: Segment): boolean {
  const { core } = connection;
  const { options } = syn;
  if (!answersCookie(options) || options.cookieLength === 0 || attempt.cookie.length === 0) {
    core.count(Event.tcpct_fallback);
    return true;
  }
  const theirs = options.cookie.slice(0, options.cookieLength);
  const cookieOrder = Buffer.compare(attempt.cookie, theirs);
  const { localPort, remotePort, localAddress, remoteAddress } = attempt.request;
  const order = localPort - remotePort || Buffer.compare(localAddress, remoteAddress) || cookieOrder;
  if (cookieOrder === 0) noteReflection(connection, attempt);
  else core.host.warn({ remote: connection.endpoints.remote }, "Both ends opened a TCPCT connection at once");
  if (options.conflicting || cookieOrder === 0 || order > 0) {
    const flaw = options.conflicting ? Drop.tcpct_bad_options : Drop.tcpct_reflected;
    core.drop(options.conflicting || cookieOrder === 0 ? flaw : Drop.tcpct_simultaneous_syn);
    return false;
  }
  const ours = new Uint8Array(theirs.length);
  core.secrets.fill(ours);
  connection.tcpct = new Tcpct(false, Uint8Array.of(...theirs, ...ours), attempt.request.tcpct?.timestampBits ?? 32);
  connection.tcpct.optionsAt = connection.sender.next;
  connection.opened = "tcpct";
  return true;
}

/** A Cookie needs timestamps (section 3), and counts for nothing beside a signature (sections 8.4 and 8.5). */
function answersCookie(options: Options): boolean {
  return options.cookieLength !== ABSENT && options.hasTimestamps && !(options.signed && options.cookieLength > 0);
}

function objectionTo(connection: Connection, ours: Uint8Array, options: Options): Drop | undefined {
  const { timestamps, openedAt } = connection;
  if (options.conflicting) return Drop.tcpct_bad_options;
  if (options.cookieLength !== ours.length) return Drop.tcpct_bad_cookie;
  if (ours.length > 0 && sameBytes(options.cookie, ours, ours.length)) return Drop.tcpct_reflected;
  const offset = timestamps?.offset ?? 0;
  const sentByUs = within(options.timestampEcho, plus(openedAt, offset), plus(connection.core.clock.tick, offset));
  return sentByUs ? undefined : Drop.old_timestamp;
}

function noteReflection(connection: Connection, attempt: Attempt): void {
  attempt.report.reflected = true;
  connection.core.host.warn({ remote: connection.endpoints.remote }, "The path reflected our TCPCT Cookie");
}

function pairOf(ours: Uint8Array, options: Options): Uint8Array {
  return Uint8Array.of(...ours, ...options.cookie.subarray(0, ours.length));
}

function takeOffer(connection: Connection, tcpct: Tcpct, offer: Offer): void {
  tcpct.pair = offer.pair;
  connection.receiver.start(offer.sequence);
  connection.sender.windowSequence = offer.sequence;
  connection.timestamps?.record(offer.timestamp, connection.core.clock);
}

/** Section 4.3: a random prefix for our timestamp, and one for the Responder's. */
function choosePrefixes(connection: Connection, tcpct: Tcpct): void {
  const { secrets, clock } = connection.core;
  const prefix = new Int32Array(PREFIX_WORDS);
  secrets.fill(prefix);
  tcpct.ownTimestamp.set(prefix, connection.timestamps?.value(clock) ?? 0);
  secrets.fill(tcpct.peerTimestamp.prefix);
}
