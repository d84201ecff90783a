import { listIpsecDemands } from "../linux/ipsec.js";
import { type Link, linkAddresses } from "../linux/link.js";
import { type IpTunnel, ipTunnelOf } from "../linux/link-details.js";
import { isIpv4 } from "../wire/address.js";
import { contains, cut, familyRange, numberOf, type Range, rangeOf } from "./ranges.js";
import type { Settings } from "./settings.js";
import { type Choice, leaf, NOTHING, split } from "./tree.js";

const RP_FILTER_LOOSE = 2;
/** The devices that the kernel makes itself, for packets that no other tunnel takes. */
const FALLBACK_NAMES = ["tunl0", "sit0", "ip6tnl0"];

const isIpv6Wildcard = ({ ipv6Outside, local, remote }: IpTunnel): boolean => ipv6Outside && !local && !remote;

/** The tunnels that take packets. Of IPv6's with no addresses, Linux tries only the newest, even if that is down. */
function ipTunnelsOf(links: readonly Link[]): IpTunnel[] {
  const tunnels = links.flatMap((link) => ipTunnelOf(link) ?? []);
  const newest = Math.max(...tunnels.filter(isIpv6Wildcard).map(({ link }) => link.index));
  const isHidden = (tunnel: IpTunnel): boolean =>
    isIpv6Wildcard(tunnel) && !tunnel.external && tunnel.link.index < newest;
  return tunnels.filter((tunnel) => tunnel.link.enabled && !isHidden(tunnel));
}

/**
 * Whether rp_filter lets IPv4 in by this device only from sources that are routed back through it. Loose mode is as
 * strict on a device that has no address.
 */
function filtersReversePath({ name, index }: Link, settings: Settings): boolean {
  const mode = Math.max(...["all", name].map((each) => Number(settings.ofLink("ipv4", each, "rp_filter") ?? 0)));
  return mode === RP_FILTER_LOOSE ? !linkAddresses(index).some(isIpv4) : mode !== 0;
}

/** The lower is tried first. IPv6 prefers a match of the local address, and IPv4 one of the remote. */
function rankOf({ local, remote, ipv6Outside, external, link }: IpTunnel): number {
  if (local && remote) return 0;
  if (local || remote) return ipv6Outside === Boolean(local) ? 1 : 2;
  if (FALLBACK_NAMES.includes(link.name)) return 5;
  return external ? 4 : 3;
}

function verdictOf(tunnel: IpTunnel, ipv6Inside: boolean, settings: Settings): Choice {
  const { link } = tunnel;
  if (!ipv6Inside) {
    const kind = filtersReversePath(link, settings) ? "strictTunnel" : "tunnel";
    return tunnel.carriesIpv4 ? leaf({ kind, device: link.index }) : NOTHING;
  }
  const takesIpv6 = tunnel.carriesIpv6 && settings.ofLink("ipv6", link.name, "disable_ipv6") === "0";
  return takesIpv6 ? leaf({ kind: "tunnel", device: link.index }) : NOTHING;
}

const only = (address: Uint8Array): Range => rangeOf({ address, bits: 128 });
const matches = (end: Uint8Array | undefined, value: bigint): boolean => !end || numberOf(end) === value;

/** Which packets the host would take out of a tunnel, in the order of `Routing.tunnels`. */
export function tunnelTrees(
  links: readonly Link[],
  settings: Settings,
  isServed: (device: number) => boolean,
): Choice[] {
  // Only sit refuses what comes by another device than its own.
  const tunnels = ipTunnelsOf(links)
    .filter(({ link, underlay }) => link.kind !== "sit" || underlay === 0 || isServed(underlay))
    .sort((a, b) => rankOf(a) - rankOf(b));
  if (tunnels.length === 0) return [];
  const addresses = linkAddresses();
  const demands = listIpsecDemands().map(({ source, destination }) => [rangeOf(destination), rangeOf(source)]);

  const tree = (ipv6Outside: boolean, ipv6Inside: boolean): Choice => {
    // sit sees IPv4 in IPv4 too, after ipip.
    const drivers = ipv6Outside ? ["ip6tnl"] : ipv6Inside ? ["sit"] : ["ipip", "sit"];
    const candidates = drivers
      .flatMap((kind) => tunnels.filter(({ link }) => link.kind === kind))
      .map((tunnel) => ({ ...tunnel, verdict: verdictOf(tunnel, ipv6Inside, settings) }));
    const own = addresses.filter((address) => isIpv4(address) !== ipv6Outside).map(only);
    const isOwn = (value: bigint): boolean => own.some(({ first }) => first === value);
    const peers = [...candidates.flatMap(({ remote }) => (remote ? only(remote) : [])), ...own];
    const remotes = cut(familyRange(ipv6Outside), [...peers, ...demands.map(([, source]) => source)]);

    const judge = (local: bigint, remote: bigint): Choice => {
      if (isOwn(remote) || demands.some(([to, from]) => contains(to, local) && contains(from, remote))) return NOTHING;
      return candidates.find((each) => matches(each.local, local) && matches(each.remote, remote))?.verdict ?? NOTHING;
    };
    const byRemote = (local: bigint): Choice =>
      split(
        "byRemoteAddress",
        remotes.map(({ first }) => ({ from: first, choice: judge(local, first) })),
      );
    const locals = candidates.length === 0 ? [] : cut(familyRange(ipv6Outside), own);
    return split(
      "byLocalAddress",
      locals.map(({ first }) => ({ from: first, choice: isOwn(first) ? byRemote(first) : NOTHING })),
    );
  };
  return [false, true].flatMap((ipv6Outside) => [false, true].map((ipv6Inside) => tree(ipv6Outside, ipv6Inside)));
}
