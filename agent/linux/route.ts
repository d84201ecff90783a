import { type Steps, visitEach } from "../base/steps.js";
import { hasErrorCode, type Watch } from "./libc.js";
import { narrowAddress, widenAddress } from "./link.js";
import {
  attribute,
  attributesOf,
  NETLINK_ROUTE,
  NLM_F_DUMP,
  repliesTo,
  request,
  STRICT_DUMP,
  subscribe,
} from "./netlink.js";
import { AF_INET, AF_INET6, familyOf, IPPROTO_TCP } from "./socket.js";

/** IPv4 lists an exception again for each route that shares its next hop. */
const MOST_EXCEPTIONS = 1 << 17;
const RTM = { getRoute: 26, getRule: 34 } as const;
const RTA = {
  destination: 1,
  source: 2,
  device: 4,
  gateway: 5,
  metrics: 8,
  multipath: 9,
  table: 15,
  mark: 16,
  via: 18,
  encapsulation: 22,
  user: 25,
  protocol: 27,
  sourcePort: 28,
  destinationPort: 29,
} as const;
const FRA = {
  protocol: 22,
  mark: 10,
  markBits: 16,
  users: 20,
  sourcePorts: 23,
  destinationPorts: 24,
  dscp: 25,
  sourcePortMask: 28,
  destinationPortMask: 29,
} as const;
const RTAX = { mtu: 2, window: 3, advertisedMss: 8, hopLimit: 10 } as const;
const RTN = { unicast: 1, local: 2 } as const;
/** Links, and for each family its addresses, routes, rules and settings; then next hop objects. */
const RTNL_GROUPS = [1, 5, 7, 8, 24, 9, 11, 19, 25, 32];
const RTM_F_CLONED = 0x200;
const RTM_F_FIB_MATCH = 0x2000;
const RTNH_F_DEAD = 1;
const HEADER_BYTES = 12;
const HOP_HEADER_BYTES = 8;
const MAX_VARIANTS = 8;
/** A port that clients use, and that rules for outgoing connections do not name. */
const CLIENT_PORT = 49152;
const NO_ROUTE = ["ENETUNREACH", "EHOSTUNREACH", "ENODEV", "EINVAL", "EACCES", "EAGAIN", "EOPNOTSUPP"] as const;

/** `bits` counts over all 16 bytes. */
export interface AddressRange {
  readonly address: Uint8Array;
  readonly bits: number;
}

export interface Selector {
  readonly source: AddressRange;
  readonly destination: AddressRange;
}

/** What a route or a rule applies to. */
interface RouteSelector extends Selector {
  readonly byTos: boolean;
}

export interface RouteEntry extends RouteSelector {
  readonly table: number;
  /** Its destinations are the host's own addresses. */
  readonly local: boolean;
  readonly hops: readonly NextHop[];
}

export type PortRange = readonly [first: number, last: number];

export interface Rule extends RouteSelector {
  readonly byProtocol: boolean;
  /** None if it does not look at that port. */
  readonly sourcePorts: readonly PortRange[];
  readonly destinationPorts: readonly PortRange[];
  readonly mark: number | undefined;
  /** Those of a packet's mark that it compares. */
  readonly markBits: number;
  readonly user: number | undefined;
}

export interface NextHop {
  readonly device: number;
  /** Undefined where the destination is on the link. */
  readonly gateway: Uint8Array | undefined;
  /** It adds a header, such as an MPLS label. */
  readonly encapsulates: boolean;
}

export interface Route {
  /** None if the destination is the host itself, or a group. */
  readonly hops: readonly NextHop[];
  readonly mtu: number | undefined;
  readonly advertisedMss: number | undefined;
  readonly hopLimit: number | undefined;
  readonly window: number | undefined;
}

export interface RouteQuery {
  readonly local?: Uint8Array;
  readonly remote: Uint8Array;
  readonly localPort?: number;
  readonly remotePort?: number;
  /** The device or VRF that the sender is bound to. */
  readonly device?: number;
  readonly mark?: number;
  readonly user?: number;
  /** Only IPv4 heeds it. */
  readonly tos?: number;
  /** For a raw socket's packet, whose protocol no rule names. The kernel cannot be asked for that, so ICMP stands in. */
  readonly raw?: boolean;
}

