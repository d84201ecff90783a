import { hasErrorCode } from "./libc.js";
import { narrowAddress, widenAddress } from "./link.js";
import { attribute, attributesOf, NETLINK_ROUTE, NLM_F_CREATE, request } from "./netlink.js";
import { AF_INET, AF_INET6 } from "./socket.js";

const RTM = { getRoute: 26, newNeighbour: 28, getNeighbour: 30 } as const;
const RTA = { destination: 1, source: 2, outputInterface: 4, gateway: 5, via: 18 } as const;
const NDA = { destination: 1, linkAddress: 2 } as const;
const HEADER_BYTES = 12;
const RTN_LOCAL = 2;
const NTF_USE = 1;
const NUD_REACHABLE = 0x02;
const NUD_STATIC = 0xc0;

const familyOf = (address: Uint8Array): number => (address.length === 4 ? AF_INET : AF_INET6);

/** The neighbour by which the host would send from `local` to `remote` out of that interface. */
export function nextHopAddress(index: number, local: Uint8Array, remote: Uint8Array): Uint8Array | undefined {
  const [source, destination] = [narrowAddress(local), narrowAddress(remote)];
  const header = Buffer.alloc(HEADER_BYTES);
  header.set([familyOf(destination), destination.length * 8, source.length * 8]);
  try {
    const [route] = request(NETLINK_ROUTE, RTM.getRoute, 0, [
      header,
      attribute(RTA.destination, destination),
      attribute(RTA.source, source),
      attribute(RTA.outputInterface, index),
    ]);
    const found = attributesOf(route, HEADER_BYTES);
    return widenAddress(found.get(RTA.gateway) ?? found.get(RTA.via)?.subarray(2) ?? destination);
  } catch (error) {
    if (hasErrorCode(error, "ENETUNREACH", "EHOSTUNREACH", "ENODEV", "EINVAL", "EACCES")) return undefined;
    throw error;
  }
}

/** Whether packets to the address stay on this host, where they pass no interface's XDP. */
export function isOwnAddress(address: Uint8Array): boolean {
  const destination = narrowAddress(address);
  if (destination.every((byte) => byte === 0)) return true;
  const header = Buffer.alloc(HEADER_BYTES);
  header.set([familyOf(destination), destination.length * 8]);
  try {
    const [route] = request(NETLINK_ROUTE, RTM.getRoute, 0, [header, attribute(RTA.destination, destination)]);
    return route[7] === RTN_LOCAL;
  } catch (error) {
    if (hasErrorCode(error, "ENETUNREACH", "EHOSTUNREACH", "EINVAL", "EACCES")) return false;
    throw error;
  }
}

function neighbourRequest(type: number, flags: number, index: number, address: Uint8Array, use: number): Buffer[] {
  const narrow = narrowAddress(address);
  const header = Buffer.alloc(HEADER_BYTES);
  header[0] = familyOf(narrow);
  header.writeInt32LE(index, 4);
  header[10] = use;
  return request(NETLINK_ROUTE, type, flags, [header, attribute(NDA.destination, narrow)]);
}

export interface Neighbour {
  readonly mac: Uint8Array | undefined;
  /** Confirmed lately, or set by the operator. */
  readonly trusted: boolean;
}

export function findNeighbour(index: number, address: Uint8Array): Neighbour | undefined {
  try {
    const [entry] = neighbourRequest(RTM.getNeighbour, 0, index, address, 0);
    const mac = attributesOf(entry, HEADER_BYTES).get(NDA.linkAddress);
    return { mac: mac && Uint8Array.from(mac), trusted: (entry.readUInt16LE(8) & (NUD_REACHABLE | NUD_STATIC)) !== 0 };
  } catch (error) {
    if (hasErrorCode(error, "ENOENT")) return undefined;
    throw error;
  }
}

/** Makes the kernel resolve or confirm a neighbour, as if it had sent a packet there. Not for a permanent entry. */
export function useNeighbour(index: number, address: Uint8Array): void {
  neighbourRequest(RTM.newNeighbour, NLM_F_CREATE, index, address, NTF_USE);
}
