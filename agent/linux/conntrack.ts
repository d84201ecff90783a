import { SystemError } from "./libc.js";
import { narrowAddress } from "./link.js";
import { attribute, attributesOf, NETLINK_NETFILTER, nested, request } from "./netlink.js";
import { AF_INET, AF_INET6, IPPROTO_TCP } from "./socket.js";

const GET_ENTRY = (1 << 8) | 1;
const CTA = { original: 1, status: 3 } as const;
const TUPLE = { addresses: 1, ports: 2 } as const;
const ASSURED_AND_TRANSLATED = 0x04 | 0x20;
const HEADER_BYTES = 4;

export interface InboundFlow {
  readonly remote: Uint8Array;
  readonly local: Uint8Array;
  readonly remotePort: number;
  readonly localPort: number;
}

/** Whether NAT sent this flow elsewhere, and its handshake ended there. False where nothing tracks connections. */
export function connectedThroughNat(flow: InboundFlow): boolean {
  const [source, destination] = [narrowAddress(flow.remote), narrowAddress(flow.local)];
  const [family, first] = source.length === 4 ? [AF_INET, 1] : [AF_INET6, 3];
  const port = (type: number, value: number): Buffer => attribute(type, Uint8Array.of(value >> 8, value));
  const tuple = nested(CTA.original, [
    nested(TUPLE.addresses, [attribute(first, source), attribute(first + 1, destination)]),
    nested(TUPLE.ports, [attribute(1, Uint8Array.of(IPPROTO_TCP)), port(2, flow.remotePort), port(3, flow.localPort)]),
  ]);
  try {
    const [entry] = request(NETLINK_NETFILTER, GET_ENTRY, 0, [Uint8Array.of(family, 0, 0, 0), tuple]);
    const status = attributesOf(entry, HEADER_BYTES).get(CTA.status)?.readUInt32BE() ?? 0;
    return (status & ASSURED_AND_TRANSLATED) === ASSURED_AND_TRANSLATED;
  } catch (error) {
    if (error instanceof SystemError) return false;
    throw error;
  }
}
