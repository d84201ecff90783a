import { close, errno, MSG_DONTWAIT, SOL_SOCKET, sendto, setSocketOption } from "./libc.js";
import { openSocket, SOCK_RAW } from "./socket.js";

const AF_PACKET = 17;
const SOL_PACKET = 263;
const PACKET_VNET_HDR = 15;
const SO_SNDBUFFORCE = 32;
/** The kernel doubles it. It bounds what waits in the host's queueing discipline, ahead of other traffic. */
const SEND_BUFFER_BYTES = 512 << 10;

/** struct virtio_net_hdr, and its constants. */
const OFFLOAD = { size: 10, flags: 0, type: 1, headerBytes: 2, segmentSize: 4, sumStart: 6, sumOffset: 8 } as const;
const NEEDS_CHECKSUM = 1;
const SEGMENTATION = { none: 0, ipv4: 1, ipv6: 4 } as const;
const TCP_CHECKSUM_AT = 16;

/** Where a frame's parts start, and how it is to be cut. */
export interface BurstLayout {
  readonly ipv4: boolean;
  readonly tcpAt: number;
  readonly dataAt: number;
  readonly segmentSize: number;
}

/** Sends TCP frames of up to 64 KiB, and leaves their segmentation and checksums to the NIC or the kernel (packet(7)). */
export class BurstSocket {
  /** Where the frame goes in `bytes`. */
  static readonly FRAME_AT: number = OFFLOAD.size;
  readonly bytes: Uint8Array = new Uint8Array(66 << 10);
  private readonly view = new DataView(this.bytes.buffer);
  private readonly fd = openSocket(AF_PACKET, SOCK_RAW, 0);
  /** A struct sockaddr_ll. */
  private readonly address = Int32Array.of(AF_PACKET, 0, 0, 0, 0);

  constructor() {
    setSocketOption(this.fd, SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER_BYTES);
    setSocketOption(this.fd, SOL_PACKET, PACKET_VNET_HDR, 1);
  }

  /** The frame's checksum field holds the pseudo-header's sum. Returns 0, or the errno. */
  send(interfaceIndex: number, length: number, { ipv4, tcpAt, dataAt, segmentSize }: BurstLayout): number {
    const { view, address } = this;
    const whole = length - dataAt <= segmentSize;
    view.setUint8(OFFLOAD.flags, NEEDS_CHECKSUM);
    view.setUint8(OFFLOAD.type, whole ? SEGMENTATION.none : ipv4 ? SEGMENTATION.ipv4 : SEGMENTATION.ipv6);
    view.setUint16(OFFLOAD.headerBytes, dataAt, true);
    view.setUint16(OFFLOAD.segmentSize, whole ? 0 : segmentSize, true);
    view.setUint16(OFFLOAD.sumStart, tcpAt, true);
    view.setUint16(OFFLOAD.sumOffset, TCP_CHECKSUM_AT, true);
    address[1] = interfaceIndex;
    return sendto(this.fd, this.bytes, OFFLOAD.size + length, MSG_DONTWAIT, address, address.byteLength) < 0
      ? errno()
      : 0;
  }

  close(): void {
    close(this.fd);
  }
}
