import { check, close, getSocketOption, libc, SOL_SOCKET } from "./libc.js";
import { AF_UNIX, openSocket, SOCK_DGRAM } from "./socket.js";

// The same on every architecture. glibc has wrappers only since 2.36.
const SYS_PIDFD_OPEN = 434;
const SYS_PIDFD_GETFD = 438;
const SO_NETNS_COOKIE = 71;

const syscall: (...words: number[]) => number = libc.func("long syscall(long, long, long, long)");

function using<Result>(fd: number, work: (fd: number) => Result): Result {
  try {
    return work(fd);
  } finally {
    close(fd);
  }
}

/** Gives `work` a copy of another process's descriptor. A copy that was kept would hold a port after its server's exit. */
export function borrowDescriptor<Result>(pid: number, fd: number, work: (copy: number) => Result): Result {
  return using(check("pidfd_open", syscall(SYS_PIDFD_OPEN, pid, 0, 0)), (process) =>
    using(check("pidfd_getfd", syscall(SYS_PIDFD_GETFD, process, fd, 0)), work),
  );
}

/** Whether a socket belongs to this process's network namespace. An accepted Unix socket belongs to its client's. */
export function isOfOurNetwork(fd: number): boolean {
  const namespaceOf = (each: number) => getSocketOption(each, SOL_SOCKET, SO_NETNS_COOKIE, new BigUint64Array(1))[0];
  return namespaceOf(fd) === using(openSocket(AF_UNIX, SOCK_DGRAM, 0), namespaceOf);
}
