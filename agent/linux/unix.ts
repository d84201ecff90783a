import { check, close, libc, SOCK_CLOEXEC } from "./libc.js";
import { AF_UNIX, connect, openSocket, SOCK_STREAM, unixAddress } from "./socket.js";

const F_DUPFD_CLOEXEC = 1030;

const socketpair = libc.func("int socketpair(int, int, int, void *)");
const fcntl = libc.func("int fcntl(int, int, int)");

/** The two ends of a Unix connection. Node does not tell the descriptors of its own, which another process may need. */
export function connectedPair(): [number, number] {
  const ends = new Int32Array(2);
  check("socketpair", socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends));
  return [ends[0], ends[1]];
}

/** A Unix connection is made at once or not at all. */
export function connectTo(path: string): number {
  const fd = openSocket(AF_UNIX, SOCK_STREAM, 0);
  const { bytes } = unixAddress(path);
  try {
    check("connect", connect(fd, bytes, bytes.length));
    return fd;
  } catch (error) {
    close(fd);
    throw error;
  }
}

export const duplicate = (fd: number): number => check("fcntl", fcntl(fd, F_DUPFD_CLOEXEC, 3));
