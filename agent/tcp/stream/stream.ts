import type { FastOpenCache } from "../fast-open/cookie-cache.js";

export type CloseReason =
  | "closed"
  | "reset"
  | "refused"
  | "unreachable"
  | "timed_out"
  /** The engine gave the connection up: a limit, a fault, shutdown, or a newer connection on the same ports. */
  | "aborted";

/** The application's side of a stream. The engine calls it only from `Engine.dispatch`. */
export interface StreamHandler {
  /** The handshake ended. Not called for a stream that was already established when it was accepted. */
  onEstablished(): void;
  /** New bytes or the end of the stream arrived. Bytes left unread close the window, and are not announced again. */
  onReadable(): void;
  /** There is room again, after `writable` had reached 0. */
  onWritable(): void;
  /**
   * The last call; not made after the handler's own `abort`. It waits until every byte was read, even after a reset,
   * except for "aborted" and for a handler that wants to write. What is still unread can be read during the call.
   */
  onClose(reason: CloseReason): void;
}

/** Something of the application's that its streams share, such as an upstream's ports. Keep one object for each. */
export interface Scarcity {
  isHeldBy(handler: StreamHandler): boolean;
}

/** One TCP connection as an application sees it. No method sends or calls back: the engine is polled for that. */
export interface Stream {
  readonly localAddress: string;
  readonly localPort: number;
  readonly remoteAddress: string;
  readonly remotePort: number;
  readonly family: 4 | 6;
  /** The SYN's data was accepted (RFC 7413 section 4.2). */
  readonly fastOpened: boolean;
  readonly tcpct: boolean;
  readonly established: boolean;
  /** Bytes that `read` can give now. */
  readonly readable: number;
  /** The peer has closed its side, and every byte has been read. */
  readonly ended: boolean;
  /** Bytes that `write` would take now. */
  readonly writable: number;
  /** Bytes written and not yet acknowledged. */
  readonly unacknowledged: number;
  /** Moves up to `length` bytes out, and returns how many. */
  read(into: Uint8Array, offset: number, length: number): number;
  /** As `read`, but the bytes stay until `skip` drops them. */
  peek(into: Uint8Array, offset: number, length: number): number;
  skip(length: number): void;
  /** Copies up to `length` bytes in, and returns how many. */
  write(from: Uint8Array, offset: number, length: number): number;
  /** Sends FIN after the last byte. Reading goes on. */
  end(): void;
  /** As close(2): `end`, with nobody left to read. Written bytes are still delivered; unread ones mean a reset. */
  release(): void;
  /** Resets the connection and frees it. */
  abort(): void;
  /**
   * This stream needs something that has run out. If another source or listener holds more of it, its slowest stream
   * is reset and that one's handler returned: `onClose` follows, but the caller may take the thing back at once. A
   * stream that is not yet `established` may be forged, and displaces nobody.
   */
  displace(scarcity: Scarcity): StreamHandler | undefined;
  /** Nagle's algorithm is off until this turns it on. */
  setNoDelay(noDelay: boolean): void;
  /** 0 turns keep-alive off. */
  setKeepAlive(idleMs: number): void;
  info(): StreamInfo;
  /** Writes the connection's FlowKey. */
  writeKey(view: DataView, offset: number): void;
}

/** Takes a new stream, and returns its handler. `onReadable` follows at once if bytes are waiting. */
export interface Acceptor {
  (stream: Stream): StreamHandler;
  /** Makes one that runs the same code for made-up clients, but keeps them from the application. */
  understudy?(): Acceptor;
}

/** A snapshot for `tfoctl conns`; plain data, so that it can cross threads. */
export interface StreamInfo {
  /** The listener's `listen` value; empty for a connection that we opened. */
  readonly listener: string;
  readonly local: string;
  readonly remote: string;
  /** As RFC 9293 spells it, such as "ESTABLISHED" or "FIN-WAIT-1". */
  readonly state: string;
  readonly opened: "plain" | "syn_cookie" | "fast_open" | "tcpct" | "tcpct_accelerated";
  /** What is in use, of "ts", "sack", "wscale" and "ecn". */
  readonly options: readonly string[];
  readonly congestionControl: "cubic" | "newreno";
  readonly ageMs: number;
  readonly rttMs: number;
  readonly rttVarianceMs: number;
  readonly rtoMs: number;
  readonly mss: number;
  readonly pathMtu: number;
  /** In segments. */
  readonly congestionWindow: number;
  readonly sendWindow: number;
  readonly receiveWindow: number;
  readonly sendQueue: number;
  readonly receiveQueue: number;
  readonly bytesSent: number;
  readonly bytesReceived: number;
  readonly retransmits: number;
}

/** RFC 6013 section 12, for the Initiator. */
export interface TcpctRequest {
  /** TCPCT_COOKIE_DESIRED: 8, 10, 12, 14 or 16; 0 sends Cookie-less. */
  readonly cookieBytes: number;
  readonly timestampBits: 32 | 64 | 128;
  /** TCP_SYN_DATA_LIMIT: up to 496. */
  readonly synDataLimit: number;
}

export interface ConnectRequest {
  readonly localAddress: Uint8Array;
  readonly localPort: number;
  readonly remoteAddress: Uint8Array;
  readonly remotePort: number;
  readonly mtu: number;
  /** Turns Fast Open on. What was written before the first `transmit` may travel in the SYN. */
  readonly fastOpen?: FastOpenCache;
  readonly tcpct?: TcpctRequest;
  /** Asks for ECN in the first SYN. A listener always agrees to it. */
  readonly ecn?: boolean;
  /** Gives up on the handshake after this long. */
  readonly connectTimeoutMs?: number;
}

/** What an Initiator saw of its handshake so far; `tfoctl probe` draws its verdict from these. */
export interface HandshakeReport {
  /** What the first SYN carried. */
  readonly sent: "plain" | "cookie_request" | "cookie" | "tcpct";
  readonly synDataBytes: number;
  readonly synDataAcknowledged: boolean;
  readonly synTransmissions: number;
  /** The Fast Open cookie or Responder-Cookie in the SYN-ACK. */
  readonly cookie: Uint8Array | undefined;
  /** A SYN-ACK came back with our own option copied into it. */
  readonly reflected: boolean;
  readonly synAckDataBytes: number;
  /** From the last SYN to the SYN-ACK; undefined until then. */
  readonly roundTripMs: number | undefined;
}

export interface ClientStream extends Stream {
  handshake(): HandshakeReport;
}
