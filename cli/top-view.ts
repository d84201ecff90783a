import type { Status } from "../agent/control/status.js";
import { formatCount } from "./format.js";
import { conditionOf, headline, isAccepted, isFallback, listCounts, sumOf } from "./status-view.js";
import { type Palette, table } from "./terminal.js";

type Counts = Record<string, number>;

export interface ListenerRates {
  readonly name: string;
  readonly syns: Counts;
  readonly fastOpen: Counts;
  /** Of the SYNs with a valid cookie, the part that got a fast open; null if there were none. */
  readonly fastOpenShare: number | null;
  readonly pending: number;
  readonly connections: number;
  readonly underPressure: boolean;
  readonly fastOpenPaused: boolean;
}

/** Each count is for one second. */
export interface Rates {
  readonly listeners: readonly ListenerRates[];
  readonly drops: Counts;
}

export function ratesBetween(before: Status, after: Status): Rates {
  const seconds = Math.max(after.uptimeSeconds - before.uptimeSeconds, 0.001);
  // A listener that was removed and added again counts from zero.
  const perSecond = (now: Counts, then: Counts = {}): Counts =>
    Object.fromEntries(
      Object.entries(now).map(([name, count]) => [name, Math.max(0, count - (then[name] ?? 0)) / seconds]),
    );
  const listeners = after.listeners.map((listener): ListenerRates => {
    const { name, pending, connections, underPressure, fastOpenPaused } = listener;
    const earlier = before.listeners.find((each) => each.name === name);
    const fastOpen = perSecond(listener.fastOpen, earlier?.fastOpen);
    const accepted = sumOf(fastOpen, isAccepted);
    const tried = accepted + sumOf(fastOpen, isFallback);
    const syns = perSecond(listener.syns, earlier?.syns);
    const fastOpenShare = tried > 0 ? accepted / tried : null;
    return { name, syns, fastOpen, fastOpenShare, pending, connections, underPressure, fastOpenPaused };
  });
  return { listeners, drops: perSecond(after.drops, before.drops) };
}

export function drawTop(status: Status, rates: Rates, palette: Palette): string[] {
  const headings = ["LISTENER", "SYN/s", "XDP/s", "TFO/s", "OK", "BAD/s", "PENDING", "CONNS", "STATE"].map(
    palette.bold,
  );
  const rows = rates.listeners.map(({ name, syns, fastOpen, fastOpenShare, pending, connections }, index) => {
    const listener = status.listeners[index];
    return [
      name,
      formatRate(sumOf(syns)),
      formatRate(syns.xdp),
      formatRate(sumOf(fastOpen, isAccepted)),
      fastOpenShare === null ? "-" : `${Math.floor(fastOpenShare * 100)}%`,
      formatRate(fastOpen.invalid_cookie),
      listener.fastOpenEnabled ? `${pending}/${listener.maxPending}` : "-",
      listener.mode === "kernel" ? "-" : formatCount(connections),
      conditionOf(listener, palette),
    ];
  });
  const fallbacks: Counts = {};
  for (const [result, rate] of rates.listeners.flatMap(({ fastOpen }) => Object.entries(fastOpen))) {
    if (isFallback(result)) fallbacks[result] = (fallbacks[result] ?? 0) + rate;
  }
  const listed = (counts: Counts): string => listCounts(counts, formatRate).join(", ") || "none";
  const totals = table([
    ["Fallbacks/s", listed(fallbacks)],
    ["Drops/s", listed(rates.drops)],
  ]);
  return [headline(status, palette), ...totals, "", ...table([headings, ...rows], "lrrrrrrrl")];
}

function formatRate(rate: number): string {
  return rate > 0 && rate < 0.95 ? rate.toFixed(1) : formatCount(rate);
}
