import { type Connection, NAGLE, OWES_WINDOW_REDUCED } from "../connection/connection.js";
import { pipe } from "../loss/congestion.js";

// A burst is several segments behind one header, which the NIC or the kernel cuts apart and checksums.

/** What is left of the largest IP packet behind the longest headers. */
const LARGEST_BURST = 65535 - 100;
/** A burst costs a system call, which fewer segments do not repay. */
const FEWEST_SEGMENTS = 8;
/** As in Linux, a burst is what the path carries in this time, so a slow path gets none. */
const BURST_MICROSECONDS = 1000;

/** How many of `sendable` bytes the next frame takes, given that a segment has `room` and that one may go. */
export function burstLength(connection: Connection, sendable: number, room: number): number {
  const { sender, roundTrip, core } = connection;
  if (!core.host.burstSink?.takes(connection.link) || roundTrip.smoothed === 0) return room;
  // The header is copied to every segment, but CWR is sent once and TCPCT's extension lies beyond the data offset.
  if (connection.tcpct !== undefined || connection.has(OWES_WINDOW_REDUCED)) return room;

  const window = sender.congestionWindow;
  const paced = (window * BURST_MICROSECONDS) / roundTrip.smoothed;
  // Half the window at most, so that ACKs keep coming.
  const most = Math.min(paced, window / 2, window - pipe(connection), sendable, LARGEST_BURST) | 0;
  if (most < (sender.scoreboard?.hasBurst ? room : FEWEST_SEGMENTS * room)) return room;
  // A short last segment goes too, unless Nagle's algorithm or a FIN has a say in it.
  const takesAll = most === sender.unsent && !sender.finished && !connection.has(NAGLE);
  return takesAll ? most : most - (most % room);
}
