import {
  bind,
  check,
  close,
  errno,
  getSocketOption,
  SOL_SOCKET,
  SystemError,
  sendto,
  setSocketOption,
} from "./libc.js";
import { AF_INET, connect, IPPROTO_TCP, openSocket, SO_RCVBUF, SOCK_STREAM, type SocketAddress } from "./socket.js";

const SO_REUSEADDR = 2;
const TCP_INFO = 11;
const TCP_FASTOPEN = 23;
const MSG_FASTOPEN = 0x20000000;
const EINPROGRESS = 115;

export interface KernelConnectOptions {
  readonly local: SocketAddress;
  readonly remote: SocketAddress;
  /** Goes in the SYN if the kernel holds a cookie for the server; otherwise the SYN asks for one. */
  readonly synData?: Uint8Array;
  readonly receiveBuffer?: number;
}

/** The parts of `struct tcp_info` that tell how a handshake went. */
export interface TcpInfo {
  readonly connecting: boolean;
  /** The SYN carried data, and the SYN-ACK acknowledged it. */
  readonly synDataAcked: boolean;
  readonly timestamps: boolean;
  readonly sack: boolean;
  readonly ecn: boolean;
  /** The peer's shift, if scaling is on. */
  readonly windowScale: number | undefined;
  readonly sendMss: number;
  readonly retransmissions: number;
}

function withBoundSocket<Result>(local: SocketAddress, use: (fd: number) => Result): Result {
  const fd = openSocket(local.family, SOCK_STREAM, 0);
  try {
    setSocketOption(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    check("bind", bind(fd, local.bytes, local.bytes.length));
    return use(fd);
  } catch (error) {
    close(fd);
    throw error;
  }
}

/** Starts a connection on the kernel's TCP without waiting. `taken` counts the bytes of `synData` that it queued. */
export function startKernelConnection(options: KernelConnectOptions): { fd: number; taken: number; startedAt: number } {
  const { synData, receiveBuffer } = options;
  const name = options.remote.bytes;
  return withBoundSocket(options.local, (fd) => {
    if (receiveBuffer) setSocketOption(fd, SOL_SOCKET, SO_RCVBUF, receiveBuffer);
    const startedAt = performance.now();
    const result = synData
      ? sendto(fd, synData, synData.length, MSG_FASTOPEN, name, name.length)
      : connect(fd, name, name.length);
    if (result < 0 && errno() !== EINPROGRESS) throw new SystemError("connect", errno());
    return { fd, taken: Math.max(0, result), startedAt };
  });
}

/** A bound socket for `server.listen({ fd })`. A queue of 0 leaves Fast Open off. */
export function bindKernelListener(local: SocketAddress, fastOpenQueue: number): number {
  return withBoundSocket(local, (fd) => {
    if (fastOpenQueue > 0) setSocketOption(fd, IPPROTO_TCP, TCP_FASTOPEN, fastOpenQueue);
    return fd;
  });
}

/** net.core.rmem_max, which a network namespace may not show. The kernel holds SO_RCVBUF to it, and doubles that. */
export function largestReceiveBuffer(): number {
  const fd = openSocket(AF_INET, SOCK_STREAM, 0);
  try {
    setSocketOption(fd, SOL_SOCKET, SO_RCVBUF, 2 ** 31 - 1);
    return getSocketOption(fd, SOL_SOCKET, SO_RCVBUF, Buffer.alloc(4)).readInt32LE() / 2;
  } finally {
    close(fd);
  }
}

export function readTcpInfo(fd: number): TcpInfo {
  const TCP_SYN_SENT = 2;
  const info = getSocketOption(fd, IPPROTO_TCP, TCP_INFO, Buffer.alloc(104));
  const has = (option: number): boolean => (info[5] & option) !== 0;
  return {
    connecting: info[0] === TCP_SYN_SENT,
    timestamps: has(1),
    sack: has(2),
    windowScale: has(4) ? info[6] & 0xf : undefined,
    ecn: has(8),
    synDataAcked: has(32),
    sendMss: info.readUInt32LE(16),
    retransmissions: info.readUInt32LE(100),
  };
}
