import type { Status } from "../agent/control/status.js";
import { formatCount } from "./format.js";
import { conditionOf, headline, isAccepted, isFallback, listCounts, sumOf } from "./status-view.js";
import { clip, type Palette, table, widthOf } from "./terminal.js";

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

const HEADINGS = ["LISTENER", "SYN/s", "XDP/s", "TFO/s", "OK", "BAD/s", "PENDING", "CONNS", "STATE"];
/** The order in which a narrow terminal loses columns. */
const LEAST_NEEDED = ["PENDING", "XDP/s", "BAD/s", "CONNS", "OK", "TFO/s"];
/** A name keeps this much while a column can go instead: any IPv4 address and port. */
const NAME_WIDTH = 21;
const LABEL_WIDTH = "Fallbacks/s  ".length;

/** No line is wider than `columns`. */
export function drawTop(status: Status, rates: Rates, palette: Palette, columns = Infinity): string[] {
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
  const listed = (counts: Counts): string => fitList(listCounts(counts, formatRate), columns - LABEL_WIDTH);
  const totals = table([
    ["Fallbacks/s", listed(fallbacks)],
    ["Drops/s", listed(rates.drops)],
  ]);
  const lines = [headline(status, palette, columns), ...totals, "", ...fitTable(rows, palette, columns)];
  return lines.map((line) => clip(line, columns));
}

function fitList(items: readonly string[], room: number): string {
  for (let count = items.length; count > 0; count--) {
    const text = [...items.slice(0, count), ...(count < items.length ? [`+${items.length - count}`] : [])].join(", ");
    if (text.length <= room || count === 1) return text;
  }
  return "none";
}

/** Leaves out whole columns, and then the middle of long names, so that no number is ever cut. */
function fitTable(rows: readonly string[][], palette: Palette, columns: number): string[] {
  const draw = (lost: number, nameWidth = Infinity): string[] => {
    const shown = (_: unknown, column: number): boolean => !LEAST_NEEDED.slice(0, lost).includes(HEADINGS[column]);
    const body = rows.map(([name, ...rest]) => [shorten(name, nameWidth), ...rest]);
    const cells = [HEADINGS.map(palette.bold), ...body].map((row) => row.filter(shown));
    return table(cells, `l${"r".repeat(cells[0].length - 2)}`);
  };
  const excess = (lines: readonly string[]): number => Math.max(...lines.map(widthOf)) - columns;
  const longest = Math.max(...rows.map(([name]) => name.length));
  for (let lost = 0; ; lost++) {
    const over = excess(draw(lost));
    if (over <= 0) return draw(lost);
    if (longest - over >= NAME_WIDTH || lost === LEAST_NEEDED.length)
      return draw(lost, Math.max(longest - over, HEADINGS[0].length));
  }
}

/** Keeps more of the end, which has the port. */
function shorten(name: string, width: number): string {
  const head = Math.floor(width / 4);
  return name.length <= width ? name : `${name.slice(0, head)}~${name.slice(head + 1 - width)}`;
}

function formatRate(rate: number): string {
  return rate > 0 && rate < 0.95 ? rate.toFixed(1) : formatCount(rate);
}
