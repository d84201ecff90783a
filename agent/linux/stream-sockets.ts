import {
  bind,
  close,
  errno,
  getSocketOption,
  hasErrorCode,
  ioctl,
  recv,
  SOCK_CLOEXEC,
  SOCK_NONBLOCK,
  SOL_SOCKET,
  sendto,
  setSocketOption,
  socket,
} from "./libc.js";
import {
  AF_INET,
  connect,
  IPPROTO_TCP,
  inetAddress,
  localEndpoint,
  MSG_NOSIGNAL,
  SHUT_WR,
  SOCK_STREAM,
  type SocketAddress,
  shutdown,
  TCP_NODELAY,
  TCP_QUICKACK,
} from "./socket.js";

const SO_REUSEADDR = 2;
const SO_ERROR = 4;
const SO_KEEPALIVE = 9;
const SO_LINGER = 13;
const SO_SNDBUFFORCE = 32;
const TCP_KEEPIDLE = 4;
const TCP_KEEPINTVL = 5;
const TCP_KEEPCNT = 6;
const TCP_INFO = 11;
const SIOCOUTQ = 0x5411;
/** Offsets in struct tcp_info. */
const INFO_AT = { retransmits: 2, probes: 3, lastAckReceived: 56 };
const WIDEST_SEND_BUFFER = 1 << 26;
const LINGER = { reset: Int32Array.of(1, 0), finish: Int32Array.of(0, 0) };

const integer = new Int32Array(1);
const info = Buffer.alloc(64);

export interface KeepAlive {
  readonly idleSeconds: number;
  readonly intervalSeconds: number;
  readonly probes: number;
}

/** How long a TCP peer has acknowledged nothing, and how many retransmissions or window probes it has ignored. */
export interface Silence {
  readonly milliseconds: number;
  readonly ignored: number;
}

const orErrno = (result: number): number => (result < 0 ? -errno() : result);

const calls = {
  open: (family: number): number => orErrno(socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)),
  connect: (fd: number, { bytes }: SocketAddress): number => orErrno(connect(fd, bytes, bytes.length)),
  send: (fd: number, from: Uint8Array, length: number): number =>
    orErrno(sendto(fd, from, length, MSG_NOSIGNAL, null, 0)),
  receive: (fd: number, into: Uint8Array, length: number): number => orErrno(recv(fd, into, length, 0)),
  shutdown: (fd: number): void => void shutdown(fd, SHUT_WR),
  close: (fd: number): void => void close(fd),
  /** The pending errno or 0, which is then forgotten. */
  takeError: (fd: number): number => getSocketOption(fd, SOL_SOCKET, SO_ERROR, integer)[0],
  /** Lets the send buffer outgrow its limit. Without CAP_NET_ADMIN it stays as it is. */
  widen(fd: number): void {
    try {
      setSocketOption(fd, SOL_SOCKET, SO_SNDBUFFORCE, WIDEST_SEND_BUFFER);
    } catch (error) {
      if (!hasErrorCode(error, "EPERM")) throw error;
    }
  },

  // The rest are for TCP alone.

  bindPort(fd: number, family: number, port: number): number {
    const { bytes } = inetAddress(new Uint8Array(family === AF_INET ? 4 : 16), port);
    return orErrno(bind(fd, bytes, bytes.length));
  },
  localPort: (fd: number): number => localEndpoint(fd).port,
  sharePort: (fd: number): void => setSocketOption(fd, SOL_SOCKET, SO_REUSEADDR, 1),
  /** Also governs the close that the kernel makes when the process dies. */
  resetOnClose: (fd: number, on: boolean): void =>
    setSocketOption(fd, SOL_SOCKET, SO_LINGER, on ? LINGER.reset : LINGER.finish),
  /** Turning it on also sends an ACK that was held back. */
  quickAck: (fd: number, on: boolean): void => setSocketOption(fd, IPPROTO_TCP, TCP_QUICKACK, Number(on)),
  noDelay: (fd: number): void => setSocketOption(fd, IPPROTO_TCP, TCP_NODELAY, 1),
  keepAlive(fd: number, { idleSeconds, intervalSeconds, probes }: KeepAlive): void {
    setSocketOption(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    setSocketOption(fd, IPPROTO_TCP, TCP_KEEPINTVL, intervalSeconds);
    setSocketOption(fd, IPPROTO_TCP, TCP_KEEPCNT, probes);
    setSocketOption(fd, IPPROTO_TCP, TCP_KEEPIDLE, idleSeconds);
  },
  /** Bytes that were written and are not acknowledged yet. */
  outstanding: (fd: number): number => (ioctl(fd, SIOCOUTQ, integer) < 0 ? 0 : integer[0]),
  silence(fd: number): Silence {
    getSocketOption(fd, IPPROTO_TCP, TCP_INFO, info);
    const ignored = info[INFO_AT.retransmits] + info[INFO_AT.probes];
    return { milliseconds: info.readUInt32LE(INFO_AT.lastAckReceived), ignored };
  },
};

/** The calls on a non-blocking client socket, TCP or Unix. Those that can fail return the errno, negated. */
export type StreamSockets = typeof calls;

/** Unlike a spread, this gives every result the same shape, so that code which V8 compiled for one serves all. */
export const streamSocketsWith = (others: Partial<StreamSockets>): StreamSockets => Object.assign({}, calls, others);

export const streamSockets = streamSocketsWith({});