function dump(type: number, ipv6: boolean, limit?: number): Buffer[] {
  const family = ipv6 ? AF_INET6 : AF_INET;
  const header = Buffer.alloc(HEADER_BYTES);
  header[0] = family;
  try {
    // A kernel without the family answers for all the others.
    return request(NETLINK_ROUTE, type, NLM_F_DUMP, [header], limit).filter((body) => body[0] === family);
  } catch (error) {
    if (hasErrorCode(error, "EAFNOSUPPORT", "EOPNOTSUPP")) return [];
    throw error;
  }
}

/** Routes and rules give their prefixes and TOS in the same places. */
function selectorOf(body: Buffer, found: Map<number, Buffer>): RouteSelector {
  const bytes = body[0] === AF_INET ? 4 : 16;
  const range = (type: number, bits: number): AddressRange => ({
    address: widenAddress(found.get(type) ?? new Uint8Array(bytes)),
    bits: bits + 128 - 8 * bytes,
  });
  return { destination: range(RTA.destination, body[1]), source: range(RTA.source, body[2]), byTos: body[3] !== 0 };
}

/** The routes of every table, or undefined if there are more than `limit`. */
export function listRoutes(ipv6: boolean, limit: number): RouteEntry[] | undefined {
  const bodies = dump(RTM.getRoute, ipv6, limit + 1);
  if (bodies.length > limit) return undefined;
  return bodies
    .filter((body) => (body.readUInt32LE(8) & RTM_F_CLONED) === 0)
    .map((body) => {
      const found = attributesOf(body, HEADER_BYTES);
      const hops = body[7] === RTN.unicast ? nextHopsOf(found) : [];
      const table = found.get(RTA.table)?.readUInt32LE() ?? body[4];
      return { ...selectorOf(body, found), table, local: body[7] === RTN.local, hops };
    });
}

interface LearnedMtu {
  readonly address: Uint8Array;
  readonly mtu: number;
}

/** Of the first `limit` destinations for which ICMP has made an exception from their route. */
export function* listLearnedMtus(ipv6: boolean, limit: number): Steps<LearnedMtu[]> {
  const header = Buffer.alloc(HEADER_BYTES);
  header[0] = ipv6 ? AF_INET6 : AF_INET;
  header.writeUInt32LE(RTM_F_CLONED, 8);
  const found = new Map<string, LearnedMtu>();
  let count = 0;
  for (const batch of repliesTo(NETLINK_ROUTE, RTM.getRoute, NLM_F_DUMP | STRICT_DUMP, [header])) {
    yield* visitEach(batch, (body) => {
      const attributes = attributesOf(body, HEADER_BYTES);
      const address = attributes.get(RTA.destination);
      const mtu = attributesOf(attributes.get(RTA.metrics)).get(RTAX.mtu)?.readUInt32LE();
      if (!address || !mtu || body[0] !== header[0] || !(body.readUInt32LE(8) & RTM_F_CLONED)) return;
      const id = address.toString("hex");
      if (mtu < (found.get(id)?.mtu ?? Infinity)) found.set(id, { address: widenAddress(address), mtu });
    });
    count += batch.length;
    if (found.size >= limit || count >= MOST_EXCEPTIONS) break;
    yield;
  }
  return [...found.values()].slice(0, limit);
}

function portsOf(range: Buffer | undefined, maskBytes: Buffer | undefined): PortRange[] {
  if (!range) return [];
  const [first, mask] = [range.readUInt16LE(0), maskBytes?.readUInt16LE() || 0xffff];
  if (mask === 0xffff) return [[first, range.readUInt16LE(2)]];
  const run = mask & -mask;
  const starts = Array.from({ length: 0x10000 / run }, (_, index) => index * run);
  return starts.filter((start) => ((start ^ first) & mask) === 0).map((start) => [start, start + run - 1]);
}

export function listRules(ipv6: boolean): Rule[] {
  return dump(RTM.getRule, ipv6).map((body) => {
    const found = attributesOf(body, HEADER_BYTES);
    const selector = selectorOf(body, found);
    return {
      ...selector,
      byTos: selector.byTos || found.has(FRA.dscp),
      byProtocol: found.has(FRA.protocol),
      sourcePorts: portsOf(found.get(FRA.sourcePorts), found.get(FRA.sourcePortMask)),
      destinationPorts: portsOf(found.get(FRA.destinationPorts), found.get(FRA.destinationPortMask)),
      mark: found.get(FRA.mark)?.readUInt32LE(),
      markBits: found.get(FRA.markBits)?.readUInt32LE() ?? 0,
      user: found.get(FRA.users)?.readUInt32LE(),
    };
  });
}

/** What a firewall's mark or a server's user may add to a lookup. The engine knows neither, and XDP only the user. */
export type RouteVariant = Pick<RouteQuery, "mark" | "user">;

