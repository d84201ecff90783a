import { median } from "../../cli/lab/statistics.js";
import { type Palette, table } from "../../cli/terminal.js";
import type { Goal, Table } from "./harness.js";

function isMet({ value, bound }: Goal): boolean | undefined {
  return bound && ("atLeast" in bound ? value >= bound.atLeast : value <= bound.atMost);
}

export function summarise({ title, series, goals }: Table) {
  return {
    title,
    series: series.map((each) => ({
      ...each,
      median: median(each.samples),
      least: Math.min(...each.samples),
      most: Math.max(...each.samples),
    })),
    // A goal has no value where --only left out one of its sides.
    goals: goals.filter((goal) => !Number.isNaN(goal.value)).map((goal) => ({ ...goal, met: isMet(goal) })),
  };
}

const figure = (value: number): string =>
  value.toLocaleString("en-US", value >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 });

export function renderTable({ title, series, goals }: ReturnType<typeof summarise>, palette: Palette): string[] {
  const { bold, dim, green, red } = palette;
  const seriesRows = series.map(({ name, samples, median, least, most, note }) => [
    `  ${name}`,
    figure(median),
    dim(samples.length > 1 ? `${figure(least)} to ${figure(most)}` : ""),
    dim(note ?? ""),
  ]);
  const goalLines = goals.map(({ what, value, bound, met }) => {
    const target = bound && ("atLeast" in bound ? `at least ${bound.atLeast}` : `at most ${bound.atMost}`);
    const verdict = bound ? ` (target ${target}: ${met ? green("met") : red("missed")})` : "";
    return `  → ${what} = ${bold(figure(value))}${verdict}`;
  });
  return [bold(title), ...table(seriesRows, "lrr"), ...goalLines];
}
