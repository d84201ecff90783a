import { readdirSync } from "node:fs";
import { constants } from "node:os";
import {
  check,
  close,
  errno,
  getSocketOption,
  libc,
  recv,
  SOCK_CLOEXEC,
  SOCK_NONBLOCK,
  SOL_SOCKET,
  SystemError,
  sendto,
  setSocketOption,
} from "./libc.js";
import {
  AF_INET,
  AF_INET6,
  AF_UNIX,
  IPPROTO_TCP,
  localEndpoint,
  MSG_NOSIGNAL,
  openSocket,
  SHUT_WR,
  SOCK_STREAM,
  shutdown,
} from "./socket.js";

// The kernel's own Fast Open, on this process's sockets. None of it needs a privilege.

export { close, watchWritable } from "./libc.js";
export { readSysctl } from "./sysctl.js";

const SO_ERROR = 4;
const SO_ACCEPTCONN = 30;
const TCP_INFO = 11;
const TCP_FASTOPEN = 23;
const TCP_FASTOPEN_CONNECT = 30;
const TCP_SYN_SENT = 2;
const TCP_CLOSE = 7;
const BYTES_ACKED_AT = 120;
const F_DUPFD_CLOEXEC = 1030;

const fcntl = libc.func("int fcntl(int, int, ...)");
const dup3 = libc.func("int dup3(int, int, int)");
const socketpair = libc.func("int socketpair(int, int, int, void *)");

const integerOption = (fd: number, level: number, option: number): number =>
  getSocketOption(fd, level, option, new Int32Array(1))[0];

export const queueLengthOf = (fd: number): number => integerOption(fd, IPPROTO_TCP, TCP_FASTOPEN);

/** The kernel cuts the length to net.core.somaxconn. */
export function setQueueLength(fd: number, length: number): void {
  setSocketOption(fd, IPPROTO_TCP, TCP_FASTOPEN, length);
}

/** This process's listening TCP sockets on a port. Addresses have 4 bytes or 16. */
export function ownListeners(port: number): { fd: number; address: Uint8Array }[] {
  return readdirSync("/proc/self/fd").flatMap((name) => {
    const fd = Number(name);
    try {
      if (!integerOption(fd, SOL_SOCKET, SO_ACCEPTCONN)) return [];
      // Only TCP has this option.
      queueLengthOf(fd);
      const local = localEndpoint(fd);
      return local.port === port ? [{ fd, address: local.address }] : [];
    } catch (error) {
      if (error instanceof SystemError) return [];
      throw error;
    }
  });
}

export function openTcpSocket(family: number): number {
  return openSocket(family === 4 ? AF_INET : AF_INET6, SOCK_STREAM, 0);
}

/** If the kernel holds a cookie, connect(2) then succeeds at once and the first send makes the SYN. If not, it asks for one. */
export function deferSyn(fd: number): void {
  setSocketOption(fd, IPPROTO_TCP, TCP_FASTOPEN_CONNECT, 1);
}

/** A connection that was made and then reset is "done": its bytes and its error wait for a reader. */
export function handshakeOf(fd: number): "pending" | "done" | "failed" {
  const info = getSocketOption(fd, IPPROTO_TCP, TCP_INFO, Buffer.alloc(BYTES_ACKED_AT + 8));
  if (info[0] === TCP_SYN_SENT) return "pending";
  // The count includes the SYN.
  return info[0] === TCP_CLOSE && info.readBigUInt64LE(BYTES_ACKED_AT) === 0n ? "failed" : "done";
}

export function takeError(fd: number): SystemError {
  return new SystemError("connect", integerOption(fd, SOL_SOCKET, SO_ERROR) || constants.errno.ECONNABORTED);
}

/** Returns how many bytes the kernel took. With a deferred SYN, even an empty send starts the handshake. */
export function sendSome(fd: number, bytes: Uint8Array): number {
  const { EAGAIN, EINPROGRESS } = constants.errno;
  const sent = sendto(fd, bytes, bytes.length, MSG_NOSIGNAL, null, 0);
  return sent < 0 && [EAGAIN, EINPROGRESS].includes(errno()) ? 0 : check("write", sent);
}

const scratch = Buffer.allocUnsafeSlow(64 * 1024);

/** Everything that waits in a socket now, and whether its peer has ended. */
export function receiveAll(fd: number): { bytes: Buffer; ended: boolean } {
  const chunks: Buffer[] = [];
  for (;;) {
    const length = recv(fd, scratch, scratch.length, 0);
    if (length <= 0) return { bytes: Buffer.concat(chunks), ended: length === 0 };
    chunks.push(Buffer.from(scratch.subarray(0, length)));
  }
}

export function endWriting(fd: number): void {
  shutdown(fd, SHUT_WR);
}

export function socketPair(): [number, number] {
  const ends = new Int32Array(2);
  check("socketpair", socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends));
  return [ends[0], ends[1]];
}

export function duplicate(fd: number): number {
  return check("fcntl", fcntl(fd, F_DUPFD_CLOEXEC, "int", 0));
}

/** Gives the socket `from` the number `to`, whose own socket is closed. */
export function renumber(from: number, to: number): void {
  check("dup3", dup3(from, to, SOCK_CLOEXEC));
  close(from);
}
