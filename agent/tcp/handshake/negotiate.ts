import { OUR_WINDOW_SCALE } from "../../abi/verdict.js";
import { ABSENT } from "../../wire/options.js";
import type { Segment } from "../../wire/segment.js";
import { type Connection, USES_SACK, USES_SCALING } from "../connection/connection.js";
import { Timestamps } from "../connection/timestamps.js";
import { initialWindow } from "../loss/congestion.js";
import { followRoute, setPeerMss } from "../send/path-mtu.js";

/** RFC 7323 section 2.3. */
const LARGEST_SHIFT = 14;

/** Takes up what the peer's SYN or SYN-ACK offers. We always offer, or agree to, all three options. */
export function negotiate(connection: Connection, syn: Segment, timestampOffset: number): void {
  const { options } = syn;
  followRoute(connection, syn.link);
  connection.receiver.start(syn.sequence);
  connection.timestamps = options.hasTimestamps ? new Timestamps(timestampOffset) : undefined;
  connection.timestamps?.record(options.timestamp, connection.core.clock);
  agree(connection, options.mss, options.windowScale, options.sackPermitted);
  // The window in a SYN is never scaled.
  connection.sender.setWindow(syn.window, syn.sequence);
}

/** Call it once the timestamps are settled, since they take their share of the MSS. */
export function agree(connection: Connection, mss: number, windowScale: number, sack: boolean): void {
  if (sack) connection.flags |= USES_SACK;
  if (windowScale !== ABSENT) {
    connection.flags |= USES_SCALING;
    connection.receiver.windowShift = OUR_WINDOW_SCALE;
    setPeerScale(connection, windowScale);
  }
  setPeerMss(connection, mss);
  connection.sender.congestionWindow = initialWindow(connection.path.segmentSize);
}

export function setPeerScale(connection: Connection, windowScale: number): void {
  connection.sender.windowShift = Math.min(windowScale, LARGEST_SHIFT);
}
