import { now } from "../../base/clock.js";
import type { Log } from "../../base/log.js";
import type { Link } from "../../linux/link.js";
import { egressHooks } from "../../linux/traffic-control.js";
import type { KernelView } from "../../xdp/kernel-view.js";
import type { HostExits } from "./firewall/exits.js";
import { arrivalsOf } from "./firewall/report.js";

/** Chance can make a harmless program look needed. A new trial costs some clients a second, so it is rare. */
const NEEDED_MS = 3_600_000;

/** The devices that an answer may leave by, and those under them. */
export function outletsOf(served: readonly Link[], exits: HostExits): number[] {
  const { links } = exits;
  const devices = [...arrivalsOf(served, links), ...[false, true].flatMap((ipv6) => exits.of(ipv6).devices)];
  // Beneath a bridge are its containers and guests too, which come and go.
  const isGuest = ({ index, kind, master }: Link): boolean =>
    (kind === "veth" || kind === "tun") && master?.kind === "bridge" && !served.some((each) => each.index === index);
  const names = new Set(devices.flatMap(({ name, beneath = [] }) => [name, ...beneath]));
  return links.filter((link) => names.has(link.name) && !isGuest(link)).map(({ index }) => index);
}

/** Has XDP find out whether its answers need the host's TC egress hooks, whenever those change; see bpf/kernel/egress.h. */
export class EgressTrials {
  private hooks = "";
  private neededSince: number | undefined;

  constructor(
    private readonly view: KernelView,
    private readonly log: Log,
  ) {}

  follow(outlets: readonly number[]): void {
    const hooks = outlets.flatMap(egressHooks).join();
    if (hooks !== this.hooks || now() - (this.neededSince ?? Infinity) > NEEDED_MS) {
      this.hooks = hooks;
      this.retry();
    } else if (this.neededSince === undefined && this.view.egressState === "needed") {
      this.neededSince = now();
      this.log.warn({ hooks }, "only SYN-ACKs that pass TC egress reach their clients, so the agent sends them");
    }
  }

  retry(): void {
    this.neededSince = undefined;
    this.view.resetEgress(this.hooks ? "on_trial" : "absent", now());
  }
}
