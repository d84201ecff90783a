import { hasErrorCode, type Watch } from "./libc.js";
import { narrowAddress, widenAddress } from "./link.js";
import { attribute, attributesOf, NETLINK_ROUTE, NLM_F_CREATE, NLM_F_DUMP, request, subscribe } from "./netlink.js";
import { AF_INET, AF_INET6, familyOf } from "./socket.js";

const RTM = { newNeighbour: 28, getNeighbour: 30 } as const;
const RTNL_GROUP_NEIGHBOURS = 3;
const NDA = { destination: 1, linkAddress: 2 } as const;
const HEADER_BYTES = 12;
const MAC_BYTES = 6;
const NTF_USE = 1;
const NUD_REACHABLE = 0x02;
const NUD_FAILED = 0x20;
const NUD_STATIC = 0xc0;

/** An entry of the ARP or Neighbor Discovery table that has a MAC address. */
export interface KnownNeighbour {
  readonly device: number;
  readonly address: Uint8Array;
  readonly mac: Uint8Array;
  /** Confirmed lately, or set by the operator. */
  readonly trusted: boolean;
}

function parseNeighbour(body: Buffer): KnownNeighbour | undefined {
  const found = attributesOf(body, HEADER_BYTES);
  const [address, mac] = [found.get(NDA.destination), found.get(NDA.linkAddress)];
  if (!address || mac?.length !== MAC_BYTES) return undefined;
  const trusted = (body.readUInt16LE(8) & (NUD_REACHABLE | NUD_STATIC)) !== 0;
  return { device: body.readInt32LE(4), address: widenAddress(address), mac: Uint8Array.from(mac), trusted };
}

function headerOf(family: number, device = 0, flags = 0): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  header[0] = family;
  header.writeInt32LE(device, 4);
  header[10] = flags;
  return header;
}

function requestOne(type: number, flags: number, device: number, address: Uint8Array, use: number): Buffer[] {
  const narrow = narrowAddress(address);
  return request(NETLINK_ROUTE, type, flags, [
    headerOf(familyOf(narrow), device, use),
    attribute(NDA.destination, narrow),
  ]);
}

/** At most `limit` of each family. */
export function listNeighbours(limit: number): KnownNeighbour[] {
  return [AF_INET, AF_INET6]
    .flatMap((family) => request(NETLINK_ROUTE, RTM.getNeighbour, NLM_F_DUMP, [headerOf(family)], limit))
    .flatMap((body) => parseNeighbour(body) ?? []);
}

/**
 * The neighbour, if it is known. Unless it is trusted too, the kernel is made to resolve or confirm it, as if it had
 * sent a packet there.
 */
export function useNeighbour(device: number, address: Uint8Array): KnownNeighbour | undefined {
  let known: KnownNeighbour | undefined;
  try {
    known = parseNeighbour(requestOne(RTM.getNeighbour, 0, device, address, 0)[0]);
  } catch (error) {
    if (!hasErrorCode(error, "ENOENT")) throw error;
  }
  // This would make a permanent entry an ordinary one.
  if (!known?.trusted) requestOne(RTM.newNeighbour, NLM_F_CREATE, device, address, NTF_USE);
  return known;
}

/** Whether the kernel's last attempt to resolve it came to nothing. */
export function hasFailed(device: number, address: Uint8Array): boolean {
  try {
    return requestOne(RTM.getNeighbour, 0, device, address, 0)[0].readUInt16LE(8) === NUD_FAILED;
  } catch (error) {
    if (hasErrorCode(error, "ENOENT", "ENODEV", "EAFNOSUPPORT")) return false;
    throw error;
  }
}

export function watchNeighbours(onChange: () => void): Pick<Watch, "close"> {
  return subscribe(NETLINK_ROUTE, [RTNL_GROUP_NEIGHBOURS], onChange);
}
