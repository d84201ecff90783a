import { readFileSync } from "node:fs";
import { type Link, widenAddress } from "./link.js";
import {
  attributesOf,
  GENERIC_HEADER_BYTES,
  genericFamily,
  genericHeader,
  NETLINK_GENERIC,
  NLM_F_DUMP,
  request,
} from "./netlink.js";

const IFLA_VLAN = { id: 1, protocol: 5 } as const;
const IFLA_BR_VLAN_FILTERING = 7;
const IFLA_IPTUN = { link: 1, local: 2, remote: 3, flags: 8, protocol: 9, external: 19 } as const;
const IPPROTO_IPIP = 4;
const IPPROTO_IPV6 = 41;
const FOU = { get: 3, port: 1 } as const;
const SIT_ISATAP = 1;
const IP_TUNNEL_KINDS = ["ipip", "sit", "ip6tnl"];

/** net.FAMILY.conf.NAME.KEY, where the name may have dots of its own. Undefined once the link has gone. */
export function linkSetting(family: "ipv4" | "ipv6", name: string, key: string): string | undefined {
  try {
    return readFileSync(`/proc/sys/net/${family}/conf/${name}/${key}`, "latin1").trim();
  } catch {
    return undefined;
  }
}

/** A VLAN device's tag, with its type in the upper half. */
export function vlanTagOf({ details }: Link): number {
  const type = details.get(IFLA_VLAN.protocol)?.readUInt16BE() ?? 0;
  return type * 0x10000 + (details.get(IFLA_VLAN.id)?.readUInt16LE() ?? 0);
}

export const handlesVlans = ({ kind, details }: Link): boolean =>
  kind === "vlan" || (kind === "bridge" && Boolean(details.get(IFLA_BR_VLAN_FILTERING)?.[0]));

/** A device that takes IP packets straight out of IP packets. */
export interface IpTunnel {
  readonly link: Link;
  readonly ipv6Outside: boolean;
  readonly carriesIpv4: boolean;
  readonly carriesIpv6: boolean;
  /** Undefined for any. */
  readonly local: Uint8Array | undefined;
  readonly remote: Uint8Array | undefined;
  /** The device that it is bound to, or 0. */
  readonly underlay: number;
  /** It collects metadata, and so takes what no other tunnel does. */
  readonly external: boolean;
}

export function ipTunnelOf(link: Link): IpTunnel | undefined {
  const { kind = "", details } = link;
  if (!IP_TUNNEL_KINDS.includes(kind) || link.foreign) return undefined;
  // ISATAP checks the inner source against a list of routers.
  if (kind === "sit" && (details.get(IFLA_IPTUN.flags)?.[0] ?? 0) & SIT_ISATAP) return undefined;
  const end = (type: number): Uint8Array | undefined => {
    const address = details.get(type);
    return address?.some((byte) => byte !== 0) ? widenAddress(address) : undefined;
  };
  const protocol = details.get(IFLA_IPTUN.protocol)?.[0] ?? 0;
  return {
    link,
    ipv6Outside: kind === "ip6tnl",
    carriesIpv4: protocol === 0 || protocol === IPPROTO_IPIP,
    carriesIpv6: kind !== "ipip" && (protocol === 0 || protocol === IPPROTO_IPV6),
    local: end(IFLA_IPTUN.local),
    remote: end(IFLA_IPTUN.remote),
    underlay: details.get(IFLA_IPTUN.link)?.readUInt32LE() ?? 0,
    external: details.has(IFLA_IPTUN.external),
  };
}

/** The UDP ports on which the host takes packets out of FOU or GUE. */
export function udpTunnelPorts(): number[] {
  const family = genericFamily("fou");
  if (!family) return [];
  return request(NETLINK_GENERIC, family.id, NLM_F_DUMP, [genericHeader(FOU.get)]).flatMap(
    (body) => attributesOf(body, GENERIC_HEADER_BYTES).get(FOU.port)?.readUInt16BE() ?? [],
  );
}
