import { ListenerLoad, loadIndex, SOURCE_BUCKETS, sourceIndex } from "../abi/ledger.js";
import type { FastOpenPause } from "./fast-open/pause.js";
import type { EngineListener } from "./host.js";

/** A cell of the ledger. Workers share it, so a limit is checked by taking first and giving back. */
export class Gauge {
  /** This worker's part of the value. */
  own = 0;

  constructor(
    private readonly ledger: Int32Array,
    private readonly index: number,
  ) {}

  get value(): number {
    return Atomics.load(this.ledger, this.index);
  }

  add(amount: number): void {
    this.own += amount;
    Atomics.add(this.ledger, this.index, amount);
  }

  take(limit: number): boolean {
    this.own++;
    if (Atomics.add(this.ledger, this.index, 1) < limit) return true;
    this.add(-1);
    return false;
  }

  /** Takes one off, whoever added it. False if there was none. */
  giveBack(): boolean {
    const { value } = this;
    return value > 0 && Atomics.compareExchange(this.ledger, this.index, value, value - 1) === value;
  }
}

/** A listener in its slot. Connections keep it after it is removed, and so give back the gauges that they took. */
export class Listener {
  readonly halfOpen: Gauge;
  readonly pending: Gauge;
  readonly connections: Gauge;
  readonly overdrawn: Gauge;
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
    this.overdrawn = gauge(ListenerLoad.at.overdrawn);
    this.transactions = gauge(ListenerLoad.at.transactions);
    this.pausedBy = gauge(ListenerLoad.at.pausedBy);
  }

  pendingFrom(sourceBucket: number): Gauge {
    return new Gauge(this.ledger, sourceIndex(sourceBucket & (SOURCE_BUCKETS - 1)));
  }
}
