import type { LinkHeader } from "../../wire/link.js";
import { MAX_OPTION_BYTES, TIMESTAMPS_BYTES } from "../../wire/options.js";
import { fixedHeaders } from "../../wire/segment.js";
import { before } from "../../wire/sequence.js";
import type { Connection } from "../connection/connection.js";
import { Event } from "../counters.js";
import type { SentSegment } from "../loss/scoreboard.js";

const SMALLEST_IPV4_MTU = 576;
const SMALLEST_IPV6_MTU = 1280;
/** A smaller MSS only makes work: a peer could have us send a header for every few bytes. */
const SMALLEST_MSS = 64;
const LARGEST_MSS = 0xffff;
/** RFC 1191 section 3 and RFC 4821 section 7.3. */
const RETRY_SECONDS = 600;
const CLOSE_ENOUGH = 16;
/** Timeouts in a row that make a black hole the likely cause. */
const BLACK_HOLE_TIMEOUTS = 2;

/** Packetization-layer path MTU discovery (RFC 4821): larger segments of real data find the way back up. */
export class MtuSearch {
  /** The least size known to fail, or 0 until one has. */
  tooBig = 0;
  /** The probe in flight: its size as an MTU, or 0, and where it ends. */
  probeMtu = 0;
  probeEnd = 0;

  constructor(public notBefore: number) {}
}

/** RFC 9293 section 3.7.1. */
export function defaultMss(connection: Connection): number {
  return smallestMtu(connection) - fixedHeaders(connection.endpoints);
}

export function ownMss(connection: Connection): number {
  const { path, endpoints, link } = connection;
  return Math.min(path.linkMtu - fixedHeaders(endpoints), link.routeMss || LARGEST_MSS, configuredMss(connection));
}

function configuredMss(connection: Connection): number {
  return connection.listener?.settings.mss ?? LARGEST_MSS;
}

/** Answers go the way that the peer's last good segment showed. */
export function followRoute(connection: Connection, link: LinkHeader): void {
  const resized = link.routeMtu !== connection.link.routeMtu;
  connection.link.copyFrom(link);
  if (resized) setLinkMtu(connection, connection.core.mtu);
}

/** An MSS of 0 or less stands for none. Call it once the timestamps are agreed. */
export function setPeerMss(connection: Connection, mss: number): void {
  const announced = mss > 0 ? Math.max(mss, SMALLEST_MSS) : defaultMss(connection);
  connection.path.peerMss = Math.min(announced, configuredMss(connection));
  setPathMtu(connection, connection.path.mtu);
}

export function setLinkMtu(connection: Connection, mtu: number): void {
  const { path, link } = connection;
  path.linkMtu = Math.min(mtu, Math.max(link.routeMtu || mtu, SMALLEST_MSS + fixedHeaders(connection.endpoints)));
  path.search = undefined;
  setPathMtu(connection, path.linkMtu);
}

/** RFC 1191 and RFC 8201. False if the message changes nothing. */
export function onPacketTooBig(connection: Connection, reportedMtu: number): boolean {
  const { path, core } = connection;
  const mtu = Math.max(reportedMtu, smallestMtu(connection));
  if (mtu >= Math.max(path.mtu, path.search?.probeMtu ?? 0)) return false;
  core.count(Event.path_mtu_reduced);
  path.search = new MtuSearch(core.clock.seconds + RETRY_SECONDS);
  setPathMtu(connection, mtu);
  // Not congestion: send again at once, with the same window (RFC 1191 section 6.4).
  connection.sender.scoreboard?.loseLargerThan(path.segmentSize);
  return true;
}

