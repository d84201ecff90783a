import { LEAST_CLIENT_PORT } from "../../../abi/protection.js";
import { narrowAddress } from "../../../linux/link.js";
import type { Prefix } from "../../../wire/address.js";

/**
 * What an answer hangs on: nothing, who the client is, something that the agent cannot know, such a thing that changes
 * from one of a connection's segments to the next, a count of some clients' connections or of everybody's, and a count of
 * some clients' packets or of everybody's.
 */
export const Doubt = {
  none: 0,
  client: 1,
  other: 2,
  segment: 3,
  count: 4,
  sharedCount: 5,
  rate: 6,
  sharedRate: 7,
} as const;

export const TcpFlag = { syn: 0x02, psh: 0x08, ack: 0x10 } as const;
/** As nftables numbers them. */
export const TrackingState = { invalid: 1, established: 2, new: 8, untracked: 64 } as const;

/** Bytes of which some are only guessed. `doubts` has a Doubt for each, and `floors` the least that a guessed one is. */
export interface Value {
  readonly bytes: Uint8Array;
  readonly doubts: Uint8Array;
  readonly floors?: Uint8Array;
}

/** Of the socket that sends a packet. */
export interface Owner {
  readonly uid: number;
  readonly classId: number;
  /** To a device, which its packets then leave by whatever the routes say. */
  readonly isBound?: boolean;
}

export interface Device {
  readonly index: number;
  readonly name: string;
  readonly mac?: Uint8Array;
  /** Its frames may have a VLAN tag further down. */
  readonly mayTag?: boolean;
  /** The names of the devices under it, whose ingress and egress chains see its frames too. */
  readonly beneath?: readonly string[];
  /** The name of the bridge that it is or lies on, and the port of that which a client's frames pass, if that is known. */
  readonly bridge?: { readonly name: string; readonly port?: Pick<Device, "index" | "name"> };
}

/** A segment between a client and a listener. */
export interface Packet {
  /** Its address, as on the wire. Without one, the segment is any client's. */
  readonly client?: Uint8Array;
  readonly local: Prefix;
  readonly port: number;
  readonly device: Device;
  /** It is on one of those beneath that, and it is not known which. */
  readonly isBeneath?: boolean;
  readonly outbound: boolean;
  readonly flags: number;
  readonly state: number;
  /** Conntrack's, where it is known. */
  readonly connectionMark?: number;
  readonly owner?: Owner;
}

export const isTracked = ({ state }: Packet): boolean =>
  state !== TrackingState.invalid && state !== TrackingState.untracked;

/** Of a list or a count that is kept for each client. It tells one that is known from the rest, and else is just unknown. */
export const doubtOfEach = ({ client }: Packet, kind: "list" | "count"): number =>
  client ? Doubt.client : { list: Doubt.other, count: Doubt.count }[kind];

/** The `value` of a "drop" that answers with a reset. That of an "edit" is the kind of option that it strips. */
export const RESETS = 1;

export const isSyn = ({ flags }: Packet): boolean => (flags & TcpFlag.syn) !== 0;

/** The MSS, the window scale, SACK-permitted and Fast Open come only with a SYN. */
export const lacksOption = (packet: Packet, kind: number): boolean => !isSyn(packet) && [2, 3, 4, 34].includes(kind);

export const known = (bytes: ArrayLike<number>): Value => ({
  bytes: Uint8Array.from(bytes),
  doubts: new Uint8Array(bytes.length),
});

export const unknown = (length: number, doubt: number = Doubt.other): Value => ({
  bytes: new Uint8Array(length),
  doubts: new Uint8Array(length).fill(doubt),
});

export const knownWord = (word: number): Value => known(new Uint8Array(Uint32Array.of(word).buffer));

export const etherTypeOf = (ipv6: boolean): Value => known(ipv6 ? [0x86, 0xdd] : [8, 0]);

export const isIpv6 = ({ local }: Packet): boolean => narrowAddress(local.address).length === 16;

export function place(into: Value, at: number, part: Value): void {
  into.bytes.set(part.bytes, at);
  into.doubts.set(part.doubts, at);
  into.floors?.fill(0, at, at + part.bytes.length).set(part.floors ?? [], at);
}

