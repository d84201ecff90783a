import { fold } from "../../wire/checksum.js";
import { MAX_SACK_BLOCKS } from "../../wire/options.js";
import { ACK, ECE, type Header, RST, SYN } from "../../wire/segment.js";
import { plus } from "../../wire/sequence.js";
import { addDataSum, leaveChecksum, writeHeaders } from "../../wire/write-frame.js";
import { optionsLength } from "../../wire/write-options.js";
import { type Connection, OWES_ECN_ECHO, USES_SACK } from "../connection/connection.js";
import { Event } from "../counters.js";
import type { BurstShape } from "../host.js";
import { NEVER } from "../support/clock.js";
import { guardSegment } from "../tcpct/guard.js";

const shape: BurstShape = { ipv4: true, tcpAt: 0, dataAt: 0, segmentSize: 0 };

/** Starts the header of any segment after the SYN. It changes nothing, so it may be thrown away. */
export function draft(connection: Connection, sequence: number, flags: number, withData: boolean): Header {
  const { header, clock } = connection.core;
  const { options } = header;
  const { receiver } = connection;
  header.start(sequence, receiver.next, flags | ACK | (connection.has(OWES_ECN_ECHO) ? ECE : 0));
  connection.timestamps?.stamp(options, clock);
  if (connection.tcpct !== undefined) guardSegment(connection, connection.tcpct, header, withData);
  if (receiver.reassembly !== undefined && connection.has(USES_SACK)) {
    const crowded = options.hasTimestamps && options.timestampWords === 0;
    receiver.reassembly.report(options, crowded ? MAX_SACK_BLOCKS - 1 : MAX_SACK_BLOCKS);
  }
  return header;
}

/** The data that fits behind this header. */
export function roomBehind(connection: Connection, header: Header): number {
  return Math.max(connection.path.mss - optionsLength(header.options), 1);
}

/** Builds the frame, with `length` bytes from the send queue. False if the sink has no room. */
export function emit(connection: Connection, header: Header, length: number): boolean {
  const { core } = connection;
  const { sink } = core.host;
  const frame = sink.reserve(connection.link.interfaceIndex, connection.endpoints.ports);
  if (frame < 0) return false;
  const { memory } = sink;
  const synchronizing = (header.flags & SYN) !== 0;
  if ((header.flags & (SYN | RST)) === 0) advertiseWindow(connection, header);
  const data = writeHeaders(memory, frame, connection, header, length);
  const { queue } = connection.sender;
  if (length > 0 && queue !== undefined) {
    const sum = queue.getAndSum(plus(header.sequence, synchronizing ? 1 : 0), memory.view, data, length);
    addDataSum(memory.view, frame, connection, fold(sum));
  }
  sink.commit(frame, data + length - frame);
  core.count(Event.segment_sent);
  noteAckSent(connection, header, length);
  return true;
}

/** As `emit`, for data after the SYN. More than `segmentSize` is a burst. */
export function emitData(connection: Connection, header: Header, length: number, segmentSize: number): boolean {
  const { core, sender, endpoints, link } = connection;
  const sink = core.host.burstSink;
  // Each sink has a queue of its own, so what follows a burst must take the same way, or it would overtake.
  const byBurstSink = length > segmentSize || sender.scoreboard?.hasBurst;
  if (!byBurstSink || !sink?.takes(link)) return emit(connection, header, length);
  const frame = sink.reserve();
  if (frame < 0) return false;
  advertiseWindow(connection, header);
  const data = writeHeaders(sink.memory, frame, connection, header, length);
  sender.queue?.get(header.sequence, sink.memory.bytes, data, length);
  shape.ipv4 = endpoints.ipv4;
  shape.dataAt = data - frame;
  shape.tcpAt = leaveChecksum(sink.memory.view, frame, connection, data + length) - frame;
  shape.segmentSize = segmentSize;
  if (!sink.commit(link.interfaceIndex, shape.dataAt + length, shape)) return false;
  core.count(Event.segment_sent, length > segmentSize ? Math.ceil(length / segmentSize) : 1);
  noteAckSent(connection, header, length);
  return true;
}

function advertiseWindow(connection: Connection, header: Header): void {
  const { receiver, core, path } = connection;
  header.window = receiver.advertise(core.receiveShares.allowance(connection), path.segmentSize);
}

function noteAckSent(connection: Connection, header: Header, length: number): void {
  const { receiver, tcpct } = connection;
  const { reassembly } = receiver;
  receiver.acknowledged = receiver.next;
  connection.deadlines.delayedAck = NEVER;
  if (tcpct !== undefined) tcpct.owesOptions = false;
  if (reassembly !== undefined) {
    // Data that had no room for the SACK blocks does not stand in for the ACK.
    if (length > 0 && header.options.sackCount === 0) return;
    reassembly.forgetDuplicate();
    if (reassembly.empty) receiver.reassembly = undefined;
  }
  if (receiver.acksOwed > 0) receiver.acksOwed--;
}
