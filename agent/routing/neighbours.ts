import { MAX_NEIGHBOURS, NeighbourKey } from "../abi/routing.js";
import type { BpfMap } from "../linux/libbpf-map.js";
import { hasErrorCode } from "../linux/libc.js";
import { listNeighbours, useNeighbour } from "../linux/neighbour.js";
import { attribute, NETLINK_ROUTE, request } from "../linux/netlink.js";
import { AF_INET6 } from "../linux/socket.js";
import { neighbourKey, neighbourValue } from "./tree.js";

const RTM_GETNEIGH = 30;
const NDMSG = { size: 12, device: 4, state: 8 } as const;
const NDA_DST = 1;
const NUD_FAILED = 0x20;

/** Keeps XDP's `neighbours` in step with the kernel's tables. */
export class NeighbourMirror {
  private values = new Map<string, Buffer>();

  constructor(private readonly map: BpfMap) {}

  readonly find = (key: Buffer): Buffer | undefined => this.values.get(key.toString("hex"));

  refresh(): void {
    const before = this.values;
    this.values = new Map(
      listNeighbours(MAX_NEIGHBOURS / 2).map((known) => [
        neighbourKey(known.device, known.address).toString("hex"),
        neighbourValue(known),
      ]),
    );
    for (const key of before.keys()) if (!this.values.has(key)) this.map.delete(Buffer.from(key, "hex"));
    for (const [key, value] of this.values) {
      if (!before.get(key)?.equals(value)) this.map.set(Buffer.from(key, "hex"), value);
    }
  }
}

/** Has the kernel resolve or confirm the neighbour with this NeighbourKey. */
export function want(key: Uint8Array): void {
  const bytes = Buffer.from(key);
  try {
    useNeighbour(bytes.readUInt32LE(NeighbourKey.at.device), bytes.subarray(0, NeighbourKey.at.device));
  } catch (error) {
    // The link has gone or the table is full. XDP asks again if it still matters.
    if (!hasErrorCode(error, "ENODEV", "ENOBUFS", "EINVAL", "ENETDOWN")) throw error;
  }
}

/** Whether Linux avoids the IPv6 gateway with this NeighbourKey. It would stop doing so during an attempt to resolve it. */
export function isAvoided(key: Buffer): boolean {
  const header = Buffer.alloc(NDMSG.size);
  header[0] = AF_INET6;
  header.writeUInt32LE(key.readUInt32LE(NeighbourKey.at.device), NDMSG.device);
  const address = attribute(NDA_DST, key.subarray(0, NeighbourKey.at.device));
  try {
    return request(NETLINK_ROUTE, RTM_GETNEIGH, 0, [header, address])[0].readUInt16LE(NDMSG.state) === NUD_FAILED;
  } catch (error) {
    if (hasErrorCode(error, "ENOENT", "ENODEV", "EAFNOSUPPORT")) return false;
    throw error;
  }
}
