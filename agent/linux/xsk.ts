import { constants } from "node:os";
import {
  bind,
  check,
  close,
  errno,
  getSocketOption,
  hasErrorCode,
  MSG_DONTWAIT,
  recv,
  SOCK_CLOEXEC,
  SOL_SOCKET,
  sendto,
  setSocketOption,
  socket,
} from "./libc.js";
import { MemoryMap } from "./memory-map.js";
import { SOCK_RAW } from "./socket.js";
import { XskRing } from "./xsk-ring.js";

const AF_XDP = 44;
const SOL_XDP = 283;
const SO_ERROR = 4;
const SO_SNDBUFFORCE = 32;
const OPTION = { mmapOffsets: 1, umem: 4, statistics: 7, options: 8, txBudget: 9 } as const;
const BIND = { copy: 2, needWakeup: 8 } as const;
/** In the order of struct xdp_mmap_offsets. */
const RINGS = [
  { name: "rx", option: 2, pageOffset: 0, entryWords: 4 },
  { name: "tx", option: 3, pageOffset: 0x80000000, entryWords: 4 },
  { name: "fill", option: 5, pageOffset: 0x100000000, entryWords: 2 },
  { name: "completion", option: 6, pageOffset: 0x180000000, entryWords: 2 },
] as const;
const SMALLEST_RING = 8;
const CACHE_LINE = 64;
const { EAGAIN, EBUSY } = constants.errno;

/** The kernel keeps this much at the start of each received frame. */
export const XDP_HEADROOM = 256;

/** In place of an interface's index: the socket stays unbound, and reaches no network. */
export const NO_DEVICE = 0;

export interface XskOptions {
  readonly interfaceIndex: number;
  readonly queue: number;
  /** 2048 or 4096. */
  readonly frameBytes: number;
  /** Each is a power of two, or 0 for a socket that only transmits or only receives. */
  readonly receiveFrames: number;
  readonly transmitFrames: number;
  /** Receive frames beyond what the receive ring can hold. */
  readonly spareFrames: number;
  /** Otherwise zero-copy is used where the driver has it. */
  readonly forceCopy: boolean;
}

export interface FrameReceiver {
  /** The bytes are the kernel's again after the batch. */
  onFrame(offset: number, length: number): void;
}

export interface XskStatistics {
  /** The fill ring was empty, or the packet too large for a frame. */
  readonly noFrame: number;
  readonly receiveRingFull: number;
  readonly transmitRefused: number;
}

/** An AF_XDP socket with a UMEM of its own: the receive frames first, then the transmit frames. */
export class Xsk {
  readonly fd: number;
  readonly bytes: Uint8Array;
  readonly zeroCopy: boolean;
  private readonly umem: MemoryMap;
  private readonly rings: XskRing[] = [];
  private readonly rx: XskRing;
  private readonly tx: XskRing;
  private readonly fill: XskRing;
  private readonly completion: XskRing;
  /** A stack, so that the frame used next is the one most likely in cache. */
  private readonly freeFrames: Int32Array;
  private freeCount: number;
  private transmitRefused = 0;
  /** Kept only so that the compiler keeps the loads. */
  prefetched = 0;

  constructor(private readonly options: XskOptions) {
    const { frameBytes, transmitFrames } = options;
    const receiveFrames = options.receiveFrames + options.spareFrames;
    this.umem = new MemoryMap((receiveFrames + transmitFrames) * frameBytes);
    this.umem.preferHugePages();
    this.bytes = new Uint8Array(this.umem.buffer);
    this.freeFrames = Int32Array.from({ length: transmitFrames }, (_, index) => (receiveFrames + index) * frameBytes);
    this.freeCount = transmitFrames;
    this.fd = check("socket(AF_XDP)", socket(AF_XDP, SOCK_RAW | SOCK_CLOEXEC, 0));
    try {
      this.createRings();
      [this.rx, this.tx, this.fill, this.completion] = this.mapRings();
      for (let frame = 0; frame < receiveFrames; frame++) this.fill.words[this.fill.next()] = frame * frameBytes;
      this.fill.publishProduced();
      this.widenTransmit();
      if (options.interfaceIndex !== NO_DEVICE) this.bindToQueue();
    } catch (error) {
      this.close();
      throw error;
    }
    this.zeroCopy = (getSocketOption(this.fd, SOL_XDP, OPTION.options, new Uint32Array(1))[0] & 1) !== 0;
  }

  get framesInFlight(): number {
    this.reclaim();
    return this.options.transmitFrames - this.freeCount;
  }

  /** Hands over up to `limit` frames, gives them back to the kernel, and returns how many there were. */
  receive(receiver: FrameReceiver, limit: number): number {
    const { rx, fill } = this;
    const count = Math.min(rx.available(), limit);
    const frameMask = -this.options.frameBytes;
    this.prefetch(count);
    for (let index = 0; index < count; index++) {
      const word = rx.next();
      const offset = rx.words[word];
      fill.words[fill.next()] = offset & frameMask;
      receiver.onFrame(offset, rx.words[word + 2]);
    }
    rx.publishConsumed();
    fill.publishProduced();
    if (this.zeroCopy && fill.needsWakeup()) recv(this.fd, null, 0, MSG_DONTWAIT);
    return count;
  }

  /** The offset of a free transmit frame, or -1. It stays free until `commit`. */
  reserve(): number {
    if (this.freeCount === 0) this.reclaim();
    return this.freeCount === 0 ? -1 : this.freeFrames[this.freeCount - 1];
  }