export function slice(from: Value, at: number, length: number): Value {
  if (at + length > from.bytes.length) return unknown(length);
  const end = at + length;
  return {
    bytes: from.bytes.subarray(at, end),
    doubts: from.doubts.subarray(at, end),
    floors: from.floors?.subarray(at, end),
  };
}

export const blank = (length: number): Value => ({ ...unknown(length), floors: new Uint8Array(length) });

export const leastOf = ({ bytes, doubts, floors }: Value): Uint8Array =>
  bytes.map((byte, at) => (doubts[at] === Doubt.none ? byte : (floors?.[at] ?? 0)));

export const greatestOf = ({ bytes, doubts }: Value): Uint8Array =>
  bytes.map((byte, at) => (doubts[at] === Doubt.none ? byte : 0xff));

export const mayEqual = ({ bytes, doubts, floors }: Value, data: Uint8Array): boolean =>
  data.every((byte, at) => (doubts[at] === Doubt.none ? byte === bytes[at] : byte >= (floors?.[at] ?? 0)));

/** The fields of a packet that these bytes of its Ethernet (0), IP (1) or TCP header (2) show. */
export function fieldsAt(
  header: number,
  at: number,
  length: number,
  ipv6: boolean,
  outbound: boolean,
): (keyof Packet)[] {
  const width = ipv6 ? 16 : 4;
  const places: [keyof Packet, number, number, number][] = [
    ["device", 0, 0, 14],
    ["local", 1, (ipv6 ? 8 : 12) + (outbound ? 0 : width), width],
    ["client", 1, (ipv6 ? 8 : 12) + (outbound ? width : 0), width],
    ["port", 2, outbound ? 0 : 2, 2],
    ["flags", 2, 13, 1],
  ];
  return places
    .filter(([, within, start, size]) => within === header && at < start + size && start < at + length)
    .map(([field]) => field);
}

export function localOf({ local }: Packet): Value {
  const address = known(narrowAddress(local.address));
  address.doubts.fill(Doubt.client, address.bytes.length - Math.ceil((128 - local.bits) / 8));
  return address;
}

export const clientOf = ({ client }: Packet, width: number): Value =>
  client ? known(client) : unknown(width, Doubt.client);

/** With room for two tags. Those and the other end's address hang on where the client is. */
function ethernetOf({ device: { mac, mayTag }, outbound }: Packet, ipv6: boolean): Value {
  const [ethernet, type] = [unknown(22, Doubt.client), etherTypeOf(ipv6)];
  place(ethernet, outbound ? 6 : 0, outbound && mac?.length === 6 ? known(mac) : unknown(6));
  // A tag puts 0x8100 there, which ends as IPv4's type does.
  if (mayTag) type.doubts.fill(Doubt.client, 0, ipv6 ? 2 : 1);
  place(ethernet, 12, type);
  return ethernet;
}

/** The Ethernet, the IP and the TCP header. */
export function headersOf(packet: Packet): [Value, Value, Value] {
  const local = localOf(packet);
  const width = local.bytes.length;
  const client = clientOf(packet, width);
  const ip = unknown(width === 4 ? 20 : 40);
  const source = ip.bytes.length - 2 * width;
  place(ip, source, packet.outbound ? local : client);
  place(ip, source + width, packet.outbound ? client : local);
  place(ip, width === 4 ? 9 : 6, known([6]));
  place(ip, width === 4 ? 2 : 4, unknown(2, Doubt.segment));
  if (width === 4) place(ip, 6, known([0x40, 0]));
  const tcp = blank(20);
  place(tcp, packet.outbound ? 2 : 0, {
    ...unknown(2, Doubt.client),
    floors: Uint8Array.of(LEAST_CLIENT_PORT >> 8, 0),
  });
  place(tcp, packet.outbound ? 0 : 2, known([packet.port >> 8, packet.port]));
  place(tcp, 13, known([packet.flags]));
  return [ethernetOf(packet, width === 16), ip, tcp];
}
