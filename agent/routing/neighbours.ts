import { MAX_NEIGHBOURS, NeighbourKey } from "../abi/routing.js";
import type { BpfMap } from "../linux/libbpf-map.js";
import { hasErrorCode } from "../linux/libc.js";
import { hasFailed, listNeighbours, useNeighbour } from "../linux/neighbour.js";
import { isIpv4 } from "../wire/address.js";
import { neighbourKey, neighbourValue } from "./tree.js";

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
  const address = key.subarray(0, NeighbourKey.at.device);
  return !isIpv4(address) && hasFailed(key.readUInt32LE(NeighbourKey.at.device), address);
}