/** RFC 4821 section 7.7. A wrong guess costs little, since the first probe tries the full size again. */
export function suspectBlackHole(connection: Connection, oldest: SentSegment, timeouts: number): void {
  const { path, core } = connection;
  if (path.search !== undefined) path.search.probeMtu = 0;
  if (timeouts < BLACK_HOLE_TIMEOUTS) return;
  const size = Math.min(
    oldest.length + mostOverhead(connection),
    path.mtu,
    path.mss + fixedHeaders(connection.endpoints),
  );
  const lastResort = timeouts >= 2 * BLACK_HOLE_TIMEOUTS || size <= SMALLEST_IPV6_MTU;
  const mtu = lastResort && timeouts > BLACK_HOLE_TIMEOUTS ? smallestMtu(connection) : SMALLEST_IPV6_MTU;
  if (size <= mtu) return;
  core.count(Event.path_mtu_black_hole);
  path.search = new MtuSearch(core.clock.seconds);
  setPathMtu(connection, mtu);
}

/** How much larger than usual the next new segment should be, to serve as a probe (section 7.4). */
export function probeExcess(connection: Connection, search: MtuSearch, sendable: number): number {
  const { path, sender, core } = connection;
  if (search.probeMtu !== 0 || core.clock.seconds < search.notBefore || connection.recovery?.active) return 0;
  const largest = Math.min(path.linkMtu, path.peerMss + fixedHeaders(connection.endpoints));
  const excess = (search.tooBig === 0 ? largest : (path.mtu + search.tooBig) >> 1) - path.mtu;
  // Enough must follow the probe for its loss to show without a timeout.
  const needed = excess + 4 * path.segmentSize;
  const fits = excess > 0 && sendable >= needed && sender.congestionWindow >= needed;
  return fits ? excess : 0;
}

export function onProbeSent(connection: Connection, search: MtuSearch, excess: number): void {
  search.probeMtu = connection.path.mtu + excess;
  search.probeEnd = connection.sender.next;
}

/** Section 7.6.1. */
export function checkProbeDelivered(connection: Connection, search: MtuSearch): void {
  if (search.probeMtu === 0 || before(connection.sender.unacknowledged, search.probeEnd)) return;
  connection.core.count(Event.path_mtu_raised);
  setPathMtu(connection, search.probeMtu);
  endProbe(connection, search);
  if (connection.path.mtu >= connection.path.linkMtu) connection.path.search = undefined;
}

/** Section 7.6.2. True if the segment was the probe, whose loss is no sign of congestion. */
export function checkProbeLost(connection: Connection, lost: SentSegment): boolean {
  const { search } = connection.path;
  if (search === undefined || search.probeMtu === 0 || lost.end !== search.probeEnd) return false;
  search.tooBig = search.probeMtu;
  endProbe(connection, search);
  return true;
}

function endProbe(connection: Connection, search: MtuSearch): void {
  search.probeMtu = 0;
  if (search.tooBig === 0 || search.tooBig - connection.path.mtu > CLOSE_ENOUGH) return;
  search.tooBig = 0;
  search.notBefore = connection.core.clock.seconds + RETRY_SECONDS;
}

function setPathMtu(connection: Connection, mtu: number): void {
  const { path } = connection;
  path.mtu = mtu;
  path.mss = Math.min(path.peerMss, mtu - fixedHeaders(connection.endpoints));
  path.segmentSize = path.mss - usualOptions(connection);
}

function usualOptions(connection: Connection): number {
  if (connection.timestamps === undefined) return 0;
  return connection.tcpct?.usualOptionBytes ?? TIMESTAMPS_BYTES;
}

/** SACK blocks or a Cookie-Pair can be what makes a segment too large. */
function mostOverhead(connection: Connection): number {
  const plain = connection.receiver.reassembly === undefined ? usualOptions(connection) : MAX_OPTION_BYTES;
  return fixedHeaders(connection.endpoints) + (connection.tcpct?.mostOptionBytes ?? plain);
}

function smallestMtu(connection: Connection): number {
  return connection.endpoints.ipv4 ? SMALLEST_IPV4_MTU : SMALLEST_IPV6_MTU;
}
