import { MAX_BRANCHES, MAX_ROUTE_HOPS } from "../abi/routing.js";
import type { Steps } from "../base/steps.js";
import type { OutboundPolicy } from "../linux/ipsec.js";
import {
  findRoute,
  type PortRange,
  type Route,
  type RouteEntry,
  type RouteQuery,
  type RouteVariant,
  type Rule,
  routeVariants,
} from "../linux/route.js";
import { type Prefix, parsePrefix } from "../wire/address.js";
import { BACK, type Devices, type Hop, type Inlet } from "./hops.js";
import { ipsecTest } from "./ipsec.js";
import { addressOf, contains, cut, familyRange, type Range, rangeOf } from "./ranges.js";
import type { Sender } from "./senders.js";
import { type Branch, type Choice, leaf, NOTHING, split, TooManyRoutes } from "./tree.js";

/** For each family, in all tables. A route makes at most two ranges. */
export const MAX_ROUTES = MAX_BRANCHES / 2;
const MAX_QUERIES = 4 * MAX_BRANCHES;
const MAX_PORT_PIECES = 1024;
const PORTS: Range = { first: 1n, last: 0xffffn };

const rangesOf = (...prefixes: string[]): Range[] => prefixes.map((text) => rangeOf(parsePrefix(text) as Prefix));
/** XDP answers none of these, and the kernel does not route them as it does their neighbours. */
const NEVER_ANSWERED = rangesOf("0.0.0.0", "127.0.0.0/8", "224.0.0.0/4", "255.255.255.255", "::/127", "ff00::/8");
/** Every link has these, so only the frame tells which is meant. */
const [LINK_LOCAL] = rangesOf("fe80::/10");

const cutPorts = (ranges: readonly PortRange[]): Range[] =>
  cut(
    PORTS,
    ranges.map(([first, last]) => ({ first: BigInt(first), last: BigInt(last) })),
  );

/** The pieces of the client's ports, or none if there are too many. One port stands in for all that the same rules name. */
function remotePortsOf(rules: readonly Rule[]): { from: bigint; standIn: number }[] {
  const pieces = cutPorts(rules.flatMap(({ destinationPorts }) => destinationPorts));
  if (pieces.length > MAX_PORT_PIECES) return [];
  const standIns = new Map<string, number>();
  return pieces.map(({ first: from }) => {
    const port = Number(from);
    const key = rules.map(({ destinationPorts: all }) => all.some(([low, high]) => low <= port && port <= high)).join();
    const standIn = standIns.get(key) ?? port;
    standIns.set(key, standIn);
    return { from, standIn };
  });
}

const distinct = (hops: readonly Hop[]): Hop[] => [...new Map(hops.map((hop) => [JSON.stringify(hop), hop])).values()];

/** Whose routes are wanted. */
interface Asker {
  readonly inlet: Inlet;
  readonly sender: Sender | undefined;
}

/**
 * Between the ends of the prefixes and port ranges that rules and routes name, the kernel's choice cannot change. So
 * one lookup in each piece gives all of it, and the kernel's own code has judged every rule.
 */
export class RouteSurvey {
  private readonly ports: Range[];
  private readonly remotePorts: ReturnType<typeof remotePortsOf>;
  private readonly heedsTransport: boolean;
  private readonly sources: Range[];
  private readonly remotes: Range[];
  private readonly own: Range[];
  private readonly variants: RouteVariant[];
  private readonly isInIpsec: (query: RouteQuery) => boolean;
  private readonly answers = new Map<string, Route | undefined>();

  constructor(
    private readonly devices: Devices,
    private readonly ipv6: boolean,
    routes: readonly RouteEntry[],
    rules: readonly Rule[],
    policies: readonly OutboundPolicy[],
  ) {
    const selectors = [...routes, ...rules, ...policies];
    const special = [...NEVER_ANSWERED, LINK_LOCAL];
    const sourceRanges = selectors.map(({ source }) => rangeOf(source));
    this.ports = cutPorts([
      ...rules.flatMap(({ sourcePorts }) => sourcePorts),
      ...policies.flatMap(({ sourcePorts }) => (sourcePorts ? [sourcePorts] : [])),
    ]);
    this.remotePorts = remotePortsOf(rules);
    this.heedsTransport = rules.some(
      ({ byProtocol, sourcePorts, destinationPorts }) => byProtocol || sourcePorts.length + destinationPorts.length,
    );
    this.sources = cut(familyRange(ipv6), sourceRanges);
    this.remotes = cut(familyRange(ipv6), [...selectors.map(({ destination }) => rangeOf(destination)), ...special]);
    this.own = routes
      .filter(({ local }) => local)
      .map(({ destination }) => rangeOf(destination))
      .filter(({ first }) => !special.some((range) => contains(range, first)));
    this.variants = routeVariants(rules);
    this.isInIpsec = ipsecTest(policies);
  }

