import { listeningSockets } from "../../linux/listening.js";
import { readSysctl } from "../../linux/sysctl.js";
import type { QueueProbe } from "../../xdp/queue-probe.js";
import type { ListenerSetup } from "../setup.js";
import { listenersOf } from "./targets.js";

export const FAST_OPEN_SYSCTL = "net.ipv4.tcp_fastopen";
/** Without this bit the kernel takes no data in a SYN, whatever a socket says. Linux starts with it off. */
export const SERVER_BIT = 2;
export const NO_COOKIE_BIT = 0x200;

export const fastOpenBits = (): number => Number(readSysctl(FAST_OPEN_SYSCTL) ?? 0);

export const needsServerBit = ({ mode, fastOpen }: ListenerSetup): boolean => mode === "kernel" && fastOpen;

/** The bit is the whole network namespace's. These are the other ports whose servers have asked for Fast Open. */
export function bystanderPorts(listeners: readonly ListenerSetup[], probe: QueueProbe | undefined): number[] {
  const ours = listeners.filter(needsServerBit);
  const others = listeningSockets().filter((each) => listenersOf(each, ours).length === 0 && probe?.lengthOf(each));
  return [...new Set(others.map(({ port }) => port))].sort((one, other) => one - other);
}
