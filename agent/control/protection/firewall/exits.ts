import type { Steps } from "../../../base/steps.js";
import type { Link } from "../../../linux/link.js";
import { handlesVlans } from "../../../linux/link-details.js";
import {
  findRoute,
  listRoutes,
  listRules,
  type Route,
  type RouteEntry,
  type Rule,
  routeVariants,
} from "../../../linux/route.js";
import { familyRange, rangeOf } from "../../../routing/ranges.js";
import { MAX_ROUTES } from "../../../routing/routes.js";
import { type Prefix, parsePrefix } from "../../../wire/address.js";
import { liesOn } from "../../../xdp/interfaces.js";
import { AddressSet } from "./address-set.js";
import type { Device } from "./packet.js";

/** Stand-ins for a client that only a default route leads to (RFC 5737, RFC 3849). */
const FAR_CLIENTS = ["203.0.113.1", "2001:db8:ffff:ffff::1"].map((text) => (parsePrefix(text) as Prefix).address);
const MOST_CLIENTS = 32;
const LOOPBACK = 1;

/** The far client, with the first few bits of that prefix. */
function clientIn({ address, bits }: Prefix, ipv6: boolean): Uint8Array {
  const [far, at] = [FAR_CLIENTS[Number(ipv6)], ipv6 ? 0 : 12];
  return far.with(at, address[at] | (far[at] & (0xff >> (bits - 8 * at))));
}

function linksBeneath(upper: Link, links: readonly Link[]): Link[] {
  const lowers = links.filter(({ index, master }) => master?.index === upper.index || index === upper.parent);
  return lowers.flatMap((lower) => [lower, ...linksBeneath(lower, links)]);
}

export const carriesServed = (link: Link, served: readonly Link[], links: readonly Link[]): boolean =>
  served.some((each) => each.index === link.index || liesOn(link, each, links));

export function deviceOf(link: Link, links: readonly Link[], served: readonly Link[]): Device {
  const beneath = linksBeneath(link, links);
  const { index, name, mac } = link;
  const mayTag = [link, ...beneath].some(handlesVlans);
  const device = { index, name, mac, mayTag, beneath: beneath.map((lower) => lower.name) };
  const bridge = [link, ...beneath].find(({ kind }) => kind === "bridge");
  if (!bridge) return device;
  const ports = beneath.filter(({ master }) => master?.index === bridge.index);
  const carrying = ports.filter((port) => carriesServed(port, served, links));
  const [port, another] = carrying.length > 0 ? carrying : ports;
  const known = port && !another ? { index: port.index, name: port.name } : undefined;
  return { ...device, bridge: { name: bridge.name, port: known } };
}

/** Where one family's routes may send a reply, as far as the firewall cares. */
export class Exits {
  /** Those that lead beyond their own link. A client on a link is answered by the device that it came in on. */
  readonly devices: readonly Device[];
  /** A packet's DSCP may choose its route. */
  readonly heedsDscp: boolean;
  private readonly rules: readonly Rule[];
  /** Undefined if there are too many. */
  private readonly routes: readonly RouteEntry[] | undefined;
  private readonly tunnels: readonly number[];
  /** A client for each default route that leads into a tunnel, in whichever table. */
  private readonly tunnelled: readonly Uint8Array[];
  private readonly clients: readonly Uint8Array[];
  private readonly heedsSource: boolean;
  private readonly steered = new Map<string, Route[]>();

  constructor(
    links: readonly Link[],
    served: readonly Link[],
    private readonly ipv6: boolean,
  ) {
    const [routes, rules] = [listRoutes(ipv6, MAX_ROUTES), listRules(ipv6)];
    const bitsOf = ({ bits }: Prefix): number => bits - (ipv6 ? 0 : 96);
    // A VPN takes the default route's place with two halves, or with IPv6's 2000::/3.
    const isDefault = ({ destination }: RouteEntry): boolean => bitsOf(destination) <= 3;
    const linksOf = (chosen: readonly RouteEntry[]): Link[] => {
      const used = new Set(chosen.flatMap(({ hops }) => hops.map(({ device }) => device)));
      return links.filter(({ index }) => used.has(index));
    };
    const far = routes?.filter((route) => isDefault(route) || route.hops.some(({ gateway }) => gateway)) ?? [];
    this.devices = (routes ? linksOf(far) : links).map((link) => deviceOf(link, links, served));
    this.rules = rules;
    this.routes = routes;
    this.heedsDscp = [...rules, ...(routes ?? [])].some(({ byTos }) => byTos);
    this.tunnels = links.filter(({ ethernet }) => !ethernet).map(({ index }) => index);
    const tunnelled = far.filter((route) => isDefault(route) && this.entersTunnel(route));
    const halves = new Map(tunnelled.map(({ destination }) => [destination.address.join(), destination]));
    this.tunnelled = [...halves.values()].map((half) => clientIn(half, ipv6));
    const named = far.filter((route) => !isDefault(route)).map(({ destination }) => destination.address);
    this.clients = rules.some(({ mark }) => mark !== undefined)
      ? [FAR_CLIENTS[Number(ipv6)], ...named].slice(0, MOST_CLIENTS)
      : [];
    this.heedsSource = rules.some(({ source }) => bitsOf(source) > 0);
  }

