import { FastOpenResult } from "../../abi/counters.js";
import { type Segment, SYN } from "../../wire/segment.js";
import { after, plus } from "../../wire/sequence.js";
import { Connection, HOLDS_CONNECTION_GAUGE, ON_ACCEPT, WAS_ESTABLISHED } from "../connection/connection.js";
import { makeRoomForFlow } from "../connection/lifecycle.js";
import { ESTABLISHED } from "../connection/state.js";
import type { TimeWait } from "../connection/time-wait.js";
import { Timestamps } from "../connection/timestamps.js";
import type { Core } from "../core.js";
import { Drop, EngineDrop } from "../counters.js";
import type { FlowId } from "../flow-table.js";
import type { HandshakeEvent } from "../host.js";
import type { Listener } from "../listener.js";
import { followRoute } from "../send/path-mtu.js";
import type { VerdictView } from "../verdict.js";

// The steps that every way of opening a connection on a listener shares.

export const NO_RESULT = -1;
/** A client repeats a lost segment after this long, with the same echo, so the time may be its timer's (RFC 6298 section 3). */
const DOUBTFUL_ROUND_TRIP_MS = 1000;

/** The verdict's listener, if it still exists and the flow table has room. */
export function admit(
  core: Core,
  segment: Segment,
  verdict: VerdictView,
  previous: TimeWait | undefined,
): Listener | undefined {
  const listener = core.listeners[verdict.listener];
  if (listener === undefined) {
    core.drop(Drop.no_listener);
    return undefined;
  }
  if (previous !== undefined || makeRoomForFlow(core)) return listener;
  const { endpoints } = segment;
  if (!segment.has(SYN) && core.arbiter.displace(core.places.inFlowTable, { listener, endpoints })) return listener;
  turnAway(core, listener, segment, Drop.flow_limit);
  return undefined;
}

/** Takes a place for a client that has proven its address, or counts the refusal. Its retransmission may find one. */
export function takePlace(core: Core, listener: Listener, segment: Segment): boolean {
  const refusal = core.connectionLimit.take(listener, segment.endpoints);
  if (refusal !== undefined) turnAway(core, listener, segment, refusal);
  return refusal === undefined;
}

/** The connection has the place that was taken for it, and gives it back when it closes. */
export function occupyPlace(connection: Connection, listener: Listener): void {
  connection.flags |= HOLDS_CONNECTION_GAUGE;
  connection.core.arbiter.noteChange();
  connection.core.connectionLimit.watch(listener);
}

export function turnAway(core: Core, listener: Listener, segment: Segment, reason: Drop): void {
  core.drop(reason);
  core.observer?.({ ...eventOf(listener, segment, "dropped"), reason: EngineDrop.names[reason] });
}

export function report(
  core: Core,
  listener: Listener,
  segment: Segment,
  action: HandshakeEvent["action"],
  result: number,
): void {
  core.observer?.({
    ...eventOf(listener, segment, action),
    ...(result !== NO_RESULT && { fastOpen: FastOpenResult.names[result] }),
  });
}

function eventOf(listener: Listener, segment: Segment, action: HandshakeEvent["action"]): HandshakeEvent {
  const { local, remote } = segment.endpoints;
  return { listener: listener.settings.name, local, remote, action, dataBytes: segment.length };
}

/** Above the old connection's sequence numbers, if there was one (RFC 1122 section 4.2.2.13). */
export function chooseInitialSequence(core: Core, id: FlowId, previous: TimeWait | undefined): number {
  const sequence = core.secrets.initialSequence(id, core.clock);
  if (previous === undefined || after(sequence, previous.sendNext)) return sequence;
  return plus(previous.sendNext, 0x10000 + (core.secrets.word() & 0xffff));
}

export function identify(core: Core, segment: Segment, previous: TimeWait | undefined): FlowId {
  if (previous === undefined) return core.flows.identify(segment.endpoints);
  core.timeWait.handOver(previous);
  return previous.endpoints;
}

export function createConnection(core: Core, id: FlowId, listener: Listener, initialSequence: number): Connection {
  const connection = new Connection(core, id, listener, initialSequence);
  connection.deadlines.userTimeoutMs = listener.settings.userTimeoutMs;
  connection.deadlines.keepAliveMs = listener.settings.keepAliveMs;
  return connection;
}

/** Rebuilds a connection from the ACK that ends a handshake of XDP's. The caller has taken its place. */
export function resumeStateless(
  core: Core,
  id: FlowId,
  listener: Listener,
  ack: Segment,
  roundTripMs: number,
): Connection {
  const { options } = ack;
  const connection = createConnection(core, id, listener, plus(ack.acknowledgment, -1));
  followRoute(connection, ack.link);
  connection.state = ESTABLISHED;
  connection.flags |= WAS_ESTABLISHED;
  occupyPlace(connection, listener);
  connection.sender.unacknowledged = ack.acknowledgment;
  connection.sender.windowSequence = ack.sequence;
  connection.receiver.start(plus(ack.sequence, -1));
  if (options.hasTimestamps) {
    connection.timestamps = Timestamps.resumed(options.timestampEcho, roundTripMs, core.clock);
    connection.timestamps.record(options.timestamp, core.clock);
  }
  if (roundTripMs >= DOUBTFUL_ROUND_TRIP_MS) connection.roundTrip.assumeSlowPath();
  else if (roundTripMs > 0) connection.roundTrip.sample(roundTripMs * 1000);
  connection.notify(ON_ACCEPT);
  core.publish(connection);
  return connection;
}
