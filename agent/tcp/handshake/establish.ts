import { FIN, type Segment, SYN } from "../../wire/segment.js";
import { distance, plus, within } from "../../wire/sequence.js";
import { offerRoom } from "../buffers/back-pressure.js";
import {
  type Connection,
  HOLDS_CONNECTION_GAUGE,
  ON_ACCEPT,
  ON_ESTABLISHED,
  WANTS_ROOM,
  WAS_ESTABLISHED,
} from "../connection/connection.js";
import { ESTABLISHED, FIN_WAIT_1 } from "../connection/state.js";
import { FastOpenPause } from "../fast-open/pause.js";
import { receiveData } from "../receive/data.js";
import { type Clock, NEVER } from "../support/clock.js";
import { occupyPlace, takePlace } from "./admission.js";
import type { Handshake } from "./handshake.js";

/** Whether the ACK covers our SYN and nothing that was not sent. */
export function handshakeAcknowledged(connection: Connection, handshake: Handshake, segment: Segment): boolean {
  const { sender } = connection;
  const highest = plus(sender.next, handshake.attempt?.report.synDataBytes ?? 0);
  return handshake.transmissions > 0 && within(segment.acknowledgment, plus(sender.initial, 1), highest);
}

/** Ends the handshake, in either role. False if the listener has no place for the connection yet. */
export function establish(connection: Connection, handshake: Handshake, segment: Segment): boolean {
  const { listener, core, sender, deadlines } = connection;
  if (listener !== undefined && !connection.has(HOLDS_CONNECTION_GAUGE)) {
    if (!takePlace(core, listener, segment)) return false;
    occupyPlace(connection, listener);
  }
  const echoed = connection.timestamps?.roundTripOf(segment.options, core.clock) ?? 0;
  const firstLost = wasFirstLost(handshake, echoed, core.clock);
  if (listener !== undefined && handshake.holdsPending) {
    listener.pause ??= new FastOpenPause(core, listener);
    listener.pause.observe(firstLost, handshake.sourceBucket);
  }
  handshake.release(connection);
  connection.handshake = undefined;
  connection.state = sender.finSent ? FIN_WAIT_1 : ESTABLISHED;
  connection.flags |= WAS_ESTABLISHED;
  deadlines.retransmit = deadlines.giveUp = NEVER;
  acknowledgeSyn(connection, handshake, segment);
  measurePath(connection, handshake, echoed);
  if (firstLost) respondToLoss(connection, handshake, segment);
  if (handshake.awaitsAccept) connection.notify(ON_ACCEPT);
  else if (connection.handler !== undefined) connection.notify(ON_ESTABLISHED);
  if (connection.has(WANTS_ROOM)) offerRoom(connection);
  return true;
}

/** Takes the data, and any FIN, that came with a SYN or SYN-ACK. */
export function receiveSynData(connection: Connection, syn: Segment): void {
  if (syn.length === 0 && !syn.has(FIN)) return;
  syn.flags &= ~SYN;
  syn.sequence = plus(syn.sequence, 1);
  receiveData(connection, syn);
}

/** The data in our own SYN is on no scoreboard: what the server did not take simply counts as unsent. */
function acknowledgeSyn(connection: Connection, handshake: Handshake, segment: Segment): void {
  const { sender } = connection;
  if (handshake.attempt !== undefined) {
    sender.bytesSent = distance(sender.next, segment.acknowledgment);
    sender.next = segment.acknowledgment;
  }
  sender.acknowledge(connection.core.budget, plus(sender.initial, 1 + (handshake.attempt ? sender.bytesSent : 0)));
}

/** A slow path or a doubled SYN also causes a repeat, but then the answer echoes our first timestamp (RFC 3522). */
function wasFirstLost(handshake: Handshake, echoedMicros: number, clock: Clock): boolean {
  if (handshake.transmissions === 1) return false;
  return echoedMicros === 0 || echoedMicros < 1000 * distance(handshake.firstSentAtTick, clock.tick);
}

function measurePath(connection: Connection, handshake: Handshake, echoedMicros: number): void {
  const { roundTrip, core } = connection;
  if (handshake.transmissions === 1) roundTrip.sample(core.clock.microsSince(handshake.sentAt));
  else if (echoedMicros > 0) roundTrip.sample(echoedMicros);
  else if (handshake.timeouts > 0) roundTrip.assumeSlowPath();
}

function respondToLoss(connection: Connection, handshake: Handshake, segment: Segment): void {
  const { sender } = connection;
  // A client that missed the first SYN-ACK has thrown away the data behind it.
  const earlyDataLost = sender.scoreboard !== undefined && segment.acknowledgment === sender.unacknowledged;
  if (earlyDataLost) sender.scoreboard?.loseAll();
  // RFC 6928 section 2 forgives one lost SYN, but not a lost window (RFC 7413 section 7.2).
  if (earlyDataLost || handshake.timeouts > 1) sender.congestionWindow = connection.path.segmentSize;
}
