import { addressFaultOf } from "../agent/control/reach.js";
import type { ListenerStatus, Status } from "../agent/control/status.js";
import { formatSeconds, plural } from "./format.js";
import { type Palette, widthOf } from "./terminal.js";

// What `status` and `top` both show.

const STATES = {
  serving: "serving",
  draining: "draining",
  link_down: "not serving: the link is down",
  no_address: "not serving: the interface has no address that clients can reach",
} satisfies Record<Status["state"], string>;

/** The facts in brackets are left out where they would not fit in `columns`. */
export function headline(status: Status, palette: Palette, columns = Infinity): string {
  const state = (status.state === "serving" ? palette.green : palette.yellow)(STATES[status.state]);
  const facts = [
    `${status.xdpMode} XDP${status.zeroCopy ? ", zero-copy" : ""}`,
    plural(status.queues, "queue"),
    plural(status.workers, "worker"),
    `up ${formatSeconds(status.uptimeSeconds)}`,
  ];
  const brief = `${palette.bold(status.interface)}: ${state}`;
  const lines = [facts, facts.slice(-1)].map((shown) => `${brief} (${shown.join(", ")})`);
  return lines.find((line) => widthOf(line) <= columns) ?? brief;
}

export function conditionOf(listener: ListenerStatus, palette: Palette): string {
  if (listener.retired) return palette.dim("closing");
  const fault = addressFaultOf(listener);
  if (fault) return palette.yellow(fault);
  const troubles = [
    listener.underPressure && palette.red("FLOOD"),
    listener.whyUnprotected && palette.red("not protected"),
    listener.fastOpenPaused && palette.yellow("TFO paused"),
  ];
  return troubles.filter(Boolean).join(", ") || "calm";
}

/** Over the counts whose names pass `include`. */
export function sumOf(counts: Record<string, number>, include: (name: string) => boolean = () => true): number {
  return Object.entries(counts).reduce((sum, [name, count]) => (include(name) ? sum + count : sum), 0);
}

export const isAccepted = (result: string): boolean => result.startsWith("accepted");

/** A valid cookie that got no fast open. Anyone can forge wrong cookies, and a flood of them would drown this out. */
export const isFallback = (result: string): boolean =>
  !isAccepted(result) && result !== "cookie_requested" && result !== "invalid_cookie";

/** The largest first, without those at zero. */
export function listCounts(counts: Record<string, number>, format: (count: number) => string): string[] {
  const seen = Object.entries(counts).filter(([, count]) => count > 0);
  return seen.sort(([, one], [, other]) => other - one).map(([name, count]) => `${name} ${format(count)}`);
}
