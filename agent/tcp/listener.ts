import { ListenerLoad, loadIndex, SOURCE_BUCKETS, sourceIndex } from "../abi/ledger.js";
import type { FastOpenPause } from "./fast-open/pause.js";
import type { EngineListener } from "./host.js";

/** A cell of the ledger. Workers share it, so a limit is checked by taking first and giving back. */
export class Gauge {
  constructor(
    private readonly ledger: Int32Array,
    private readonly index: number,
  ) {}

  get value(): number {
    return Atomics.load(this.ledger, this.index);
  }

  add(amount: number): void {
    Atomics.add(this.ledger, this.index, amount);
  }

  take(limit: number): boolean {
    if (Atomics.add(this.ledger, this.index, 1) < limit) return true;
    this.add(-1);
    return false;
  }
}

/** A listener in its slot. Connections keep it after it is removed, and so give back the gauges that they took. */
export class Listener {
  readonly halfOpen: Gauge;
  readonly pending: Gauge;
  readonly connections: Gauge;
  readonly transactions: Gauge;
  readonly pausedBy: Gauge;
  /** Made by the first fast open that ends its handshake. */
  pause: FastOpenPause | undefined = undefined;

  constructor(
    private readonly ledger: Int32Array,
    public settings: EngineListener,
  ) {
    const gauge = (field: number): Gauge => new Gauge(ledger, loadIndex(settings.slot, field));
    this.halfOpen = gauge(ListenerLoad.at.halfOpen);
    this.pending = gauge(ListenerLoad.at.pending);
    this.connections = gauge(ListenerLoad.at.connections);
    this.transactions = gauge(ListenerLoad.at.transactions);
    this.pausedBy = gauge(ListenerLoad.at.pausedBy);
  }

  pendingFrom(sourceBucket: number): Gauge {
    return new Gauge(this.ledger, sourceIndex(sourceBucket & (SOURCE_BUCKETS - 1)));
  }
}