/** Those that the rules tell apart. */
export function routeVariants(rules: readonly Rule[]): RouteVariant[] {
  const all = rules.filter(({ mark, user }) => mark || user !== undefined).map(({ mark, user }) => ({ mark, user }));
  return [...new Map(all.map((variant) => [JSON.stringify(variant), variant])).values()].slice(0, MAX_VARIANTS);
}

function nextHopOf(device: number, found: Map<number, Buffer>): NextHop {
  const gateway = found.get(RTA.gateway) ?? found.get(RTA.via)?.subarray(2);
  return { device, gateway: gateway && widenAddress(gateway), encapsulates: found.has(RTA.encapsulation) };
}

function nextHopsOf(found: Map<number, Buffer>): NextHop[] {
  const device = found.get(RTA.device)?.readUInt32LE();
  const paths = found.get(RTA.multipath);
  if (!paths) return device ? [nextHopOf(device, found)] : [];
  const hops: NextHop[] = [];
  for (let at = 0; at < paths.length; at += paths.readUInt16LE(at)) {
    const path = paths.subarray(at, at + paths.readUInt16LE(at));
    if ((path[2] & RTNH_F_DEAD) === 0) hops.push(nextHopOf(path.readUInt32LE(4), attributesOf(path, HOP_HEADER_BYTES)));
  }
  return hops;
}

const ICMP_BY_LENGTH: Record<number, number> = { 4: 1, 16: 58 };

const portBytes = (port: number): Uint8Array => Uint8Array.of(port >> 8, port);

function askRoute(query: RouteQuery, flags: number): Buffer {
  const { local, remote, localPort, remotePort = CLIENT_PORT, device, mark, user, tos = 0 } = query;
  const destination = narrowAddress(remote);
  const header = Buffer.alloc(HEADER_BYTES);
  header.set([familyOf(destination), destination.length * 8, local ? destination.length * 8 : 0, tos]);
  header.writeUInt32LE(flags, 8);
  const values: [number, Uint8Array | number | undefined][] = [
    [RTA.destination, destination],
    [RTA.source, local && narrowAddress(local)],
    [RTA.protocol, Uint8Array.of(query.raw ? ICMP_BY_LENGTH[destination.length] : IPPROTO_TCP)],
    [RTA.sourcePort, portBytes(localPort ?? 0)],
    [RTA.destinationPort, portBytes(remotePort)],
    [RTA.device, device],
    [RTA.mark, mark],
    [RTA.user, user],
  ];
  const parts = values.flatMap(([type, value]) => (value === undefined ? [] : attribute(type, value)));
  return request(NETLINK_ROUTE, RTM.getRoute, 0, [header, ...parts])[0];
}

/** The route that the kernel's rules choose for a TCP segment, or undefined if it would not send one. */
export function findRoute(query: RouteQuery): Route | undefined {
  try {
    const body = askRoute(query, RTM_F_FIB_MATCH);
    const found = attributesOf(body, HEADER_BYTES);
    const metrics = attributesOf(found.get(RTA.metrics));
    const metric = (type: number): number | undefined => metrics.get(type)?.readUInt32LE() || undefined;
    let hops = body[7] === RTN.unicast ? nextHopsOf(found) : [];
    // Without nexthop_compat_mode a route gives only its next hop's id, but a plain lookup resolves that.
    if (body[7] === RTN.unicast && hops.length === 0) hops = nextHopsOf(attributesOf(askRoute(query, 0), HEADER_BYTES));
    return {
      hops,
      mtu: metric(RTAX.mtu),
      advertisedMss: metric(RTAX.advertisedMss),
      hopLimit: metric(RTAX.hopLimit),
      window: metric(RTAX.window),
    };
  } catch (error) {
    if (hasErrorCode(error, ...NO_ROUTE)) return undefined;
    throw error;
  }
}

/** Whether packets to the address stay on this host, where they pass no interface's XDP. */
export function isOwnAddress(address: Uint8Array): boolean {
  if (narrowAddress(address).every((byte) => byte === 0)) return true;
  try {
    return askRoute({ remote: address }, 0)[7] === RTN.local;
  } catch (error) {
    if (hasErrorCode(error, ...NO_ROUTE)) return false;
    throw error;
  }
}

/** Calls back when anything that decides a route may have changed. */
export function watchRoutes(onChange: () => void): Pick<Watch, "close"> {
  return subscribe(NETLINK_ROUTE, RTNL_GROUPS, onChange);
}
