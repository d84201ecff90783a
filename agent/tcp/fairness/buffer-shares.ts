import { distance } from "../../wire/sequence.js";
import type { BufferAccount } from "../buffers/budget.js";
import { type ByteQueue, CHUNK_BYTES } from "../buffers/byte-queue.js";
import { dropDataBeyondGap } from "../buffers/stale-gaps.js";
import { type Connection, WAS_ESTABLISHED } from "../connection/connection.js";
import { evict } from "../connection/lifecycle.js";
import type { Core } from "../core.js";
import { Event } from "../counters.js";
import type { Resource } from "./resource.js";

/** A queue is slow if a quarter of it has not left in this time. */
const PATIENCE_MS = 1000;
/** The most that a connection is allowed without a share to its name. */
const LARGEST_RATION = 4;

/** Shares one direction's buffers among connections. Amounts are in chunks. */
export class BufferShares implements Resource {
  readonly patienceMs: number = PATIENCE_MS;
  readonly yieldsToItself = true;
  readonly excess: number;
  /** What the shares add up to: half of what the direction may use. The rest is for those who hold more already. */
  private readonly pool: number;

  constructor(
    private readonly core: Core,
    readonly account: BufferAccount,
  ) {
    this.pool = Math.max(account.mostChunks >> 1, LARGEST_RATION);
    this.excess = core.budget.chunks >> 1;
  }

  amountOf(connection: Connection): number {
    return this.queueOf(connection)?.chunks ?? 0;
  }

  lagOf(connection: Connection): number {
    const queue = this.queueOf(connection);
    return queue === undefined ? 0 : distance(queue.movedAt, this.core.clock.tick) >>> 0;
  }

  shareOf(competitors: number): number {
    return this.pool / competitors;
  }

  reclaim(connection: Connection): void {
    if (this === this.core.sendShares || !dropDataBeyondGap(connection)) evict(connection, Event.buffer_reclaimed);
  }

  /** The bytes that a connection may buffer. Once the budget is tight, that is its part of its source's share. */
  allowance(connection: Connection): number {
    if (!this.core.budget.tight) return this.pool * CHUNK_BYTES;
    const census = this.core.arbiter.censusOf(this);
    const ration = Math.min(Math.max(this.pool / (census.size + 1), 1), LARGEST_RATION);
    if (this.lagOf(connection) >= PATIENCE_MS) return Math.floor(ration) * CHUNK_BYTES;
    const holder = census.holderOf(connection);
    const taken = this.amountOf(connection) === 0 ? holder.amount : holder.slowAmount;
    const part = (census.shareOf(connection, holder) - taken) / Math.max(holder.moving, 1);
    return Math.floor(Math.max(part, ration)) * CHUNK_BYTES;
  }

  hasShare(connection: Connection): boolean {
    return this.allowance(connection) > LARGEST_RATION * CHUNK_BYTES;
  }

  /** Frees this many chunks, at the cost of those who must give way to the connection. False if nobody must. */
  makeRoom(connection: Connection, chunks: number): boolean {
    const { account, core } = this;
    const other = this === core.sendShares ? core.receiveShares : core.sendShares;
    const takeFrom = (shares: BufferShares): boolean =>
      core.arbiter.displace(shares, connection, connection) !== undefined;
    while (account.freeChunks < chunks) {
      if (!connection.has(WAS_ESTABLISHED)) return false;
      const otherWouldHelp = account.usedChunks + chunks <= account.mostChunks;
      const [first, second] = other.account.usedChunks > account.usedChunks ? [other, this] : [this, other];
      if (otherWouldHelp ? takeFrom(first) || takeFrom(second) : takeFrom(this)) continue;
      // A writer is woken as soon as there is room, but a segment that finds none costs its sender a timeout.
      if (this === core.sendShares || core.arbiter.displaceInHaste(this, connection) === undefined) return false;
    }
    return true;
  }

  private queueOf({ sender, receiver }: Connection): ByteQueue | undefined {
    return this === this.core.sendShares ? sender.queue : receiver.queue;
  }
}
