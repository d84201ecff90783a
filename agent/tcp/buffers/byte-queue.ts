import { copyAndSum, swapSum } from "../../wire/checksum.js";
import { copyBytes, copyWords, type Memory } from "../../wire/memory.js";
import { distance, plus } from "../../wire/sequence.js";

const CHUNK_BITS = 12;
export const CHUNK_BYTES: number = 1 << CHUNK_BITS;
const IN_CHUNK = CHUNK_BYTES - 1;
const SMALL_RING = 32;

export interface ChunkSource {
  readonly tick: number;
  takeChunk(): Memory;
  returnChunk(chunk: Memory): void;
}

/**
 * Bytes addressed by sequence number, in a ring of pooled chunks. It may have gaps, so out-of-order data goes straight
 * to its final place. Its owner knows which bytes are valid.
 */
export class ByteQueue {
  chunks = 0;
  /** The tick at which it was taken, or last saw a quarter of its chunks leave, and how many have left since. */
  movedAt = 0;
  private moved = 0;
  private ring: (Memory | undefined)[] = new Array(SMALL_RING).fill(undefined);
  /** The ring index and the sequence number of the first chunk. */
  private first = 0;
  private base = 0;
  /** Ring slots from the first to the last chunk. */
  private span = 0;

  constructor(private readonly source: ChunkSource) {}

  startAt(sequence: number): void {
    this.base = sequence;
    this.noteMoved();
  }

  /** How many new chunks `put` would take. */
  chunksNeeded(sequence: number, length: number): number {
    const position = distance(this.base, sequence);
    let needed = 0;
    for (let index = position >> CHUNK_BITS; index <= (position + length - 1) >> CHUNK_BITS; index++) {
      if (index >= this.span || this.ring[this.slotOf(index)] === undefined) needed++;
    }
    return needed;
  }

  /** The bytes that fit after `end` without a new chunk. */
  roomAfter(end: number): number {
    return Math.max((this.span << CHUNK_BITS) - distance(this.base, end), 0);
  }

  /** An application gives an array, and a frame a view. */
  put(sequence: number, from: Uint8Array | DataView, offset: number, length: number): void {
    const start = distance(this.base, sequence);
    for (let done = 0, size = 0; done < length; done += size) {
      const at = (start + done) & IN_CHUNK;
      size = Math.min(length - done, CHUNK_BYTES - at);
      const chunk = this.provide((start + done) >> CHUNK_BITS);
      if (from instanceof DataView) copyWords(from, offset + done, chunk.view, at, size);
      else copyBytes(from, offset + done, chunk.bytes, at, size);
    }
  }

  get(sequence: number, into: Uint8Array, offset: number, length: number): void {
    const start = distance(this.base, sequence);
    for (let done = 0, size = 0; done < length; done += size) {
      const at = (start + done) & IN_CHUNK;
      size = Math.min(length - done, CHUNK_BYTES - at);
      copyBytes(this.chunkAt(start + done).bytes, at, into, offset + done, size);
    }
  }

  /** As `get`, and returns the bytes' unfolded sum. */
  getAndSum(sequence: number, into: DataView, offset: number, length: number): number {
    const start = distance(this.base, sequence);
    let sum = 0;
    for (let done = 0, size = 0; done < length; done += size) {
      const at = (start + done) & IN_CHUNK;
      size = Math.min(length - done, CHUNK_BYTES - at);
      const part = copyAndSum(this.chunkAt(start + done).view, at, into, offset + done, size);
      sum += done & 1 ? swapSum(part) : part;
    }
    return sum;
  }

  discardBefore(sequence: number): void {
    while (this.span > 0 && distance(this.base, sequence) >= CHUNK_BYTES) {
      this.discardChunk();
      if (4 * ++this.moved >= this.chunks) this.noteMoved();
    }
  }

  clear(): void {
    while (this.span > 0) this.discardChunk();
    if (this.ring.length > SMALL_RING) this.ring = new Array(SMALL_RING).fill(undefined);
    this.first = 0;
  }

  private noteMoved(): void {
    this.movedAt = this.source.tick;
    this.moved = 0;
  }

  private discardChunk(): void {
    const chunk = this.ring[this.first];
    if (chunk !== undefined) {
      this.source.returnChunk(chunk);
      this.chunks--;
    }
    this.ring[this.first] = undefined;
    this.first = this.slotOf(1);
    this.base = plus(this.base, CHUNK_BYTES);
    this.span--;
  }

  private slotOf(index: number): number {
    return (this.first + index) & (this.ring.length - 1);
  }

  private chunkAt(position: number): Memory {
    return this.ring[this.slotOf(position >> CHUNK_BITS)] as Memory;
  }

  private provide(index: number): Memory {
    while (index >= this.ring.length) {
      const { ring, first } = this;
      this.ring = ring.slice(first).concat(ring.slice(0, first), new Array(ring.length).fill(undefined));
      this.first = 0;
    }
    this.span = Math.max(this.span, index + 1);
    const slot = this.slotOf(index);
    if (this.ring[slot] === undefined) {
      this.ring[slot] = this.source.takeChunk();
      this.chunks++;
    }
    return this.ring[slot];
  }
}
