import { negated, sumTallies, tallyOf } from "../base/tally.js";
import { DriverDrop, DriverEvent } from "../drivers/counters.js";
import { ProxyDrop } from "../proxy/drops.js";
import { latestNews } from "../proxy/news.js";
import { EngineDrop, EngineEvent } from "../tcp/counters.js";
import type { EngineUsage } from "../tcp/host.js";
import type { Front, ListenerTallies } from "../xdp/front.js";
import { isIdle, readGauges } from "../xdp/gauges.js";
import type { Statistics } from "./contract.js";
import type { Slot } from "./slots.js";
import type { Worker, WorkerReport } from "./worker.js";

// Every name is reported, also while no engine runs.
const NO_DROPS = tallyOf([...EngineDrop.names, ...DriverDrop.names, ...ProxyDrop.names], () => 0);
const NO_EVENTS = tallyOf([...EngineEvent.names, ...DriverEvent.names], () => 0);
const NO_USAGE = { flows: 0, halfOpen: 0, closing: 0, timeWait: 0, bufferBytes: 0, timers: 0 } satisfies EngineUsage;

/** Adds up what XDP and every worker have counted. */
export class StatisticsReader {
  /** What a slot's counters stood at when its present listener got it, negated. */
  private readonly offsets = new Map<number, ListenerTallies>();
  private earlier: Pick<Statistics, "drops" | "engineEvents"> = { drops: {}, engineEvents: {} };

  constructor(
    private readonly front: Front,
    private readonly workers: readonly Worker[],
    /** The one that XDP's replies take. */
    private readonly detour: { readonly refused: number },
  ) {}

  /** Makes these slots count from zero. */
  async restart(slots: readonly number[]): Promise<void> {
    if (slots.length === 0) return;
    const reports = await this.reports(slots);
    for (const [index, slot] of slots.entries()) {
      const { syns, fastOpen, events } = this.tallies(slot, reports, index);
      this.offsets.set(slot, { syns: negated(syns), fastOpen: negated(fastOpen), events: negated(events) });
    }
  }

  /** Counts on from where the old agent stopped. */
  carryOn(earlier: Statistics, slots: readonly Slot[]): void {
    this.earlier = earlier;
    for (const { name, slot } of slots) {
      const counted = earlier.listeners.find((listener) => listener.name === name);
      if (counted) this.offsets.set(slot, counted);
    }
  }

  async read(slots: readonly Slot[]): Promise<Statistics> {
    const reports = await this.reports(slots.map((listener) => listener.slot));
    const listeners = slots.map(({ name, mode, retired, slot }, index) => {
      const [tallies, offsets] = [this.tallies(slot, reports, index), this.offsets.get(slot)];
      const counted = (which: keyof ListenerTallies) => sumTallies([tallies[which], offsets?.[which] ?? {}]);
      const counts = { syns: counted("syns"), fastOpen: counted("fastOpen"), events: counted("events") };
      return { name, mode, retired, ...counts, ...readGauges(this.front.ledger, slot) };
    });
    const drops = sumTallies([
      this.front.drops(),
      NO_DROPS,
      this.earlier.drops,
      ...reports.map((report) => report.drops),
    ]);
    drops.transmit_refused += this.detour.refused;
    return {
      listeners: listeners.filter((listener) => !(listener.retired && isIdle(listener))),
      drops,
      engineEvents: sumTallies([NO_EVENTS, this.earlier.engineEvents, ...reports.map((report) => report.events)]),
      ringOverruns: { rx: drops.rx_ring_full, fill: drops.fill_ring_empty },
      upstreams: latestNews(reports.map((report) => report.upstreams)),
      usage: sumTallies([NO_USAGE, ...reports.map((report) => ({ ...report.usage }))]) as Record<
        keyof EngineUsage,
        number
      >,
      framesInFlight: reports.reduce((sum, report) => sum + report.framesInFlight, 0),
    };
  }

  private reports(slots: readonly number[]): Promise<WorkerReport[]> {
    return Promise.all(this.workers.map((worker) => worker.report(slots)));
  }

  private tallies(slot: number, reports: readonly WorkerReport[], index: number): ListenerTallies {
    const inXdp = this.front.listenerTallies(slot);
    return { ...inXdp, fastOpen: sumTallies([inXdp.fastOpen, ...reports.map((report) => report.fastOpen[index])]) };
  }
}
