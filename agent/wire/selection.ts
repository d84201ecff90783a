import { ADDRESS_BYTES, inPrefix, type Prefix } from "./address.js";
import type { Endpoints } from "./endpoints.js";
import { IcmpError, readIcmp } from "./icmp.js";
import { memoryOf } from "./memory.js";
import { readPacket } from "./read-frame.js";
import { Segment } from "./segment.js";

/** Some of a server's connections. What is left out selects all. */
export interface Selection {
  /** The server's port. */
  readonly port?: number;
  /** Where the client is. */
  readonly from?: Prefix;
}

const addresses = memoryOf(new Uint8Array(2 * ADDRESS_BYTES));
const [remote, local] = [addresses.bytes.subarray(0, ADDRESS_BYTES), addresses.bytes.subarray(ADDRESS_BYTES)];
const packet = new Segment();
const icmp = new IcmpError();

export function selectsClient({ port, from }: Selection, serverPort: number, client: Uint8Array): boolean {
  return (port === undefined || port === serverPort) && (from === undefined || inPrefix(client, from));
}

export function selects(selection: Selection, endpoints: Endpoints): boolean {
  endpoints.writeAddresses(addresses.view, 0, ADDRESS_BYTES);
  return selectsClient(selection, endpoints.localPort, remote);
}

/** Whether a frame, in either direction, is of a selected connection or is an ICMP error about one. */
export function selectsFrame(selection: Selection, captured: Uint8Array, wireLength: number): boolean {
  const frame = new Uint8Array(Math.max(wireLength, captured.length));
  frame.set(captured);
  if (readPacket(packet, memoryOf(frame), 0, frame.length) !== undefined || packet.length < 4) return false;
  if (readIcmp(packet, icmp) === undefined) return selects(selection, icmp.endpoints);
  const { endpoints } = packet;
  endpoints.ports = packet.memory.view.getInt32(packet.payload);
  return selects(selection, endpoints) || selectsClient(selection, endpoints.remotePort, local);
}
