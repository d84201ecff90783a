import { check, libc, SOCK_CLOEXEC, SOCK_NONBLOCK, socket } from "./libc.js";

export const AF_UNIX = 1;
export const AF_INET = 2;
export const AF_INET6 = 10;
export const SOCK_STREAM = 1;
export const SOCK_DGRAM = 2;
export const SOCK_RAW = 3;
export const SO_RCVBUF = 8;
export const SO_RCVBUFFORCE = 33;
export const IPPROTO_TCP = 6;
export const TCP_NODELAY = 1;
export const TCP_QUICKACK = 12;
export const MSG_NOSIGNAL = 0x4000;
export const SHUT_WR = 1;
export const SHUT_RDWR = 2;
const RLIMIT_NOFILE = 7;

export const connect: (fd: number, address: Uint8Array, length: number) => number = libc.func(
  "int connect(int, void *, int)",
);
export const shutdown: (fd: number, how: number) => number = libc.func("int shutdown(int, int)");
const getsockname = libc.func("int getsockname(int, void *, void *)");
const getrlimit = libc.func("int getrlimit(int, void *)");

/** Of an address with 4 bytes or 16. */
export const familyOf = (address: Uint8Array): number => (address.length === 4 ? AF_INET : AF_INET6);

/** Non-blocking, and closed on exec. */
export function openSocket(family: number, type: number, protocol: number): number {
  return check("socket", socket(family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol));
}

export interface SocketAddress {
  readonly family: number;
  /** The struct sockaddr. */
  readonly bytes: Uint8Array;
}

/** `address` has 4 bytes or 16. */
export function inetAddress(address: Uint8Array, port: number): SocketAddress {
  const [family, size, addressAt] = address.length === 4 ? [AF_INET, 16, 4] : [AF_INET6, 28, 8];
  const bytes = Buffer.alloc(size);
  bytes.writeUInt16LE(family, 0);
  bytes.writeUInt16BE(port, 2);
  bytes.set(address, addressAt);
  return { family, bytes };
}

export function localEndpoint(fd: number): { address: Uint8Array; port: number } {
  const bytes = Buffer.alloc(28);
  check("getsockname", getsockname(fd, bytes, Int32Array.of(bytes.length)));
  const address = bytes.readUInt16LE(0) === AF_INET ? bytes.subarray(4, 8) : bytes.subarray(8, 24);
  return { address, port: bytes.readUInt16BE(2) };
}

export function unixAddress(path: string): SocketAddress {
  const bytes = Buffer.from(`\0\0${path}\0`);
  bytes.writeUInt16LE(AF_UNIX, 0);
  return { family: AF_UNIX, bytes };
}

export function descriptorLimit(): number {
  const limits = new BigUint64Array(2);
  check("getrlimit", getrlimit(RLIMIT_NOFILE, limits));
  return Number(limits[0]);
}
