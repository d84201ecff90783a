import { SystemError } from "./libc.js";
import { narrowAddress } from "./link.js";
import { attribute, attributesOf, NETLINK_NETFILTER, nested, request } from "./netlink.js";
import { AF_INET, AF_INET6, IPPROTO_TCP } from "./socket.js";

export const TrackedStatus = { replied: 0x02, assured: 0x04, translated: 0x20 } as const;
export const TrackedState = { established: 3, closeWait: 5, timeWait: 7, close: 8 } as const;

const CHANGE_ENTRY = 1 << 8;
const GET_ENTRY = (1 << 8) | 1;
const CTA = { original: 1, status: 3, protocol: 4, timeout: 7 } as const;
const TCP = { nest: 1, state: 1, flags: [4, 5] } as const;
const [CLOSING, LIBERAL] = [0x04, 0x08];
const TUPLE = { addresses: 1, ports: 2 } as const;
const HEADER_BYTES = 4;

export interface InboundFlow {
  readonly remote: Uint8Array;
  readonly local: Uint8Array;
  readonly remotePort: number;
  readonly localPort: number;
}

export interface TrackedFlow {
  readonly status: number;
  /** One of TrackedState, or another of conntrack's. */
  readonly state: number;
}

function askAbout(flow: InboundFlow, type: number, changes: Buffer[] = []): Buffer[] {
  const [source, destination] = [narrowAddress(flow.remote), narrowAddress(flow.local)];
  const [family, first] = source.length === 4 ? [AF_INET, 1] : [AF_INET6, 3];
  const port = (type: number, value: number): Buffer => attribute(type, Uint8Array.of(value >> 8, value));
  const tuple = nested(CTA.original, [
    nested(TUPLE.addresses, [attribute(first, source), attribute(first + 1, destination)]),
    nested(TUPLE.ports, [attribute(1, Uint8Array.of(IPPROTO_TCP)), port(2, flow.remotePort), port(3, flow.localPort)]),
  ]);
  try {
    return request(NETLINK_NETFILTER, type, 0, [Uint8Array.of(family, 0, 0, 0), tuple, ...changes]);
  } catch (error) {
    if (error instanceof SystemError) return [];
    throw error;
  }
}

/** Undefined also where nothing tracks connections. */
export function findTracked(flow: InboundFlow): TrackedFlow | undefined {
  const [entry] = askAbout(flow, GET_ENTRY);
  if (!entry) return undefined;
  const fields = attributesOf(entry, HEADER_BYTES);
  const tcp = attributesOf(attributesOf(fields.get(CTA.protocol)).get(TCP.nest));
  return { status: fields.get(CTA.status)?.readUInt32BE() ?? 0, state: tcp.get(TCP.state)?.[0] ?? 0 };
}

/** Changes an entry, if it is still there, and makes none. Its sequence numbers are no longer checked, as after a pick-up. */
export function changeTracked(flow: InboundFlow, { status, state }: TrackedFlow, timeoutSeconds: number): void {
  const word = (type: number, value: number): Buffer =>
    attribute(type, Uint8Array.of(value >> 24, value >> 16, value >> 8, value));
  const flags = TCP.flags.map((type) => attribute(type, Uint8Array.of(LIBERAL, LIBERAL | CLOSING)));
  const protocol = nested(CTA.protocol, [nested(TCP.nest, [attribute(TCP.state, Uint8Array.of(state)), ...flags])]);
  askAbout(flow, CHANGE_ENTRY, [word(CTA.status, status), word(CTA.timeout, timeoutSeconds), protocol]);
}

/** Whether NAT sent this flow elsewhere, and its handshake ended there. */
export function connectedThroughNat(flow: InboundFlow): boolean {
  const wanted = TrackedStatus.assured | TrackedStatus.translated;
  return ((findTracked(flow)?.status ?? 0) & wanted) === wanted;
}
