import { constants } from "node:os";
import {
  addressOf,
  bind,
  check,
  close,
  errno,
  getSocketOption,
  hasErrorCode,
  libc,
  SOL_SOCKET,
  SystemError,
  sendto,
  setSocketOption,
  type Watch,
  watchReadable,
} from "./libc.js";
import { widenAddress } from "./link.js";
import { findRoute } from "./route.js";
import {
  AF_INET,
  AF_INET6,
  connect,
  IPPROTO_TCP,
  inetAddress,
  localEndpoint,
  openSocket,
  SO_RCVBUF,
  SO_RCVBUFFORCE,
  SOCK_DGRAM,
  SOCK_RAW,
} from "./socket.js";
import { attachFilter, type Match } from "./socket-filter.js";

const RECEIVE_BUFFER_BYTES = 4 * 1024 * 1024;
const IPV6_RECVTCLASS = 66;
const ICMP_HEADER_BYTES = 8;
const BATCH = 64;

/** `errors` are the ICMP types unreachable, time exceeded and IPv6's "packet too big". */
const IPV4 = {
  domain: AF_INET,
  level: 0,
  includeHeader: 3,
  mtu: 14,
  hops: 2,
  hopsAt: 8,
  icmp: 1,
  errors: [3, 11],
  headerBytes: 20,
};
const IPV6 = {
  domain: AF_INET6,
  level: 41,
  includeHeader: 36,
  mtu: 24,
  hops: 16,
  hopsAt: 7,
  icmp: 58,
  errors: [1, 2, 3],
  headerBytes: 40,
};

const recvmsg = libc.func("long recvmsg(int, void *, int)");

/** Where received packets go, one at a time, each from its IP header on. */
export interface PacketReceiver {
  readonly buffer: Uint8Array;
  onPacket(length: number, protocol: "tcp" | "icmp"): void;
  onBatchEnd(): void;
}

const sender = Buffer.alloc(28);
const control = Buffer.alloc(24);
const vector = new BigUint64Array(2);
const message = new BigUint64Array(7);

/** Fills `sender`, and `control` with the traffic class, the only ancillary item asked for. */
function receiveMessage(fd: number, into: Uint8Array, offset: number): number {
  vector.set([addressOf(into) + BigInt(offset), BigInt(into.length - offset)]);
  message.set([addressOf(sender), BigInt(sender.length), addressOf(vector), 1n, addressOf(control), 24n, 0n]);
  return recvmsg(fd, message, 0);
}

const versionOf = (address: Uint8Array): typeof IPV4 => (address.length === 4 ? IPV4 : IPV6);

function connectTo(fd: number, address: Uint8Array, port: number): void {
  const { bytes } = inetAddress(address, port);
  check("connect", connect(fd, bytes, bytes.length));
}

/** The way to a server. Addresses have 4 bytes or 16. */
export interface ServerRoute {
  readonly family: number;
  readonly localAddress: Uint8Array;
  readonly remoteAddress: Uint8Array;
  readonly remotePort: number;
  readonly mtu: number;
  readonly hopLimit: number;
}

/** IPv4's socket option tells only the host's default. */
function hopLimitOfRoute(local: Uint8Array, remote: Uint8Array): number | undefined {
  try {
    return findRoute({ local: widenAddress(local), remote: widenAddress(remote) })?.hopLimit;
  } catch (error) {
    // A sandbox may have no netlink.
    if (error instanceof SystemError) return undefined;
    throw error;
  }
}

/** Asks the host's routing, by connecting a UDP socket, which sends nothing. */
export function routeToServer(address: Uint8Array, remotePort: number): ServerRoute {
  const ip = versionOf(address);
  const fd = openSocket(ip.domain, SOCK_DGRAM, 0);
  try {
    connectTo(fd, address, remotePort);
    const localAddress = localEndpoint(fd).address;
    // The unspecified address means this host, as it does to connect(2).
    const remoteAddress = address.some((byte) => byte !== 0) ? address : localAddress;
    const [mtu] = getSocketOption(fd, ip.level, ip.mtu, new Int32Array(1));
    const hopLimit =
      hopLimitOfRoute(localAddress, remoteAddress) ?? getSocketOption(fd, ip.level, ip.hops, new Int32Array(1))[0];
    return { family: ip.domain, localAddress, remoteAddress, remotePort, mtu, hopLimit };
  } finally {
    close(fd);
  }
}

