import { sameBytes } from "../../wire/memory.js";
import type { Options } from "../../wire/options.js";
import { CWR, ECE, fixedHeaders, type Header, type Segment } from "../../wire/segment.js";
import { distance } from "../../wire/sequence.js";
import { optionsLength } from "../../wire/write-options.js";
import type { Connection } from "../connection/connection.js";
import { Event } from "../counters.js";
import { defaultMss } from "../send/path-mtu.js";
import type { ConnectRequest, HandshakeReport } from "../stream/stream.js";
import { encodeUserTimeout } from "../tcpct/user-timeout.js";
import type { FastOpenFailure } from "./cookie-cache.js";

/** RFC 7413 section 4.1.3: a SYN should not be larger than a typical path takes. */
const TYPICAL_MTU = 1500;
/** RFC 6013 section 12. */
const LARGEST_TCPCT_SYN_DATA = 496;
/** A longer Cookie leaves a SYN no room for the User Timeout option (RFC 6013 appendix A.1). */
const LONGEST_COOKIE_BESIDE_USER_TIMEOUT = 14;
/** Timeouts, or repeats of the SYN-ACK, after which a path is taken to have stopped at the handshake. As in Linux. */
const MOST_SETBACKS = 3;
const NO_COOKIE = new Uint8Array(0);

/** What the SYNs of an active open carry, and what Fast Open learns from the answer (RFC 7413 sections 4.1.3 and 4.2). */
export class Attempt {
  readonly report: { -readonly [Field in keyof HandshakeReport]: HandshakeReport[Field] } = {
    sent: "plain",
    synDataBytes: 0,
    synDataAcknowledged: false,
    synTransmissions: 0,
    cookie: undefined,
    reflected: false,
    synAckDataBytes: 0,
    roundTripMs: undefined,
  };
  /** The TCPCT Cookie or the Fast Open cookie that we send. An empty one is Cookie-less, or a request. */
  cookie: Uint8Array = NO_COOKIE;
  private serverMss: number | undefined = undefined;
  private retreated = false;
  /** How the SYN with the option was refused. */
  private refusal: FastOpenFailure | undefined = undefined;
  private setbacks = 0;

  constructor(readonly request: ConnectRequest) {}

  get wantsFastOpen(): boolean {
    return this.report.sent === "cookie" || this.report.sent === "cookie_request";
  }

  prepare(connection: Connection): void {
    const { tcpct, fastOpen } = this.request;
    if (tcpct !== undefined) {
      this.report.sent = "tcpct";
      this.cookie = new Uint8Array(tcpct.cookieBytes === 0 ? 0 : Math.min(Math.max(tcpct.cookieBytes & ~1, 8), 16));
      connection.core.secrets.fill(this.cookie);
    } else if (fastOpen !== undefined) {
      const { disabled, cookie, mss } = fastOpen.advise(connection.endpoints);
      if (disabled) connection.core.count(Event.fast_open_fallback);
      else this.report.sent = cookie === undefined ? "cookie_request" : "cookie";
      this.cookie = cookie ?? NO_COOKIE;
      this.serverMss = mss;
    }
  }

  /** Adds our option to a SYN, and returns how much data goes with it. */
  completeSyn(connection: Connection, header: Header, earlierTransmissions: number): number {
    const { options } = header;
    const { tcpct, ecn } = this.request;
    if (tcpct !== undefined) {
      options.setCookie(this.cookie);
      if (this.cookie.length <= LONGEST_COOKIE_BESIDE_USER_TIMEOUT) {
        options.userTimeout = encodeUserTimeout(connection.deadlines.userTimeoutMs);
      }
      // RFC 6013 section 6.1: all of the data or none, and the same each time.
      const { unsent } = connection.sender;
      if (earlierTransmissions > 0) return this.report.synDataBytes;
      return unsent <= Math.min(tcpct.synDataLimit, LARGEST_TCPCT_SYN_DATA) ? unsent : 0;
    }
    if (earlierTransmissions > 0) return 0;
    if (ecn) header.flags |= ECE | CWR;
    if (this.wantsFastOpen) options.setFastOpen(this.cookie, false);
    if (this.report.sent !== "cookie") return 0;
    const pathMss = Math.min(connection.path.mtu, TYPICAL_MTU) - fixedHeaders(connection.endpoints);
    const room = Math.min(this.serverMss ?? defaultMss(connection), pathMss) - optionsLength(options);
    return Math.max(Math.min(connection.sender.unsent, room), 0);
  }

