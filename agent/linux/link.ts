import { XDP_MODE_FLAGS } from "./libbpf.js";
import { hasErrorCode, SystemError, type Watch } from "./libc.js";
import {
  attribute,
  attributesOf,
  GENERIC_HEADER_BYTES,
  genericFamily,
  genericHeader,
  NETLINK_GENERIC,
  NETLINK_ROUTE,
  NLM_F_DUMP,
  nested,
  request,
  subscribe,
  textOf,
} from "./netlink.js";

const RTM = { getLink: 18, setLink: 19, getAddress: 22 } as const;
const RTNL_GROUP = { link: 1, ipv4Address: 5, ipv6Address: 9 } as const;
const IFLA = { mac: 1, name: 3, mtu: 4, parent: 5, master: 10, info: 18, parentNamespace: 37, xdp: 43 } as const;
const IFLA_INFO = { kind: 1, details: 2, memberKind: 4, memberData: 5 } as const;
const IFLA_BOND_SLAVE_STATE = 1;
const BOND_STATE_BACKUP = 1;
const IFLA_XDP = { fd: 1, flags: 3, nativeId: 5, genericId: 6, offloadedId: 7, expectedFd: 8 } as const;
const IFA = { address: 1, local: 2 } as const;
const XDP_FLAGS_UPDATE_IF_NOEXIST = 1;
const XDP_FLAGS_REPLACE = 16;
const ARPHRD_ETHER = 1;
const IFF_UP = 1;
const IFF_RUNNING = 0x40;
const LINK_HEADER_BYTES = 16;
const ADDRESS_HEADER_BYTES = 8;

export interface Link {
  readonly index: number;
  readonly name: string;
  readonly mtu: number;
  readonly up: boolean;
  /** Set up by the operator, whether or not it has a carrier. */
  readonly enabled: boolean;
  readonly ethernet: boolean;
  readonly mac: Uint8Array;
  /** Its parent, or a tunnel's outer side, is in another network namespace. */
  readonly foreign: boolean;
  /** The attributes of its kind, which link-details.ts reads. */
  readonly details: ReadonlyMap<number, Buffer>;
  /** Such as "veth", "bond" or "vlan"; undefined for hardware. */
  readonly kind: string | undefined;
  /** For a VLAN device, the index of the link that carries it, if that is in this namespace. */
  readonly parent: number | undefined;
  /** The same, for any kind whose frames leave by one link below it. */
  readonly carrier: number | undefined;
  /** The bond or bridge that this link is a member of. */
  readonly master: { readonly index: number; readonly kind: string | undefined } | undefined;
  /** A member that its bond does not use now. */
  readonly standby: boolean;
  readonly xdpProgram: { readonly id: number; readonly mode: "native" | "generic" | "offloaded" } | undefined;
}

function linkHeader(index: number): Buffer {
  const header = Buffer.alloc(LINK_HEADER_BYTES);
  header.writeInt32LE(index, 4);
  return header;
}

function parseLink(body: Buffer): Link {
  const found = attributesOf(body, LINK_HEADER_BYTES);
  const info = attributesOf(found.get(IFLA.info));
  const xdp = attributesOf(found.get(IFLA.xdp));
  const master = found.get(IFLA.master)?.readUInt32LE();
  const [kind, masterKind] = [textOf(info.get(IFLA_INFO.kind)), textOf(info.get(IFLA_INFO.memberKind))];
  const below = found.has(IFLA.parentNamespace) ? undefined : found.get(IFLA.parent)?.readUInt32LE();
  const memberState = attributesOf(info.get(IFLA_INFO.memberData)).get(IFLA_BOND_SLAVE_STATE)?.[0];
  const programs = (["native", "generic", "offloaded"] as const).map((mode) => ({
    id: xdp.get(IFLA_XDP[`${mode}Id`])?.readUInt32LE() ?? 0,
    mode,
  }));
  return {
    index: body.readInt32LE(4),
    name: textOf(found.get(IFLA.name)) ?? "",
    mtu: found.get(IFLA.mtu)?.readUInt32LE() ?? 0,
    up: (body.readUInt32LE(8) & IFF_RUNNING) !== 0,
    enabled: (body.readUInt32LE(8) & IFF_UP) !== 0,
    mac: Uint8Array.from(found.get(IFLA.mac) ?? []),
    foreign: found.has(IFLA.parentNamespace),
    details: attributesOf(info.get(IFLA_INFO.details)),
    ethernet: body.readUInt16LE(2) === ARPHRD_ETHER,
    kind,
    parent: kind === "vlan" ? below : undefined,
    carrier: kind === "vlan" || kind === "macvlan" || kind === "ipvlan" ? below : undefined,
    master: master ? { index: master, kind: masterKind } : undefined,
    standby: masterKind === "bond" && memberState === BOND_STATE_BACKUP,
    xdpProgram: programs.find((program) => program.id !== 0),
  };
}

