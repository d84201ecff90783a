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
  SOCK_CLOEXEC,
  SOCK_NONBLOCK,
  SOL_SOCKET,
  sendto,
  setSocketOption,
  socket,
  type Watch,
  watchReadable,
} from "./libc.js";
import { AF_INET, AF_INET6, connect, IPPROTO_TCP, inetAddress, localEndpoint, SOCK_STREAM } from "./socket.js";
import { attachFilter, DROP_ALL, type Match } from "./socket-filter.js";

const SOCK_RAW = 3;
const SO_RCVBUF = 8;
const SO_RCVBUFFORCE = 33;
const RECEIVE_BUFFER_BYTES = 4 * 1024 * 1024;
const IPV6_RECVTCLASS = 66;
const IPV6_HEADER_BYTES = 40;
const ICMP_HEADER_BYTES = 8;
const BATCH = 64;

const IPV4 = { domain: AF_INET, level: 0, includeHeader: 3, mtu: 14, icmp: 1, headerBytes: 20 };
const IPV6 = { domain: AF_INET6, level: 41, includeHeader: 36, mtu: 24, icmp: 58, headerBytes: IPV6_HEADER_BYTES };
/** Unreachable (with IPv4's "fragmentation needed"), IPv6's "packet too big", and time exceeded. */
const ICMP_ERRORS = { [AF_INET]: [3, 11], [AF_INET6]: [1, 2, 3] } as Record<number, number[]>;

const listen = libc.func("int listen(int, int)");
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

/**
 * The packets of one TCP flow that the kernel's TCP knows nothing of. Raw sockets carry them, so the host's routes,
 * neighbours and firewall apply. Addresses have 4 bytes or 16.
 */
export class RawFlow {
  readonly localAddress: Uint8Array;
  readonly localPort: number;
  readonly mtu: number;
  private readonly ip: typeof IPV4;
  private readonly descriptors: number[] = [];
  private readonly watches: Watch[] = [];
  private readonly tcp: number;

  constructor(
    remoteAddress: Uint8Array,
    remotePort: number,
    private readonly receiver: PacketReceiver,
  ) {
    this.ip = remoteAddress.length === 4 ? IPV4 : IPV6;
    try {
      this.tcp = this.open(SOCK_RAW, IPPROTO_TCP);
      const remote = inetAddress(remoteAddress, 0).bytes;
      check("connect", connect(this.tcp, remote, remote.length));
      setSocketOption(this.tcp, this.ip.level, this.ip.includeHeader, 1);
      enlargeReceiveBuffer(this.tcp);
      this.mtu = getSocketOption(this.tcp, this.ip.level, this.ip.mtu, new Int32Array(1))[0];
      this.localAddress = localEndpoint(this.tcp).address;
      this.localPort = this.reservePort();
      this.receive(this.tcp, IPPROTO_TCP, [
        { offset: 0, bytes: 2, anyOf: [remotePort] },
        { offset: 2, bytes: 2, anyOf: [this.localPort] },
      ]);
      this.receive(this.openIcmp(), this.ip.icmp, [
        { offset: 0, bytes: 1, anyOf: ICMP_ERRORS[this.ip.domain] },
        { offset: ICMP_HEADER_BYTES + this.ip.headerBytes, bytes: 2, anyOf: [this.localPort] },
      ]);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Sends an IP packet. One that the host refuses is lost, as it might be further on, and TCP sends it again. */
  send(packet: Uint8Array, length: number): void {
    if (this.descriptors.length > 0) sendto(this.tcp, packet, length, 0, null, 0);
  }

  /** Whether the flow keeps the process alive. It does not at first. */
  setReferenced(referenced: boolean): void {
    if (referenced) this.watches[0]?.ref();
    else this.watches[0]?.unref();
  }

  close(): void {
    for (const watch of this.watches.splice(0)) watch.close();
    for (const fd of this.descriptors.splice(0)) close(fd);
  }

  private open(type: number, protocol: number): number {
    const fd = check("socket", socket(this.ip.domain, type | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol));
    this.descriptors.push(fd);
    attachFilter(fd, DROP_ALL);
    return fd;
  }

  private openIcmp(): number {
    const fd = this.open(SOCK_RAW, this.ip.icmp);
    const { bytes } = inetAddress(this.localAddress, 0);
    check("bind", bind(fd, bytes, bytes.length));
    return fd;
  }

  /**
   * The kernel resets segments that find no socket. These find a listener, whose filter drops them in silence. It has
   * no address, so no other flow of this family gets the port.
   */
  private reservePort(): number {
    const fd = this.open(SOCK_STREAM, IPPROTO_TCP);
    check("listen", listen(fd, 0));
    return localEndpoint(fd).port;
  }

  private receive(fd: number, protocol: number, matches: Match[]): void {
    if (this.ip === IPV6) setSocketOption(fd, IPV6.level, IPV6_RECVTCLASS, 1);
    attachFilter(fd, { afterIpv4Header: this.ip === IPV4, matches });
    const watch = watchReadable(fd, () => this.drain(fd, protocol));
    watch.unref();
    this.watches.push(watch);
  }

  private drain(fd: number, protocol: number): void {
    const missingHeader = this.ip === IPV6 ? IPV6_HEADER_BYTES : 0;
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
    buffer.set(this.localAddress, 24);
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