  /** Whether the agent gives these replies to the kernel, for the sake of a tunnel or of very many routes. */
  byHost(from: Prefix, localPort: number): boolean {
    if (!this.routes || this.tunnelled.length === 0) return !this.routes;
    if (this.heedsSource && from.bits < 128) return true;
    const local = this.heedsSource ? from.address : undefined;
    const leadsIn = (remote: Uint8Array): boolean =>
      [{}, ...routeVariants(this.rules)].some((variant) =>
        this.entersTunnel(findRoute({ local, localPort, remote, ...variant })),
      );
    return this.tunnelled.some(leadsIn);
  }

  /** The addresses that a route of any table may lead to by such a device. */
  *clientsBy(isChosen: (device: number) => boolean): Steps<AddressSet> {
    if (!this.routes) {
      const isWayOut = ({ index }: Device): boolean => index !== LOOPBACK && isChosen(index);
      return new AddressSet(this.devices.some(isWayOut) ? familyRange(this.ipv6) : undefined);
    }
    const tables = new Map<number, AddressSet>();
    const routes = this.routes.map((route) => ({ route, chosen: route.hops.some(({ device }) => isChosen(device)) }));
    // The longest prefix decides, and of equal ones any may.
    routes.sort(
      (one, other) => one.route.destination.bits - other.route.destination.bits || +one.chosen - +other.chosen,
    );
    for (const { route, chosen } of routes) {
      const table = tables.get(route.table) ?? new AddressSet();
      tables.set(route.table, table);
      const isForAll = !route.byTos && route.source.bits === (this.ipv6 ? 0 : 96);
      if (chosen || isForAll) table.put(rangeOf(route.destination), chosen);
      yield;
    }
    const clients = new AddressSet();
    for (const table of tables.values()) yield* clients.add(table);
    return clients;
  }

  /** Whether a routing rule tells a packet with this mark from one without. */
  heedsMark(mark: number | undefined): boolean {
    return this.rules.some((rule) => {
      const matches = (each: number): boolean => ((each ^ (rule.mark ?? 0)) & rule.markBits) === 0;
      return mark === undefined ? rule.markBits !== 0 : matches(mark) !== matches(0);
    });
  }

  /** The routes that a mark gives a listener's replies in place of their usual ones. */
  chosenBy(mark: number, from: Prefix, localPort: number): readonly Route[] {
    const local = this.heedsSource && from.bits === 128 ? from.address : undefined;
    const id = `${mark} ${localPort} ${local?.join()}`;
    const routes =
      this.steered.get(id) ??
      this.clients.flatMap((remote) => {
        const [usual, marked] = [0, mark].map((each) => findRoute({ local, localPort, remote, mark: each }));
        return marked && JSON.stringify(marked) !== JSON.stringify(usual) ? marked : [];
      });
    this.steered.set(id, routes);
    return routes;
  }

  private entersTunnel(route: Pick<Route, "hops"> | undefined): boolean {
    return route?.hops.some(({ device }) => this.tunnels.includes(device)) ?? false;
  }
}

/** The exits of both families as of one time. Each family's routes are listed once, when they are first needed. */
export class HostExits {
  private readonly known = new Map<boolean, Exits>();

  constructor(
    readonly links: readonly Link[],
    private readonly served: readonly Link[] = [],
  ) {}

  of(ipv6: boolean): Exits {
    const exits = this.known.get(ipv6) ?? new Exits(this.links, this.served, ipv6);
    this.known.set(ipv6, exits);
    return exits;
  }
}
