import { FIN, type Segment } from "../../wire/segment.js";
import { after, distance, earlier, plus } from "../../wire/sequence.js";
import { type Connection, LOST_DATA, ON_READABLE, RELEASED, USES_SACK } from "../connection/connection.js";
import { abort, finish } from "../connection/lifecycle.js";
import { CLOSE_WAIT, CLOSING, ESTABLISHED, FIN_WAIT_1, FIN_WAIT_2 } from "../connection/state.js";
import { Drop, Event } from "../counters.js";
import { noteTraffic } from "../fairness/places.js";
import { acknowledgeDisorder, acknowledgeInOrder } from "./delayed-ack.js";
import { Reassembly } from "./reassembly.js";

/** The data and FIN of an acceptable segment (RFC 9293 section 3.10.7.4, seventh and eighth steps). */
export function receiveData(connection: Connection, segment: Segment): void {
  const { receiver, core } = connection;
  if (receiver.finished) {
    core.drop(Drop.out_of_window);
    return;
  }
  trim(connection, segment);
  if (segment.length === 0 && !segment.has(FIN)) return;
  // RFC 9293 section 3.6.1: a reset shows that data was lost. It waits until it can no longer destroy our answer.
  if (segment.length > 0 && connection.state === FIN_WAIT_2 && connection.has(RELEASED)) abort(connection, "aborted");
  else if (segment.sequence === receiver.next) receiveInOrder(connection, segment);
  else receiveOutOfOrder(connection, segment);
}

/** A segment of which nothing is new: our ACK was lost, or the peer was too quick to repeat it. */
export function receiveDuplicate(connection: Connection, segment: Segment): void {
  connection.core.drop(Drop.duplicate);
  reportDuplicate(connection, segment.sequence, segment.end);
  acknowledgeDisorder(connection);
}

function reassemblyOf(connection: Connection): Reassembly {
  connection.receiver.reassembly ??= new Reassembly();
  return connection.receiver.reassembly;
}

function reportDuplicate(connection: Connection, start: number, end: number): void {
  if (connection.has(USES_SACK)) reassemblyOf(connection).noteDuplicate(start, end);
}

/** Cuts off what was received before, and what lies beyond the window or a known FIN. */
function trim(connection: Connection, segment: Segment): void {
  const { receiver } = connection;
  const old = distance(segment.sequence, receiver.next);
  if (old > 0) {
    reportDuplicate(connection, segment.sequence, receiver.next);
    receiver.oweAck();
    segment.sequence = receiver.next;
    segment.payload += old;
    segment.length -= old;
  }
  const room = distance(segment.sequence, receiver.reassembly?.fin ?? plus(receiver.next, receiver.window));
  if (segment.length <= room) return;
  connection.core.drop(Drop.out_of_window);
  receiver.oweAck();
  segment.length = Math.max(room, 0);
  segment.flags &= ~FIN;
}

function receiveInOrder(connection: Connection, segment: Segment): void {
  const { receiver } = connection;
  const { reassembly } = receiver;
  if (!store(connection, segment)) return;
  let end = plus(segment.sequence, segment.length);
  const fin = segment.has(FIN) ? end : reassembly?.fin;
  if (reassembly?.holdsData) {
    end = reassembly.fill(segment.sequence, end);
    if (fin !== undefined) end = earlier(end, fin);
    acknowledgeDisorder(connection);
  } else {
    acknowledgeInOrder(connection, segment.length);
  }
  const length = distance(receiver.next, end);
  receiver.next = end;
  receiver.readable += length;
  receiver.bytesReceived += length;
  noteTraffic(connection, length);
  if (!connection.has(RELEASED)) connection.notify(ON_READABLE);
  else if (length > 0) loseUnread(connection);
  if (end === fin) receiveFin(connection);
}

/** Nobody is left to read, which the peer must learn from a reset (RFC 2525 section 2.17). */
export function loseUnread(connection: Connection): void {
  connection.flags |= LOST_DATA;
  connection.receiver.consume(connection.core.budget, connection.receiver.readable);
}

function receiveOutOfOrder(connection: Connection, segment: Segment): void {
  const { core } = connection;
  const start = segment.sequence;
  const end = plus(start, segment.length);
  const reassembly = reassemblyOf(connection);
  acknowledgeDisorder(connection);
  if (after(end, start)) {
    const admitted = reassembly.hasRoomFor(start, end) && mayKeepBeyondGap(connection, end);
    const stored = admitted && store(connection, segment);
    if (core.budget.tight) core.gapSweeper.start();
    if (!admitted) core.drop(Drop.out_of_order_limit);
    if (!stored) return;
    core.count(Event.out_of_order);
    reassembly.add(start, end);
  }
  if (segment.has(FIN)) reassembly.fin = end;
}

/** While the budget is tight, a ration is only for bytes that can be read. */
function mayKeepBeyondGap(connection: Connection, end: number): boolean {
  const { budget, receiveShares } = connection.core;
  return !budget.tight || (receiveShares.hasShare(connection) && isWithinAllowance(connection, end));
}

function isWithinAllowance(connection: Connection, end: number): boolean {
  return distance(connection.receiver.firstUnread, end) <= connection.core.receiveShares.allowance(connection);
}

function store(connection: Connection, segment: Segment): boolean {
  const { receiver, core } = connection;
  const { sequence, length } = segment;
  if (length === 0) return true;
  const { receiving } = core.budget;
  const queue = receiver.queue ?? receiving.takeQueue(receiver.next);
  const chunks = queue.chunksNeeded(sequence, length);
  if (chunks > receiving.unreservedChunks && !claimRoom(connection, segment, chunks)) {
    core.drop(Drop.buffer_budget);
    if (receiver.queue === undefined) receiving.returnQueue(queue);
    return false;
  }
  receiver.queue = queue;
  queue.put(sequence, segment.memory.view, segment.payload, length);
  return true;
}

/** A window that was offered earlier may exceed the allowance, and gives no right to the reserve or to others' memory. */
function claimRoom(connection: Connection, { sequence, length }: Segment, chunks: number): boolean {
  const entitled = connection.receiver.readable === 0 || isWithinAllowance(connection, plus(sequence, length));
  return entitled && connection.core.receiveShares.makeRoom(connection, chunks);
}

function receiveFin(connection: Connection): void {
  const { receiver } = connection;
  receiver.next = plus(receiver.next, 1);
  receiver.finished = true;
  receiver.reassembly = undefined;
  if (receiver.readable === 0) receiver.dropQueue(connection.core.budget);
  receiver.oweAck();
  if (connection.state === ESTABLISHED) connection.state = CLOSE_WAIT;
  else if (connection.state === FIN_WAIT_1) connection.state = CLOSING;
  else if (connection.state === FIN_WAIT_2) finish(connection, true);
}
