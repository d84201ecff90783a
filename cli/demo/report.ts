import { type Palette, table } from "../terminal.js";
import type { DemoResults, ServerResults, Trial } from "./measure.js";

const CELLS_FOR_A_ROUND_TRIP = 6;
const LONGEST_BAR = 15;

/** The two servers side by side. A bar's length is its time; green means that a round trip was saved. */
export function renderDemo({ roundTripMs, linux, tfoctl }: DemoResults, palette: Palette): string[] {
  const { bold, dim, green, yellow, red } = palette;
  const time = ({ answered, firstByteMs }: Trial): string => {
    if (answered === 0) return red("no answer");
    const roundTrips = firstByteMs / roundTripMs;
    const bar = "█".repeat(Math.min(LONGEST_BAR, Math.round(roundTrips * CELLS_FOR_A_ROUND_TRIP)));
    return `${firstByteMs.toFixed(1).padStart(5)} ms ${(roundTrips < 1.5 ? green : yellow)(bar)}`;
  };
  const share = (part: number, { requests }: Trial): string =>
    (part >= requests * 0.99 ? green : red)(`${String(part).padStart(3)} of ${requests}`);
  const row = (label: string, cell: (server: ServerResults) => string): string[] => [
    `  ${label}`,
    cell(linux),
    cell(tfoctl),
  ];
  return [
    `A Linux client fetches a page over a ${roundTripMs} ms round trip. Times are medians.`,
    "",
    ...table([
      [bold("On a calm network"), bold("Linux alone"), bold("tfoctl")],
      row("First byte, plain TCP", ({ calm }) => time(calm.plain)),
      row("First byte, Fast Open", ({ calm }) => time(calm.fastOpen)),
      [],
      [bold("During a SYN flood")],
      row("Forged SYNs a second", ({ flood }) => dim(flood.synsPerSecond.toLocaleString("en-US"))),
      row("First byte, Fast Open", ({ flood }) => time(flood.fastOpen)),
      row("Fast opens kept", ({ flood }) => share(flood.fastOpen.fastOpened, flood.fastOpen)),
      row("Plain clients served", ({ flood }) => share(flood.plain.answered, flood.plain)),
    ]),
    "",
    `To do this for a server that runs on port 80: ${bold("sudo tfoctl run --listen :80 --fast-open")}`,
    dim("Add --upstream, which relays through tfoctl's own TCP engine, only if:"),
    dim("  you need TCPCT, or Fast Open with no cookie;"),
    dim("  the server is on a Unix socket or another host;"),
    dim("  `tfoctl doctor` says that the kernel is too old, or the server's socket out of reach."),
  ];
}
