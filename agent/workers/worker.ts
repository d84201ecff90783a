import { FastOpenResult } from "../abi/counters.js";
import type { Log } from "../base/log.js";
import { Quota } from "../base/quota.js";
import { sumTallies, type Tally, tallyOf } from "../base/tally.js";
import type { HookLayout } from "../drivers/geometry.js";
import { type DriverOptions, RingDriver } from "../drivers/ring-driver.js";
import type { UpstreamNews } from "../proxy/news.js";
import { Proxies } from "../proxy/proxy.js";
import { DROP_BASE, EngineDrop, EngineEvent, EVENT_BASE, fastOpenCounter } from "../tcp/counters.js";
import type { EngineUsage, HandshakeEvent } from "../tcp/host.js";
import type { StreamInfo } from "../tcp/stream/stream.js";
import { type Setback, setbackFrom } from "../upgrade/state/setback.js";
import { type Giving, giveWorker, takeWorker } from "../upgrade/state/worker-state.js";
import type { Memory } from "../wire/memory.js";
import type { Selection } from "../wire/selection.js";
import { withAcceptors } from "./acceptors.js";
import type { TracedFrame, TracedHandshake, WorkerListener } from "./contract.js";
import { Warmth } from "./rehearsal/warmth.js";

/** Bounds what a trace can queue between threads. */
const TRACED_PER_SECOND = 50_000;

export interface WorkerReport {
  readonly drops: Tally;
  readonly events: Tally;
  /** In the order of the slots that were asked for. */
  readonly fastOpen: readonly Tally[];
  readonly upstreams: Record<string, UpstreamNews>;
  readonly usage: EngineUsage;
  readonly framesInFlight: number;
}

export interface WorkerTrace {
  readonly every: number;
  readonly frames: boolean;
}

export interface WorkerEvents {
  readonly log: Log;
  onHandshake(handshake: TracedHandshake): void;
  onFrame(frame: TracedFrame): void;
}

/** One worker's share of the traffic. Every call is asynchronous, so it may as well be in another thread. */
export interface Worker {
  configure(listeners: readonly WorkerListener[], mtu: number): Promise<void>;
  /** Begins to have V8 compile the code that such a listener needs, unless it has begun. True once that is over. */
  warmUp(listener: WorkerListener): Promise<boolean>;
  /** Returns the devices on which one of its sockets has no zero-copy. */
  serveHooks(hooks: readonly HookLayout[]): Promise<number[]>;
  report(slots: readonly number[]): Promise<WorkerReport>;
  connections(limit: number, selection: Selection): Promise<StreamInfo[]>;
  kill(selection: Selection): Promise<number>;
  trace(request: WorkerTrace | undefined): Promise<void>;
  /** These two are the sides of an upgrade, and block the worker's thread. */
  give(giving: Giving): Promise<Setback | undefined>;
  take(channel: number): Promise<void>;
  close(): Promise<void>;
}

/** Unix milliseconds with a fraction. It never steps back, so captured frames stay in order. */
export function wallClock(): number {
  return performance.timeOrigin + performance.now();
}

export class LocalWorker implements Worker {
  private readonly proxies: Proxies;
  private readonly closing = new AbortController();
  private readonly warmth: Warmth;
  private readonly traceQuota = new Quota(TRACED_PER_SECOND);

  private constructor(
    private readonly driver: RingDriver,
    options: DriverOptions,
    private readonly events: WorkerEvents,
  ) {
    this.proxies = new Proxies(events.log);
    const segmentsReceived = (): number => driver.counters[EVENT_BASE + EngineEvent.code.segment_received];
    this.warmth = new Warmth({ options, log: events.log, closing: this.closing.signal, segmentsReceived });
  }

  static async open(options: DriverOptions, events: WorkerEvents): Promise<LocalWorker> {
    return new LocalWorker(await RingDriver.open(options, events.log), options, events);
  }

  async configure(listeners: readonly WorkerListener[], mtu: number): Promise<void> {
    const accepting = withAcceptors(listeners, this.proxies);
    this.proxies.retain(listeners.flatMap(({ service }) => (service.kind === "proxy" ? service : [])));
    this.driver.engine.setListeners(accepting);
    this.driver.engine.setMtu(mtu);
  }

  async warmUp(listener: WorkerListener): Promise<boolean> {
    return this.warmth.seek(listener);
  }

  serveHooks(hooks: readonly HookLayout[]): Promise<number[]> {
    return this.driver.serveHooks(hooks);
  }

  async report(slots: readonly number[]): Promise<WorkerReport> {
    const { counters, engine, framesInFlight } = this.driver;
    const engineDrops = tallyOf(EngineDrop.names, (code) => counters[DROP_BASE + code]);
    return {
      drops: sumTallies([
        engineDrops,
        this.driver.drops(),
        this.proxies.drops(),
        { trace_overrun: this.traceQuota.refused },
      ]),
      events: { ...tallyOf(EngineEvent.names, (code) => counters[EVENT_BASE + code]), ...this.driver.events() },
      fastOpen: slots.map((slot) => tallyOf(FastOpenResult.names, (code) => counters[fastOpenCounter(slot, code)])),
      upstreams: this.proxies.news(),
      usage: engine.usage(),
      framesInFlight,
    };
  }

  async connections(limit: number, selection: Selection): Promise<StreamInfo[]> {
    this.driver.beginBatch();
    this.driver.endBatch();
    return this.driver.engine.connections(limit, selection);
  }

  async kill(selection: Selection): Promise<number> {
    this.driver.beginBatch();
    const reset = this.driver.engine.kill(selection);
    this.driver.endBatch();
    return reset;
  }

  async trace(request: WorkerTrace | undefined): Promise<void> {
    let seen = 0;
    const observe = (event: HandshakeEvent): void => {
      if (seen++ % (request?.every ?? 1) !== 0 || !this.traceQuota.take()) return;
      this.events.onHandshake({ ...event, time: Date.now(), by: "engine" });
    };
    const capture = (memory: Memory, offset: number, length: number): void => {
      if (!this.traceQuota.take()) return;
      this.events.onFrame({ time: wallClock(), length, bytes: memory.bytes.slice(offset, offset + length) });
    };
    this.driver.engine.observer = request && observe;
    this.driver.sink.tap = request?.frames ? capture : undefined;
  }

  async give(giving: Giving): Promise<Setback | undefined> {
    try {
      giveWorker(this.driver, this.proxies, giving);
      return undefined;
    } catch (error) {
      return setbackFrom(error);
    }
  }

  async take(channel: number): Promise<void> {
    takeWorker(this.driver, this.proxies, channel);
  }

  async close(): Promise<void> {
    this.closing.abort();
    this.driver.close();
    this.proxies.close();
  }
}
