import type { Server } from "node:net";
import { bind, check, close, libc, SOCK_CLOEXEC, sendto } from "./libc.js";
import { AF_UNIX, connect, MSG_NOSIGNAL, openSocket, SOCK_DGRAM, SOCK_STREAM, unixAddress } from "./socket.js";

const F_DUPFD_CLOEXEC = 1030;

const socketpair = libc.func("int socketpair(int, int, int, void *)");
const fcntl = libc.func("int fcntl(int, int, int)");

/** The two ends of a Unix connection. Node does not tell the descriptors of its own, which another process may need. */
export function connectedPair(flags = 0): [number, number] {
  const ends = new Int32Array(2);
  check("socketpair", socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | flags, 0, ends));
  return [ends[0], ends[1]];
}

function openAt(path: string, name: "bind" | "connect"): number {
  const fd = openSocket(AF_UNIX, SOCK_STREAM, 0);
  const { bytes } = unixAddress(path);
  try {
    check(name, { bind, connect }[name](fd, bytes, bytes.length));
    return fd;
  } catch (error) {
    close(fd);
    throw error;
  }
}

/** A Unix connection is made at once or not at all. */
export const connectTo = (path: string): number => openAt(path, "connect");

/** Unlike a socket that Node binds, this one does not take its name away when it is closed. */
export const bindTo = (path: string): number => openAt(path, "bind");

/** A path that begins with "@" is in the abstract namespace. */
export function sendDatagram(path: string, text: string): void {
  const fd = openSocket(AF_UNIX, SOCK_DGRAM, 0);
  const address = unixAddress(path.replace(/^@/, "\0")).bytes.subarray(0, -1);
  const bytes = Buffer.from(text);
  try {
    check("sendto", sendto(fd, bytes, bytes.length, MSG_NOSIGNAL, address, address.length));
  } finally {
    close(fd);
  }
}

export const duplicate = (fd: number): number => check("fcntl", fcntl(fd, F_DUPFD_CLOEXEC, 3));

/** A copy of a listening server's descriptor. Connections wait in the backlog while only the copy is open. */
export function duplicateListener(server: Server): number {
  return duplicate((server as unknown as { _handle: { fd: number } })._handle.fd);
}