  onSynSent(length: number): void {
    if (this.report.synTransmissions++ === 0) this.report.synDataBytes = length;
  }

  /** The SYN with the option got no SYN-ACK. False if Fast Open was not in play. */
  retreatFromFastOpen(connection: Connection, reason: FastOpenFailure): boolean {
    if (!this.wantsFastOpen || this.retreated) return false;
    this.retreated = true;
    this.fallBack(connection, reason);
    return true;
  }

  /** A port that is simply closed refuses too, so this counts against Fast Open only if the bare SYN gets through. */
  retryAfterRefusal(refusal: FastOpenFailure): boolean {
    if (!this.wantsFastOpen || this.retreated) return false;
    this.retreated = true;
    this.refusal = refusal;
    return true;
  }

  /** The server acknowledged or sent something after its SYN-ACK. */
  onPathWorked(connection: Connection): void {
    connection.trial = undefined;
    this.request.fastOpen?.succeeded(connection.endpoints);
  }

  onSetback(connection: Connection): void {
    if (++this.setbacks === MOST_SETBACKS) this.onPathFailed(connection);
  }

  /** Some middleboxes let the handshake through, and then drop the connection (RFC 7413 section 4.1.3.1). */
  onPathFailed(connection: Connection): void {
    connection.trial = undefined;
    this.request.fastOpen?.failed(connection.endpoints, "timed_out");
  }

  /**
   * The connection closed in its handshake. A path that swallows SYNs with the option must get a plain one
   * next, whether this attempt outlasted the pause or ended before its first timeout (RFC 7413 section 4.1.3.1).
   */
  onFailure(connection: Connection): void {
    const { closeReason, endpoints } = connection;
    if (this.wantsFastOpen && closeReason === "timed_out") this.request.fastOpen?.failed(endpoints, "timed_out");
  }

  /** Call it before the SYN-ACK changes the connection. */
  onSynAck(connection: Connection, synAck: Segment, roundTripMicros: number): void {
    const { report } = this;
    const taken = distance(connection.sender.next, synAck.acknowledgment);
    report.roundTripMs = roundTripMicros / 1000;
    report.synAckDataBytes = synAck.length;
    report.synDataAcknowledged = taken > 0 && taken === report.synDataBytes;
    if (!this.wantsFastOpen) return;
    if (taken > 0) connection.opened = "fast_open";
    this.learn(connection, synAck.options, taken > 0);
  }

  private learn(connection: Connection, options: Options, dataTaken: boolean): void {
    const { report, cookie } = this;
    const cache = this.request.fastOpen;
    const length = options.fastOpenLength;
    const echoed = length === cookie.length && sameBytes(options.fastOpenCookie, cookie, length);
    report.reflected = echoed && !dataTaken && (length === 0 || report.synDataBytes > 0);
    if (length > 0 && !report.reflected) report.cookie = options.fastOpenCookie.slice(0, length);
    const cached = cache?.advise(connection.endpoints).cookie ?? NO_COOKIE;
    cache?.learn(connection.endpoints, report.cookie, options.mss > 0 ? options.mss : undefined);

    const dataRefused = report.synDataBytes > 0 && !dataTaken;
    if (dataTaken || (report.cookie !== undefined && !dataRefused)) {
      // Even after a timeout: the first SYN got through, and was only slow.
      if (dataTaken) connection.trial = this;
      if (!dataTaken || this.retreated) cache?.succeeded(connection.endpoints);
    } else if (this.refusal !== undefined) {
      this.fallBack(connection, this.refusal);
    } else if (this.retreated) {
      return;
    } else if (dataRefused && report.cookie === undefined) {
      this.fallBack(connection, "data_not_acknowledged");
    } else if (dataRefused) {
      // Connections that left together with one expired cookie are one rejection, not several in a row.
      const firstToHear = cached.length === cookie.length && sameBytes(cached, cookie, cookie.length);
      if (firstToHear) this.fallBack(connection, "cookie_rejected");
      else connection.core.count(Event.fast_open_fallback);
    } else if (report.sent === "cookie_request") {
      this.fallBack(connection, "no_cookie");
    }
  }

  private fallBack(connection: Connection, reason: FastOpenFailure): void {
    connection.core.count(Event.fast_open_fallback);
    this.request.fastOpen?.failed(connection.endpoints, reason);
  }
}
