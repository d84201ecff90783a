import { type Memory, memoryOf } from "../../wire/memory.js";
import type { Clock } from "../support/clock.js";
import { ByteQueue, CHUNK_BYTES, type ChunkSource } from "./byte-queue.js";
import { Spares } from "./spares.js";

const SPARE_CHUNKS = 4096;
const SPARE_QUEUES = 1024;
const FEWEST_CHUNKS = 4;

/** The memory for all of an engine's data. */
export class BufferBudget {
  readonly sending: BufferAccount;
  readonly receiving: BufferAccount;
  readonly spareChunks: Spares<Memory> = new Spares(SPARE_CHUNKS);
  readonly chunks: number;

  constructor(
    bytes: number,
    readonly clock: Clock,
  ) {
    this.chunks = Math.max(Math.floor(bytes / CHUNK_BYTES), FEWEST_CHUNKS);
    this.sending = new BufferAccount(this);
    this.receiving = new BufferAccount(this);
  }

  get usedChunks(): number {
    return this.sending.usedChunks + this.receiving.usedChunks;
  }

  /** Over half is in use: buffers are held to their shares. */
  get tight(): boolean {
    return 2 * this.usedChunks > this.chunks;
  }
}

/**
 * One direction's share. Each may take three quarters of the budget, so that the other can always move: an echo must
 * be able to write before it will read.
 */
export class BufferAccount implements ChunkSource {
  usedChunks = 0;
  readonly mostChunks: number;
  readonly spareQueues: Spares<ByteQueue> = new Spares(SPARE_QUEUES);

  constructor(private readonly budget: BufferBudget) {
    this.mostChunks = budget.chunks - (budget.chunks >> 2);
  }

  get tick(): number {
    return this.budget.clock.tick;
  }

  get freeChunks(): number {
    const { chunks, usedChunks } = this.budget;
    return Math.min(chunks - usedChunks, this.mostChunks - this.usedChunks);
  }

  /** The last eighth is for connections that are within their allowance. */
  get unreservedChunks(): number {
    return Math.max(this.freeChunks - (this.mostChunks >> 3), 0);
  }

  get freeBytes(): number {
    return this.freeChunks * CHUNK_BYTES;
  }

  takeQueue(sequence: number): ByteQueue {
    const queue = this.spareQueues.take() ?? new ByteQueue(this);
    queue.startAt(sequence);
    return queue;
  }

  returnQueue(queue: ByteQueue): void {
    queue.clear();
    this.spareQueues.give(queue);
  }

  takeChunk(): Memory {
    const chunk = this.budget.spareChunks.take() ?? memoryOf(new Uint8Array(CHUNK_BYTES));
    this.usedChunks++;
    return chunk;
  }

  returnChunk(chunk: Memory): void {
    this.usedChunks--;
    this.budget.spareChunks.give(chunk);
  }
}
