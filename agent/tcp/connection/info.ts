import { distance } from "../../wire/sequence.js";
import type { StreamInfo } from "../stream/stream.js";
import { type Connection, USES_ECN, USES_SACK, USES_SCALING } from "./connection.js";
import { STATE_NAMES } from "./state.js";
import type { TimeWait } from "./time-wait.js";

export function connectionInfo(connection: Connection): StreamInfo {
  const { sender, receiver, roundTrip, path, endpoints } = connection;
  const inUse = {
    ts: connection.timestamps !== undefined,
    sack: connection.has(USES_SACK),
    wscale: connection.has(USES_SCALING),
    ecn: connection.has(USES_ECN),
  };
  return {
    listener: connection.listener?.settings.name ?? "",
    local: endpoints.local,
    remote: endpoints.remote,
    state: STATE_NAMES[connection.state],
    opened: connection.opened,
    options: Object.entries(inUse).flatMap(([name, used]) => (used ? [name] : [])),
    congestionControl: inUse.sack ? "cubic" : "newreno",
    ageMs: distance(connection.openedAt, connection.core.clock.tick) >>> 0,
    rttMs: roundTrip.smoothed / 1000,
    rttVarianceMs: roundTrip.smoothed === 0 ? 0 : roundTrip.variance / 1000,
    rtoMs: roundTrip.timeout / 1000,
    mss: path.segmentSize,
    pathMtu: path.mtu,
    congestionWindow: Math.floor(sender.congestionWindow / path.segmentSize),
    sendWindow: sender.window,
    receiveWindow: receiver.window,
    sendQueue: sender.queued,
    receiveQueue: receiver.readable,
    bytesSent: sender.bytesSent,
    bytesReceived: receiver.bytesReceived,
    retransmits: connection.recovery?.retransmits ?? 0,
  };
}

/** The record keeps no figures. */
export function timeWaitInfo(record: TimeWait): StreamInfo {
  return {
    listener: record.listener?.settings.name ?? "",
    local: record.endpoints.local,
    remote: record.endpoints.remote,
    state: "TIME-WAIT",
    opened: record.tcpct === undefined ? "plain" : "tcpct",
    options: record.timestamps === undefined ? [] : ["ts"],
    congestionControl: "cubic",
    ageMs: 0,
    rttMs: 0,
    rttVarianceMs: 0,
    rtoMs: 0,
    mss: 0,
    pathMtu: 0,
    congestionWindow: 0,
    sendWindow: 0,
    receiveWindow: 0,
    sendQueue: 0,
    receiveQueue: 0,
    bytesSent: 0,
    bytesReceived: 0,
    retransmits: 0,
  };
}