  /** Without a sender, the plain tree. */
  *tree(inlets: readonly Inlet[], sender?: Sender): Steps<Choice> {
    const byInterface: Branch[] = [];
    for (const inlet of [...inlets].sort((a, b) => a.index - b.index)) {
      const byPort: Branch[] = [];
      for (const { first } of this.ports)
        byPort.push({ from: first, choice: yield* this.byRemotePort({ inlet, sender }, Number(first)) });
      byInterface.push({ from: BigInt(inlet.index), choice: split("byLocalPort", byPort) });
    }
    return split("byInterface", byInterface);
  }

  private *byRemotePort(asker: Asker, localPort: number): Steps<Choice> {
    if (this.remotePorts.length === 0) throw new TooManyRoutes();
    const branches: Branch[] = [];
    const known = new Map<number, Choice>();
    for (const { from, standIn } of this.remotePorts) {
      const choice = known.get(standIn) ?? (yield* this.bySource(asker, localPort, standIn));
      known.set(standIn, choice);
      branches.push({ from, choice });
    }
    return split("byRemotePort", branches);
  }

  private *bySource(asker: Asker, localPort: number, remotePort: number): Steps<Choice> {
    const branches: Branch[] = [];
    const known = new Map<bigint | undefined, Choice>();
    const device = this.devices.vrfOf(asker.inlet);
    for (const piece of this.sources) {
      // The kernel routes only from its own addresses. Any other gets the routes of a socket that is not bound.
      const own = this.own.find(({ first, last }) => first <= piece.last && last >= piece.first);
      const source = own && (contains(own, piece.first) ? piece.first : own.first);
      const local = source === undefined ? undefined : addressOf(source);
      const choice = known.get(source) ?? (yield* this.byRemote(asker, { local, localPort, remotePort, device }));
      known.set(source, choice);
      branches.push({ from: piece.first, choice });
    }
    return split("byLocalAddress", branches);
  }

  private *byRemote(asker: Asker, query: Omit<RouteQuery, "remote">): Steps<Choice> {
    const branches: Branch[] = [];
    for (const { first } of this.remotes) {
      if (NEVER_ANSWERED.some((range) => contains(range, first))) continue;
      const choice = contains(LINK_LOCAL, first) ? NOTHING : this.choose(asker, { ...query, remote: addressOf(first) });
      if (choice) branches.push({ from: first, choice });
      yield;
    }
    return split("byRemoteAddress", branches);
  }

  /** Undefined for an address that no client has, such as the host's own. */
  private choose({ inlet, sender }: Asker, plain: RouteQuery): Choice | undefined {
    const hopsOf = (route: Route | undefined) =>
      route?.hops.map((next) => this.devices.hop(inlet, route, next, this.ipv6)) ?? [];
    const route = this.routeOf(sender, plain);
    const usual = route ? distinct(hopsOf(route).slice(0, MAX_ROUTE_HOPS)) : [BACK];
    if (usual.length === 0) return undefined;
    // Hosts with two uplinks mark a connection so that it is answered by the gateway that it came from.
    const marked = this.variants.flatMap((variant) => hopsOf(this.routeOf(sender, plain, variant)));
    const hops = distinct([...usual, ...marked]).slice(0, MAX_ROUTE_HOPS);
    const isNeighbour = usual.some(({ exit, gateway }) => exit === "here" && !gateway);
    const hasMarkedRival = !isNeighbour && hops.slice(usual.length).some(({ exit }) => exit === "here");
    if (!route && !hasMarkedRival) return NOTHING;
    // The kernel routes a raw socket's packets, as the agent's are, without their ports or protocol.
    const ofAgent = this.ask(this.heedsTransport ? { ...plain, localPort: 0, remotePort: 0, raw: true } : plain);
    const ofSender = JSON.stringify(route) !== JSON.stringify(ofAgent);
    const inIpsec = inlet.generic && this.isInIpsec(plain);
    return leaf({
      kind: "hops",
      hops: hops.map((hop) => ({ ...hop, ofSender, hasMarkedRival, inIpsec })),
      usual: usual.length,
    });
  }

  private routeOf(sender: Sender | undefined, plain: RouteQuery, variant: RouteVariant = {}): Route | undefined {
    if (!sender) return this.ask({ ...plain, ...variant });
    const device = sender.device || plain.device;
    const query = { ...plain, device, mark: variant.mark ?? sender.mark, user: sender.user, tos: sender.tos };
    if (device === plain.device) return this.ask(query);
    const onDevice = (route: Route | undefined): Route | undefined => {
      const hops = route?.hops.filter((hop) => hop.device === device) ?? [];
      return route && (hops.length > 0 || route.hops.length === 0) ? { ...route, hops } : undefined;
    };
    // IPv6 holds a lookup to its device, as it does a bound socket, only if the lookup names no source.
    return onDevice(this.ask(query)) ?? (this.ipv6 ? onDevice(this.ask({ ...query, local: undefined })) : undefined);
  }

  private ask(query: RouteQuery): Route | undefined {
    const id = Object.values(query)
      .map((value) => (value instanceof Uint8Array ? value.join() : value))
      .join("/");
    if (!this.answers.has(id)) this.answers.set(id, findRoute(query));
    if (this.answers.size > MAX_QUERIES) throw new TooManyRoutes();
    return this.answers.get(id);
  }
}
