import { bind, close, SOCK_CLOEXEC, SOCK_NONBLOCK, sendto, socket } from "./libc.js";
import { inetAddress, SOCK_RAW } from "./socket.js";

const IPPROTO_RAW = 255;
const MAX_SOURCES = 256;

/** Hands finished IP packets to the kernel, which routes them. Its sockets open at first use, and receive nothing. */
export class PacketSender {
  /** By source address: rules see the address that a raw socket is bound to, and not the one in the header. */
  private readonly sockets = new Map<string, number>();

  /** False if the packet was dropped. */
  send(packet: Uint8Array): boolean {
    const [at, bytes] = packet[0] >> 4 === 4 ? [12, 4] : [8, 16];
    const to = inetAddress(packet.subarray(at + bytes, at + 2 * bytes), 0).bytes;
    return sendto(this.socketFor(packet.subarray(at, at + bytes)), packet, packet.length, 0, to, to.length) >= 0;
  }

  close(): void {
    for (const fd of this.sockets.values()) close(fd);
    this.sockets.clear();
  }

  private socketFor(source: Uint8Array): number {
    const key = source.join();
    const known = this.sockets.get(key);
    if (known !== undefined) return known;
    if (this.sockets.size === MAX_SOURCES) this.close();
    const { family, bytes } = inetAddress(source, 0);
    const fd = socket(family, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, IPPROTO_RAW);
    if (fd < 0) return fd;
    // This fails for an address that is not the host's, which is then routed as any socket would be.
    bind(fd, bytes, bytes.length);
    this.sockets.set(key, fd);
    return fd;
  }
}