  commit(offset: number, length: number): void {
    const word = this.tx.next();
    this.tx.words[word] = offset;
    this.tx.words[word + 2] = length;
    this.freeCount--;
  }

  /** Sends what was committed. Returns false if the link is backed up or down. */
  send(): boolean {
    const { tx } = this;
    let backlog = tx.backlog();
    if (backlog > 0) tx.publishProduced();
    if (this.zeroCopy) {
      if (backlog > 0 && tx.needsWakeup()) sendto(this.fd, null, 0, MSG_DONTWAIT, null, 0);
      backlog = 0;
    }
    // In copy mode the call itself sends, and may stop after a batch or at a frame that the driver drops.
    while (backlog > 0) {
      const error = sendto(this.fd, null, 0, MSG_DONTWAIT, null, 0) < 0 ? errno() : 0;
      if (error === EBUSY) this.transmitRefused++;
      const left = tx.backlog();
      const failed = error !== 0 && error !== EAGAIN && error !== EBUSY;
      if (left === backlog || failed) break;
      backlog = left;
    }
    this.reclaim();
    const hasRoom = this.freeCount > 0 || this.options.transmitFrames === 0;
    return hasRoom && backlog === 0;
  }

  /** Reads and clears the pending error, which would otherwise keep the socket ready for ever. */
  takeError(): number {
    return getSocketOption(this.fd, SOL_SOCKET, SO_ERROR, new Int32Array(1))[0];
  }

  statistics(): XskStatistics {
    const counts = getSocketOption(this.fd, SOL_XDP, OPTION.statistics, new BigUint64Array(6));
    const [dropped, , invalid, ringFull, fillRingEmpty] = counts;
    return {
      // In copy mode an empty fill ring is among the drops. In zero-copy the NIC drops, and only this tells of it.
      noFrame: Number(this.zeroCopy ? dropped + fillRingEmpty : dropped),
      receiveRingFull: Number(ringFull),
      transmitRefused: this.transmitRefused + Number(invalid),
    };
  }

  /** The receive, transmit, fill and completion rings. Without a device, a second set stands for the kernel's ends. */
  mapRings(): XskRing[] {
    const all = getSocketOption(this.fd, SOL_XDP, OPTION.mmapOffsets, new BigUint64Array(16));
    for (const [index, { name, pageOffset, entryWords }] of RINGS.entries()) {
      const [producer, consumer, entries, flags] = Array.from(all.subarray(index * 4, index * 4 + 4), Number);
      const offsets = { producer, consumer, entries, flags };
      this.rings.push(new XskRing(this.fd, pageOffset, offsets, this.sizeOf(name), entryWords));
    }
    return this.rings.slice(-RINGS.length);
  }

  close(): void {
    for (const ring of this.rings) ring.release();
    close(this.fd);
    this.umem.release();
  }

  /** Another core wrote the frames. Touching all their headers first lets the cache misses overlap. */
  private prefetch(count: number): void {
    const { rx, bytes } = this;
    let touched = 0;
    for (let index = 0; index < count; index++) {
      const offset = rx.words[rx.ahead(index)];
      touched |= bytes[offset] | bytes[offset + CACHE_LINE] | bytes[offset + 2 * CACHE_LINE];
    }
    this.prefetched = touched;
  }

  private reclaim(): void {
    const { completion } = this;
    const count = completion.available();
    if (count === 0) return;
    for (let index = 0; index < count; index++) this.freeFrames[this.freeCount++] = completion.words[completion.next()];
    completion.publishConsumed();
  }

  private createRings(): void {
    const { umem, bytes, options } = this;
    const registration = BigUint64Array.of(umem.address, BigInt(bytes.length), BigInt(options.frameBytes), 0n);
    setSocketOption(this.fd, SOL_XDP, OPTION.umem, registration);
    for (const { name, option } of RINGS) setSocketOption(this.fd, SOL_XDP, option, this.sizeOf(name));
  }

  private sizeOf(ring: (typeof RINGS)[number]["name"]): number {
    const { receiveFrames: rx, spareFrames, transmitFrames: tx } = this.options;
    const entries = { rx, fill: rx + spareFrames, tx, completion: tx }[ring];
    return 2 ** Math.ceil(Math.log2(Math.max(entries, SMALLEST_RING)));
  }

  /** By default one call sends 32 frames, and about 100 may be in flight. */
  private widenTransmit(): void {
    const { frameBytes, transmitFrames } = this.options;
    if (transmitFrames === 0) return;
    setSocketOption(this.fd, SOL_SOCKET, SO_SNDBUFFORCE, transmitFrames * frameBytes);
    try {
      setSocketOption(this.fd, SOL_XDP, OPTION.txBudget, transmitFrames);
    } catch (error) {
      // The option came with Linux 6.17; without it `send` makes more calls.
      if (!hasErrorCode(error, "ENOPROTOOPT")) throw error;
    }
  }

  private bindToQueue(): void {
    const { interfaceIndex, queue, forceCopy } = this.options;
    const flags = BIND.needWakeup | (forceCopy ? BIND.copy : 0);
    const address = Uint32Array.of(AF_XDP | (flags << 16), interfaceIndex, queue, 0);
    check("bind(AF_XDP)", bind(this.fd, address, address.byteLength));
  }
}