export function listLinks(): Link[] {
  return request(NETLINK_ROUTE, RTM.getLink, NLM_F_DUMP, [linkHeader(0)]).map(parseLink);
}

/** By name or by index; undefined if there is none. */
export function findLink(which: string | number): Link | undefined {
  const parts = typeof which === "number" ? [linkHeader(which)] : [linkHeader(0), attribute(IFLA.name, which)];
  try {
    return parseLink(request(NETLINK_ROUTE, RTM.getLink, 0, parts)[0]);
  } catch (error) {
    // A name that is too long or empty cannot exist either.
    if (hasErrorCode(error, "ENODEV", "ERANGE", "EINVAL")) return undefined;
    throw error;
  }
}

const IPV4_MAPPED_PREFIX = Uint8Array.of(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff);

/** The kernel's 4 or 16 bytes as the project's 16. */
export function widenAddress(address: Uint8Array): Uint8Array {
  if (address.length !== 4) return new Uint8Array(address);
  const wide = new Uint8Array(16);
  wide.set(IPV4_MAPPED_PREFIX);
  wide.set(address, IPV4_MAPPED_PREFIX.length);
  return wide;
}

/** The reverse of `widenAddress`. */
export function narrowAddress(address: Uint8Array): Uint8Array {
  return IPV4_MAPPED_PREFIX.every((byte, index) => address[index] === byte) ? address.subarray(12) : address;
}

/** Of one link, or else of all. */
export function linkAddresses(index?: number): Uint8Array[] {
  return request(NETLINK_ROUTE, RTM.getAddress, NLM_F_DUMP, [Buffer.alloc(ADDRESS_HEADER_BYTES)]).flatMap((body) => {
    const found = attributesOf(body, ADDRESS_HEADER_BYTES);
    // On a point-to-point link `address` is the peer's.
    const address = found.get(IFA.local) ?? found.get(IFA.address);
    return address && (index === undefined || body.readUInt32LE(4) === index) ? [widenAddress(address)] : [];
  });
}

/** Calls back when any link, address or channel count may have changed. */
export function watchLinks(onChange: () => void): Pick<Watch, "close"> {
  const watches = [subscribe(NETLINK_ROUTE, Object.values(RTNL_GROUP), onChange)];
  const ethtoolMonitor = genericFamily("ethtool")?.groups.get("monitor");
  if (ethtoolMonitor) watches.push(subscribe(NETLINK_GENERIC, [ethtoolMonitor], onChange));
  return {
    close: () => {
      for (const watch of watches) watch.close();
    },
  };
}

const NETDEV = { getDevice: 1, index: 1, xdpFeatures: 3 } as const;

export interface XdpFeatures {
  readonly native: boolean;
  readonly redirect: boolean;
  /** On a veth: the peer can receive what XDP_TX sends. */
  readonly transmit: boolean;
  readonly zeroCopy: boolean;
  /** It gives XDP a frame that lies in several buffers. */
  readonly multiBuffer: boolean;
}

/** What the driver declares; undefined before Linux 6.3. */
export function xdpFeatures(index: number): XdpFeatures | undefined {
  const family = genericFamily("netdev");
  if (!family) return undefined;
  const parts = [genericHeader(NETDEV.getDevice), attribute(NETDEV.index, index)];
  const [reply] = request(NETLINK_GENERIC, family.id, 0, parts);
  const bits = attributesOf(reply, GENERIC_HEADER_BYTES).get(NETDEV.xdpFeatures)?.readUInt32LE() ?? 0;
  const has = (bit: number): boolean => (bits & bit) !== 0;
  return { native: has(1), redirect: has(2), transmit: has(4), zeroCopy: has(8), multiBuffer: has(32) };
}

/**
 * A refused BPF link gives only an errno, while netlink also carries the driver's message. So this repeats the
 * attempt by netlink, in a way that can replace nothing, and undoes it should it succeed.
 */
export function xdpRefusalMessage(index: number, programFd: number, mode: "native" | "generic"): string | undefined {
  const set = (fd: number, flags: number, ...more: Buffer[]): void => {
    const members = [attribute(IFLA_XDP.fd, fd), attribute(IFLA_XDP.flags, flags | XDP_MODE_FLAGS[mode]), ...more];
    request(NETLINK_ROUTE, RTM.setLink, 0, [linkHeader(index), nested(IFLA.xdp, members)]);
  };
  try {
    set(programFd, XDP_FLAGS_UPDATE_IF_NOEXIST);
  } catch (error) {
    if (error instanceof SystemError) return error.detail;
    throw error;
  }
  set(-1, XDP_FLAGS_REPLACE, attribute(IFLA_XDP.expectedFd, programFd));
  return undefined;
}
