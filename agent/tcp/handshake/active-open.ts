import { endpointsOf } from "../../wire/endpoints.js";
import { ACK, CWR, ECE, RST, type Segment, SYN } from "../../wire/segment.js";
import { plus } from "../../wire/sequence.js";
import { Connection, USES_ECN } from "../connection/connection.js";
import { close, makeRoomForFlow } from "../connection/lifecycle.js";
import { SYN_RECEIVED, SYN_SENT } from "../connection/state.js";
import { Timestamps } from "../connection/timestamps.js";
import type { Core } from "../core.js";
import { Drop, Event } from "../counters.js";
import type { Attempt } from "../fast-open/client.js";
import { setLinkMtu, setPeerMss } from "../send/path-mtu.js";
import type { StreamHandler } from "../stream/stream.js";
import { answerSimultaneousSyn, enterTcpct, replaceOffer, screenSynAck } from "../tcpct/initiator.js";
import { chooseInitialSequence } from "./admission.js";
import { establish, handshakeAcknowledged, receiveSynData } from "./establish.js";
import { Handshake } from "./handshake.js";
import { negotiate } from "./negotiate.js";

/** The OPEN call (RFC 9293 section 3.10.1). It may take over from our own TIME-WAIT (RFC 6013 section 5.1). */
export function initiate(core: Core, attempt: Attempt, handler: StreamHandler): Connection {
  const { remoteAddress, remotePort, localAddress, localPort, mtu } = attempt.request;
  const endpoints = endpointsOf(remoteAddress, remotePort, localAddress, localPort);
  const entry = core.flows.find(endpoints);
  const previous = entry instanceof Connection ? undefined : entry;
  const id = previous?.endpoints ?? core.flows.identify(endpoints);
  const connection = new Connection(core, id, undefined, chooseInitialSequence(core, id, previous));
  connection.state = SYN_SENT;
  connection.handler = handler;
  connection.handshake = new Handshake();
  connection.handshake.attempt = attempt;
  // The new timestamps must exceed the old even within one tick (RFC 6013 section 4.1).
  const offset = previous?.timestamps?.offset;
  connection.timestamps = new Timestamps(offset === undefined ? core.secrets.timestampOffset(id) : plus(offset, 1));
  setPeerMss(connection, 0);
  setLinkMtu(connection, Math.min(mtu, core.mtu));
  if (previous !== undefined) {
    core.timeWait.handOver(previous);
  } else if (entry !== undefined || !makeRoomForFlow(core)) {
    close(connection, "aborted");
    return connection;
  }
  core.count(Event.connection_initiated);
  core.publish(connection);
  attempt.prepare(connection);
  connection.schedule();
  return connection;
}

/** RFC 9293 section 3.10.7.3. */
export function receiveInSynSent(connection: Connection, segment: Segment): void {
  const { core, handshake } = connection;
  const attempt = handshake?.attempt;
  if (handshake === undefined || attempt === undefined) return;
  if (segment.has(ACK) && !handshakeAcknowledged(connection, handshake, segment)) {
    core.drop(Drop.bad_acknowledgment);
    core.replies.reset(segment);
  } else if (segment.has(RST) && segment.has(ACK)) {
    core.count(Event.reset_received);
    // It may be a firewall's answer to the option or the data, so a bare SYN gets its chance.
    if (attempt.retryAfterRefusal("reset")) handshake.due = true;
    else close(connection, "refused");
  } else if (segment.has(RST) || !segment.has(SYN)) {
    core.drop(Drop.bad_flags);
  } else if (segment.has(ACK)) {
    receiveSynAck(connection, handshake, attempt, segment);
  } else {
    receiveSimultaneousSyn(connection, handshake, attempt, segment);
  }
}

/** A SYN-ACK after SYN-SENT: the other half of a simultaneous open, or a stateless Responder's second answer. */
export function receiveRepeatedSynAck(connection: Connection, synAck: Segment): boolean {
  const { handshake, tcpct, receiver } = connection;
  if (tcpct !== undefined) return replaceOffer(connection, tcpct, synAck);
  if (handshake?.attempt === undefined || synAck.sequence !== receiver.initial) return false;
  if (!handshakeAcknowledged(connection, handshake, synAck)) return false;
  handshake.attempt.onSynAck(connection, synAck, connection.core.clock.microsSince(handshake.sentAt));
  establish(connection, handshake, synAck);
  receiver.oweAck();
  receiveSynData(connection, synAck);
  return true;
}

function receiveSynAck(connection: Connection, handshake: Handshake, attempt: Attempt, synAck: Segment): void {
  const { core } = connection;
  const wantsTcpct = attempt.report.sent === "tcpct";
  if (wantsTcpct && !screenSynAck(connection, attempt, synAck)) return;
  attempt.onSynAck(connection, synAck, core.clock.microsSince(handshake.sentAt));
  negotiate(connection, synAck, connection.timestamps?.offset ?? 0);
  if (attempt.request.ecn && !wantsTcpct && (synAck.flags & (ECE | CWR)) === ECE) connection.flags |= USES_ECN;
  if (wantsTcpct && enterTcpct(connection, handshake, attempt, synAck)) return;
  establish(connection, handshake, synAck);
  connection.receiver.oweAck();
  receiveSynData(connection, synAck);
}

/** RFC 9293 section 3.5. We hold no key to check a cookie with, so any data in this SYN is left to be sent again. */
function receiveSimultaneousSyn(connection: Connection, handshake: Handshake, attempt: Attempt, syn: Segment): void {
  if (attempt.report.sent === "tcpct" && !answerSimultaneousSyn(connection, attempt, syn)) return;
  negotiate(connection, syn, connection.timestamps?.offset ?? 0);
  connection.state = SYN_RECEIVED;
  handshake.due = true;
}