/**
 * Raw sockets for the TCP packets between this host and one port of a server, and for the ICMP errors about them. The
 * host's routes, neighbours and firewall apply. It keeps no process alive.
 */
export class RawPath {
  private readonly ip: typeof IPV4;
  private readonly descriptors: number[] = [];
  private readonly watches: Watch[] = [];
  private readonly tcp: number;

  constructor(
    private readonly route: ServerRoute,
    private readonly receiver: PacketReceiver,
  ) {
    const { remoteAddress, remotePort } = route;
    this.ip = versionOf(remoteAddress);
    try {
      this.tcp = this.open(IPPROTO_TCP, [{ offset: 0, bytes: 2, anyOf: [remotePort] }]);
      connectTo(this.tcp, remoteAddress, 0);
      setSocketOption(this.tcp, this.ip.level, this.ip.includeHeader, 1);
      enlargeReceiveBuffer(this.tcp);
      this.open(this.ip.icmp, [
        { offset: 0, bytes: 1, anyOf: this.ip.errors },
        { offset: ICMP_HEADER_BYTES + this.ip.headerBytes + 2, bytes: 2, anyOf: [remotePort] },
      ]);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Sends an IP packet. One that the host refuses is lost, as it might be further on, and TCP sends it again. */
  send(packet: Uint8Array, length: number): void {
    if (this.descriptors.length === 0) return;
    // The kernel sums an IPv4 header afresh.
    packet[this.ip.hopsAt] = this.route.hopLimit;
    // An ICMP error about an earlier packet fails one call, which sends nothing and clears it.
    if (sendto(this.tcp, packet, length, 0, null, 0) < 0) sendto(this.tcp, packet, length, 0, null, 0);
  }

  close(): void {
    for (const watch of this.watches.splice(0)) watch.close();
    for (const fd of this.descriptors.splice(0)) close(fd);
  }

  private open(protocol: number, matches: Match[]): number {
    const fd = openSocket(this.ip.domain, SOCK_RAW, protocol);
    this.descriptors.push(fd);
    const local = inetAddress(this.route.localAddress, 0).bytes;
    check("bind", bind(fd, local, local.length));
    attachFilter(fd, { afterIpv4Header: this.ip === IPV4, matches });
    if (this.ip === IPV6) setSocketOption(fd, IPV6.level, IPV6_RECVTCLASS, 1);
    const watch = watchReadable(fd, () => this.drain(fd, protocol));
    watch.unref();
    this.watches.push(watch);
    return fd;
  }

  private drain(fd: number, protocol: number): void {
    const missingHeader = this.ip === IPV6 ? IPV6.headerBytes : 0;
    for (let count = 0; count < BATCH && this.descriptors.length > 0; count++) {
      const length = receiveMessage(fd, this.receiver.buffer, missingHeader);
      // Any other error echoes an ICMP message, which arrives whole on the other socket.
      if (length < 0 && errno() === constants.errno.EAGAIN) break;
      if (length < 0) continue;
      if (missingHeader > 0) this.restoreIpv6Header(length, protocol);
      this.receiver.onPacket(missingHeader + length, protocol === IPPROTO_TCP ? "tcp" : "icmp");
    }
    this.receiver.onBatchEnd();
  }

  /** A raw IPv6 socket gives the payload alone (RFC 3542 section 3). */
  private restoreIpv6Header(length: number, protocol: number): void {
    const { buffer } = this.receiver;
    const trafficClass = control[16];
    buffer.set([0x60 | (trafficClass >> 4), trafficClass << 4, 0, 0, length >> 8, length, protocol, 64]);
    sender.copy(buffer, 8, 8, 24);
    buffer.set(this.route.localAddress, 24);
  }
}

function enlargeReceiveBuffer(fd: number): void {
  try {
    setSocketOption(fd, SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES);
  } catch (error) {
    if (!hasErrorCode(error, "EPERM")) throw error;
    setSocketOption(fd, SOL_SOCKET, SO_RCVBUF, RECEIVE_BUFFER_BYTES);
  }
}
