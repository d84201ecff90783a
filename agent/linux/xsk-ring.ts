import { MemoryMap } from "./memory-map.js";

const NEED_WAKEUP = 1;

/** Byte offsets inside a ring's mapping, as XDP_MMAP_OFFSETS gives them. */
export interface RingOffsets {
  readonly producer: number;
  readonly consumer: number;
  readonly entries: number;
  readonly flags: number;
}

/**
 * One of the four single-producer, single-consumer rings of an AF_XDP socket. The indexes run freely modulo 2^32,
 * and Atomics order our reads and writes of the entries against the kernel's.
 */
export class XskRing {
  readonly words: Int32Array;
  /** Our end's index, which the kernel sees once it is published. */
  cursor = 0;
  private readonly memory: MemoryMap;
  private readonly producer: number;
  private readonly consumer: number;
  private readonly flags: number;
  private readonly entries: number;

  constructor(
    fd: number,
    pageOffset: number,
    offsets: RingOffsets,
    /** A power of two. */
    private readonly size: number,
    private readonly entryWords: number,
  ) {
    this.memory = new MemoryMap(offsets.entries + size * entryWords * 4, fd, pageOffset);
    this.words = new Int32Array(this.memory.buffer);
    this.producer = offsets.producer >> 2;
    this.consumer = offsets.consumer >> 2;
    this.flags = offsets.flags >> 2;
    this.entries = offsets.entries >> 2;
  }

  /** The index of the first word of the entry this far past the cursor. */
  ahead(entries: number): number {
    return this.entries + ((this.cursor + entries) & (this.size - 1)) * this.entryWords;
  }

  /** Steps over the entry at the cursor, and returns the index of its first word. */
  next(): number {
    const word = this.ahead(0);
    this.cursor = (this.cursor + 1) | 0;
    return word;
  }

  /** For a ring that we consume. */
  available(): number {
    return (Atomics.load(this.words, this.producer) - this.cursor) | 0;
  }

  publishConsumed(): void {
    Atomics.store(this.words, this.consumer, this.cursor);
  }

  /** For a ring that we produce: entries that the kernel has not taken yet. */
  backlog(): number {
    return (this.cursor - Atomics.load(this.words, this.consumer)) | 0;
  }

  publishProduced(): void {
    Atomics.store(this.words, this.producer, this.cursor);
  }

  needsWakeup(): boolean {
    return (Atomics.load(this.words, this.flags) & NEED_WAKEUP) !== 0;
  }

  release(): void {
    this.memory.release();
  }
}
