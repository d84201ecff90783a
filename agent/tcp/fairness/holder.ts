import { type Connection, WAS_ESTABLISHED } from "../connection/connection.js";
import type { Resource } from "./resource.js";

/** What one source holds on one listener. */
export class Holder {
  amount = 0;
  /** What its slow connections hold, and how many others it has. */
  slowAmount = 0;
  moving = 0;
  longestLag = 0;
  private readonly connections: Connection[] = [];
  /** Still in their handshake. Somebody else may have forged them, so they must not cost the source a real one. */
  private unproven: Connection[] | undefined = undefined;
  private sorted = false;

  add(connection: Connection, amount: number, lag: number, slow: boolean): void {
    this.amount += amount;
    this.longestLag = Math.max(this.longestLag, lag);
    if (slow) this.slowAmount += amount;
    else this.moving++;
    this.connections.push(connection);
    if (connection.has(WAS_ESTABLISHED)) return;
    this.unproven ??= [];
    this.unproven.push(connection);
  }

  /** The slowest connection that still holds some, if it lags by at least `lag`. */
  slowest(resource: Resource, lag: number, spared: Connection | undefined): Connection | undefined {
    const { connections, unproven } = this;
    const holds = (connection: Connection): boolean => connection !== spared && resource.amountOf(connection) > 0;
    const doubtful = lag === 0 && unproven && lastOf(unproven, (each) => holds(each) && !each.has(WAS_ESTABLISHED));
    if (doubtful) return doubtful;
    if (!this.sorted) connections.sort((one, other) => resource.lagOf(one) - resource.lagOf(other));
    this.sorted = true;
    const connection = lastOf(connections, holds);
    return connection !== undefined && resource.lagOf(connection) >= lag ? connection : undefined;
  }
}

/** Drops what follows it. */
function lastOf(connections: Connection[], wanted: (connection: Connection) => boolean): Connection | undefined {
  while (connections.length > 0 && !wanted(connections[connections.length - 1])) connections.pop();
  return connections.at(-1);
}

const outranks = (one: Holder, other: Holder): boolean =>
  (one.amount - other.amount || one.longestLag - other.longestLag) > 0;

/** A binary heap with the greatest holder on top, and among equals the slowest. Amounts may fall meanwhile. */
export class Ranking {
  constructor(private readonly heap: Holder[]) {
    for (let at = (heap.length >> 1) - 1; at >= 0; at--) this.sink(at);
  }

  get greatest(): Holder | undefined {
    while (this.sink(0));
    return this.heap[0];
  }

  dropGreatest(): void {
    const last = this.heap.pop() as Holder;
    if (this.heap.length > 0) this.heap[0] = last;
  }

  /** False if the holder was in its place. */
  private sink(from: number): boolean {
    const { heap } = this;
    let at = from;
    for (let child = 2 * at + 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && outranks(heap[child + 1], heap[child])) child++;
      if (!outranks(heap[child], heap[at])) break;
      [heap[at], heap[child]] = [heap[child], heap[at]];
      at = child;
    }
    return at !== from;
  }
}
