import { SystemError } from "./libc.js";
import { narrowAddress, widenAddress } from "./link.js";
import { attribute, attributesOf, NETLINK_NETFILTER, NLM_F_DUMP, nested, repliesTo, request } from "./netlink.js";
import { AF_INET, AF_INET6, IPPROTO_TCP } from "./socket.js";
import { readSysctl } from "./sysctl.js";

export const TrackedStatus = { replied: 0x02, assured: 0x04, translated: 0x20 } as const;
export const TrackedState = {
  synSent: 1,
  synReceived: 2,
  established: 3,
  closeWait: 5,
  timeWait: 7,
  close: 8,
} as const;

const CHANGE_ENTRY = 1 << 8;
const GET_ENTRY = (1 << 8) | 1;
const DELETE_ENTRY = (1 << 8) | 2;
const CTA = { original: 1, status: 3, protocol: 4, timeout: 7, zone: 18, filter: 25 } as const;
const FILTER = { original: 1, byProtocol: 1 << 3, byDestinationPort: 1 << 5 } as const;
const TCP = { nest: 1, state: 1, flags: [4, 5] } as const;
const [CLOSING, LIBERAL] = [0x04, 0x08];
const TUPLE = { addresses: 1, ports: 2, zone: 3 } as const;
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
  readonly zone: number;
}

export const trackingSetting = (name: string): number => Number(readSysctl(`net.netfilter.nf_conntrack_${name}`) ?? 0);

const halfWord = (type: number, value: number): Buffer => attribute(type, Uint8Array.of(value >> 8, value));
const tcpPorts = (...ports: Buffer[]): Buffer =>
  nested(TUPLE.ports, [attribute(1, Uint8Array.of(IPPROTO_TCP)), ...ports]);
/** The attribute of the source address. The destination's is the next. */
const firstAddressOf = (family: number): number => (family === AF_INET ? 1 : 3);

function askAbout(flow: InboundFlow, zone: number, type: number, changes: Buffer[] = []): Buffer[] {
  const [source, destination] = [narrowAddress(flow.remote), narrowAddress(flow.local)];
  const family = source.length === 4 ? AF_INET : AF_INET6;
  const first = firstAddressOf(family);
  const tuple = nested(CTA.original, [
    nested(TUPLE.addresses, [attribute(first, source), attribute(first + 1, destination)]),
    tcpPorts(halfWord(2, flow.remotePort), halfWord(3, flow.localPort)),
  ]);
  try {
    return request(NETLINK_NETFILTER, type, 0, [
      Uint8Array.of(family, 0, 0, 0),
      tuple,
      ...(zone ? [halfWord(CTA.zone, zone)] : []),
      ...changes,
    ]);
  } catch (error) {
    if (error instanceof SystemError) return [];
    throw error;
  }
}

function readEntry(entry: Buffer): TrackedFlow {
  const fields = attributesOf(entry, HEADER_BYTES);
  const tcp = attributesOf(attributesOf(fields.get(CTA.protocol)).get(TCP.nest));
  const zone = (fields.get(CTA.zone) ?? attributesOf(fields.get(CTA.original)).get(TUPLE.zone))?.readUInt16BE() ?? 0;
  return { zone, status: fields.get(CTA.status)?.readUInt32BE() ?? 0, state: tcp.get(TCP.state)?.[0] ?? 0 };
}

function flowOf(entry: Buffer): InboundFlow {
  const tuple = attributesOf(attributesOf(entry, HEADER_BYTES).get(CTA.original));
  const [addresses, ports] = [attributesOf(tuple.get(TUPLE.addresses)), attributesOf(tuple.get(TUPLE.ports))];
  const address = (side: number): Uint8Array =>
    widenAddress(addresses.get(firstAddressOf(entry[0]) + side) ?? Buffer.alloc(16));
  const [remotePort, localPort] = [2, 3].map((type) => ports.get(type)?.readUInt16BE() ?? 0);
  return { remote: address(0), local: address(1), remotePort, localPort };
}

/** Undefined also where nothing tracks connections. */
export function findTracked(flow: InboundFlow, zone: number): TrackedFlow | undefined {
  return askAbout(flow, zone, GET_ENTRY).map(readEntry)[0];
}

/** Every flow to that port, of any address. */
export function* listTracked(localPort: number): Generator<[InboundFlow, TrackedFlow]> {
  const wanted = nested(CTA.original, [tcpPorts(halfWord(3, localPort))]);
  const filter = nested(CTA.filter, [attribute(FILTER.original, FILTER.byProtocol | FILTER.byDestinationPort)]);
  for (const family of [AF_INET, AF_INET6]) {
    for (const batch of repliesTo(NETLINK_NETFILTER, GET_ENTRY, NLM_F_DUMP, [
      Uint8Array.of(family, 0, 0, 0),
      wanted,
      filter,
    ])) {
      for (const entry of batch) yield [flowOf(entry), readEntry(entry)];
    }
  }
}

/** As a SYN does to the entry of a closed connection. */
export function forgetTracked(flow: InboundFlow, { zone }: TrackedFlow): void {
  askAbout(flow, zone, DELETE_ENTRY);
}

/** Changes an entry, if it is still there, and makes none. Its sequence numbers are no longer checked, as after a pick-up. */
export function changeTracked(flow: InboundFlow, { status, state, zone }: TrackedFlow, timeoutSeconds: number): void {
  const word = (type: number, value: number): Buffer =>
    attribute(type, Uint8Array.of(value >> 24, value >> 16, value >> 8, value));
  const flags = TCP.flags.map((type) => attribute(type, Uint8Array.of(LIBERAL, LIBERAL | CLOSING)));
  const protocol = nested(CTA.protocol, [nested(TCP.nest, [attribute(TCP.state, Uint8Array.of(state)), ...flags])]);
  askAbout(flow, zone, CHANGE_ENTRY, [word(CTA.status, status), word(CTA.timeout, timeoutSeconds), protocol]);
}
