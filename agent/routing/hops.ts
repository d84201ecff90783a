import type { Exit } from "../abi/routing.js";
import { ROUTED_BY_HOST } from "../abi/verdict.js";
import { activeFeatures } from "../linux/ethtool.js";
import { type Link, xdpFeatures } from "../linux/link.js";
import { vlanTagOf } from "../linux/link-details.js";
import type { NextHop, Route } from "../linux/route.js";
import type { Settings } from "./settings.js";

const MAX_VLAN_TAGS = 2;

/** An interface that the XDP program is attached to. */
export interface Inlet {
  readonly index: number;
  readonly generic: boolean;
}

/** A route's next hop, as seen from one inlet. The fields are explained in agent/abi/routing.ts. */
export interface Hop {
  readonly exit: (typeof Exit.names)[number];
  readonly device: number;
  readonly outlet: number;
  readonly gateway: readonly number[] | undefined;
  readonly ownMac: readonly number[];
  /** Undefined keeps the request's. */
  readonly tags: readonly number[] | undefined;
  readonly mtu: number;
  readonly mss: number;
  readonly hopLimit: number;
  readonly hasDefaultTtl: boolean;
  readonly window: number;
  readonly ofSender?: boolean;
  readonly hasMarkedRival?: boolean;
  readonly inIpsec?: boolean;
}

/** What applies where a route has no metric of its own. */
type Limits = Pick<Hop, "mtu" | "hopLimit">;

export const BY_HOST: Hop = {
  exit: "host",
  device: 0,
  outlet: ROUTED_BY_HOST,
  gateway: undefined,
  ownMac: [],
  tags: undefined,
  mtu: 0,
  mss: 0,
  hopLimit: 0,
  hasDefaultTtl: true,
  window: 0,
};

/** In place of a route that does not exist. */
export const BACK: Hop = { ...BY_HOST, exit: "back", outlet: 0 };

/** The host's devices, and how they are stacked on the inlets. */
export class Devices {
  private readonly links: Map<number, Link>;
  /** Those that native XDP can send on. */
  private readonly redirectable: Set<number>;
  /** The inlets whose replies get the VLAN tags of their route, and not those of their request. */
  private readonly tagging: Set<number>;

  constructor(
    links: readonly Link[],
    inlets: readonly Inlet[],
    private readonly settings: Settings,
  ) {
    this.links = new Map(links.map((link) => [link.index, link]));
    const present = inlets.filter(({ index }) => this.links.has(index));
    // Most drivers take redirected frames only while they have a program, and some never. Before Linux 6.3 none says.
    const takers = present.flatMap((inlet) => this.stackOn(inlet).filter(({ index }) => xdpFeatures(index)?.transmit));
    const generic = new Set(inlets.filter((inlet) => inlet.generic).map(({ index }) => index));
    this.redirectable = new Set(takers.map(({ index }) => index).filter((index) => !generic.has(index)));
    this.tagging = new Set(present.filter((inlet) => this.setsTags(inlet)).map(({ index }) => index));
  }

  /** The VRF that an inlet's traffic is routed in. */
  vrfOf(inlet: Inlet): number | undefined {
    const master = this.stackOn(inlet).at(-1)?.master;
    return master?.kind === "vrf" ? master.index : undefined;
  }

  /** Whether the kernel can see a frame from the inlet as having come by that device. */
  feeds(inlet: Inlet, device: number): boolean {
    const [link, stack] = [this.links.get(device), this.stackOn(inlet)];
    if (device === this.vrfOf(inlet)) return true;
    return Boolean(link && this.descend(link, ({ index }) => stack.some((each) => each.index === index)));
  }

  hop(inlet: Inlet, route: Route, next: NextHop, ipv6: boolean): Hop {
    const link = this.links.get(next.device);
    if (!link) return BY_HOST;
    const limits = this.limitsOf(link, ipv6);
    const metrics = {
      mtu: Math.min(route.mtu ?? limits.mtu, link.mtu),
      mss: route.advertisedMss ?? 0,
      hopLimit: route.hopLimit ?? limits.hopLimit,
      hasDefaultTtl: !ipv6 && route.hopLimit === undefined,
      window: route.window ?? 0,
    };
    if (!link.ethernet || next.encapsulates) return { ...BY_HOST, ...metrics, device: link.index };
    const ends = { ...metrics, device: link.index, gateway: next.gateway && [...next.gateway], ownMac: [...link.mac] };

    const stack = this.stackOn(inlet);
    const here = this.descend(link, ({ index }) => stack.some((each) => each.index === index));
    if (here) return { ...ends, exit: "here", outlet: 0, tags: this.tagging.has(inlet.index) ? here.tags : undefined };
    // Generic XDP sends as the stack does, on any device.
    const there = this.descend(link, ({ index }) => inlet.generic || this.redirectable.has(index));
    if (there) return { ...ends, exit: "redirect", outlet: there.index, tags: there.tags };
    return { ...ends, exit: "link", outlet: link.index, tags: [] };
  }

  private limitsOf(link: Link, ipv6: boolean): Limits {
    if (!ipv6) return { mtu: link.mtu, hopLimit: Number(this.settings.ofHost("net.ipv4.ip_default_ttl") ?? 0) };
    const setting = (key: string): number => Number(this.settings.ofLink("ipv6", link.name, key) ?? 0);
    return { mtu: setting("mtu") || link.mtu, hopLimit: setting("hop_limit") };
  }

  /** The inlet, and the bond and the bridge that it is part of. */
  private stackOn(inlet: Inlet): Link[] {
    const stack: Link[] = [];
    for (let link = this.links.get(inlet.index); link; ) {
      stack.push(link);
      link = link.master && link.master.kind !== "vrf" ? this.links.get(link.master.index) : undefined;
    }
    return stack;
  }

  /** A bridge may add or remove tags at its port, and without a VLAN device the routes say nothing of them. */
  private setsTags(inlet: Inlet): boolean {
    const stack = this.stackOn(inlet);
    if (stack.slice(1).some(({ kind }) => kind === "bridge")) return false;
    const carries = (vlan: Link): boolean => stack.some(({ index }) => index === vlan.parent);
    if (![...this.links.values()].some(carries)) return false;
    // Generic XDP cannot see a tag that the driver took off, and the kernel puts it back on the reply.
    return !(inlet.generic && activeFeatures(stack[0].name)["rx-vlan-hw-parse"]);
  }

  /** Goes down from a device to the first that is wanted, with the tags that a frame gains on the way. */
  private descend(top: Link, wanted: (link: Link) => boolean): { index: number; tags: number[] } | undefined {
    const tags: number[] = [];
    for (let link: Link | undefined = top; link && tags.length <= MAX_VLAN_TAGS; ) {
      if (wanted(link)) return { index: link.index, tags };
      if (link.kind === "vlan") tags.unshift(vlanTagOf(link));
      link = this.links.get(link.carrier ?? 0);
    }
    return undefined;
  }
}
