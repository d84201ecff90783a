import { AF_PACKET } from "./frame-sender.js";
import {
  addressOf,
  bind,
  check,
  close,
  libc,
  MSG_DONTWAIT,
  recv,
  SOCK_CLOEXEC,
  SOL_SOCKET,
  sendto,
  setSocketOption,
  socket,
} from "./libc.js";
import { SO_RCVBUFFORCE, SOCK_RAW } from "./socket.js";

const ETH_P_ALL = 3;
const SOL_PACKET = 263;
const PACKET_VNET_HDR = 15;
const PACKET_QDISC_BYPASS = 20;
const PACKET_IGNORE_OUTGOING = 23;
const RECEIVE_BUFFER_BYTES = 16 << 20;
const POLLIN = 1;

/** Room for an unsegmented 64 KiB packet with all its headers. */
const LARGEST_FRAME = 66_000;

const sendmmsg = libc.func("int sendmmsg(int, void *, unsigned int, int)");
const ppoll = libc.func("int ppoll(void *, unsigned long, void *, void *)");

export interface PacketSocketOptions {
  /** Receive nothing, so that the socket costs incoming frames nothing. */
  readonly sendOnly?: boolean;
  /** Each frame has a virtio header in front, which carries its unfinished checksum and segmentation. */
  readonly keepOffloads?: boolean;
}

/** Whole Ethernet frames, to and from one interface (packet(7)). It does not see frames that leave. */
export class PacketSocket {
  readonly fd: number = check("socket", socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0));
  readonly #scratch = Buffer.allocUnsafe(LARGEST_FRAME);

  constructor(interfaceIndex: number, { sendOnly, keepOffloads }: PacketSocketOptions = {}) {
    setSocketOption(this.fd, SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES);
    setSocketOption(this.fd, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1);
    if (sendOnly) setSocketOption(this.fd, SOL_PACKET, PACKET_QDISC_BYPASS, 1);
    if (keepOffloads) setSocketOption(this.fd, SOL_PACKET, PACKET_VNET_HDR, 1);
    const link = Buffer.alloc(20); // struct sockaddr_ll
    link.writeUInt16LE(AF_PACKET, 0);
    link.writeUInt16BE(sendOnly ? 0 : ETH_P_ALL, 2);
    link.writeInt32LE(interfaceIndex, 4);
    check("bind", bind(this.fd, link, link.length));
  }

  /** False if the link dropped the frame. */
  send(frame: Uint8Array): boolean {
    return sendto(this.fd, frame, frame.length, 0, null, 0) >= 0;
  }

  /** Sends the first `count` frames with one system call, and returns how many the link took. */
  sendBatch(batch: FrameBatch, count: number): number {
    return Math.max(0, sendmmsg(this.fd, batch.messages, count, 0));
  }

  /** A copy of the next frame, if one is waiting. */
  receive(): Buffer | undefined {
    const length = recv(this.fd, this.#scratch, LARGEST_FRAME, MSG_DONTWAIT);
    return length < 0 ? undefined : Buffer.from(this.#scratch.subarray(0, length));
  }

  close(): void {
    close(this.fd);
  }
}

/** Copies of one frame, laid out for sendmmsg(2). Change them in place between sends. */
export class FrameBatch {
  readonly frames: DataView[] = [];
  readonly messages: BigUint64Array;

  constructor(template: Uint8Array, count: number) {
    const MESSAGE_WORDS = 8; // struct mmsghdr
    const VECTOR_WORDS = 2; // struct iovec
    const structWords = count * (MESSAGE_WORDS + VECTOR_WORDS);
    const memory = new ArrayBuffer(structWords * 8 + count * template.length);
    this.messages = new BigUint64Array(memory, 0, structWords);
    const base = addressOf(this.messages);
    for (let index = 0; index < count; index++) {
      const vector = count * MESSAGE_WORDS + index * VECTOR_WORDS;
      const offset = structWords * 8 + index * template.length;
      new Uint8Array(memory, offset).set(template);
      this.frames.push(new DataView(memory, offset, template.length));
      this.messages.set([base + BigInt(offset), BigInt(template.length)], vector);
      this.messages.set([base + BigInt(vector * 8), 1n], index * MESSAGE_WORDS + 2);
    }
  }
}

/** Blocks the thread until a descriptor is readable or closed, or the time is up. Finer than Node's timers. */
export function blockUntilReadable(descriptors: readonly number[], milliseconds: number): boolean[] {
  const polls = Int32Array.from(descriptors.flatMap((fd) => [fd, POLLIN]));
  const nanoseconds = BigInt(Math.max(0, Math.round(milliseconds * 1e6)));
  ppoll(polls, descriptors.length, BigInt64Array.of(nanoseconds / 1_000_000_000n, nanoseconds % 1_000_000_000n), null);
  return descriptors.map((_, index) => polls[index * 2 + 1] >>> 16 !== 0);
}
