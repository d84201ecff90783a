import {
  addressBytes,
  type Bytes,
  be16,
  be32,
  bytes,
  concat,
  hex,
  onesSum,
  padToWords,
  pseudoHeaderSum,
  remembering,
} from "./bytes.js";

export const PROTOCOL = {
  hopByHop: 0,
  icmp: 1,
  tcp: 6,
  udp: 17,
  routing: 43,
  fragment: 44,
  icmp6: 58,
  destination: 60,
};
export const ETHER_TYPE = { ipv4: 0x0800, arp: 0x0806, vlan: 0x8100, serviceVlan: 0x88a8, ipv6: 0x86dd };
export const ECN = { notCapable: 0, capable1: 1, capable0: 2, congested: 3 };
/** In the order that a parsed segment lists them; E is ECE, C is CWR and N is AccECN's AE. */
export const FLAG_BITS = { S: 0x02, F: 0x01, R: 0x04, P: 0x08, A: 0x10, U: 0x20, E: 0x40, C: 0x80, N: 0x100 };
export const CLIENT_MAC = "02:00:00:00:00:02";
export const SERVER_MAC = "02:00:00:00:00:01";

export interface LinkSpec {
  srcMac?: string;
  dstMac?: string;
  /** Tag control words, outermost first. With two, the outer is an 802.1ad tag. */
  vlans?: readonly number[];
  /** Pads the frame with zeros to this length, as Ethernet does to 60 bytes. */
  padTo?: number;
}

export interface IpSpec {
  /** Its form chooses IPv4 or IPv6. */
  src: string;
  dst: string;
  ttl?: number;
  dscp?: number;
  ecn?: number;
  /** `offset` is in bytes. IPv6 gets a Fragment header. */
  fragment?: { offset: number; more: boolean };
  /** Overrides the total length (IPv4) or payload length (IPv6). */
  ipLength?: number;
  id?: number;
  dontFragment?: boolean;
  ipOptions?: Bytes;
  ipChecksum?: "right" | "wrong";
  /** IPv6 extension headers by protocol number, each 8 bytes of padding. */
  extensionHeaders?: readonly number[];
}

/** The header extension of RFC 6013 section 3.4. */
export interface ExtensionSpec {
  bits?: 32 | 64 | 128;
  value: bigint | number;
  echo: bigint | number;
  options?: readonly Bytes[];
  /** Override the two bytes of the Timestamps extended option. */
  extend?: number;
  size?: number;
}

export interface TcpSpec {
  sport: number;
  dport: number;
  seq?: number;
  ack?: number;
  /** Letters of FLAG_BITS, such as "SA". */
  flags: string;
  window?: number;
  urgent?: number;
  options?: readonly Bytes[];
  extension?: ExtensionSpec;
  data?: Bytes;
  /** Overrides the header length, in words. */
  dataOffset?: number;
  /** "pseudo" is what a sender leaves for checksum offload to finish. */
  checksum?: "right" | "wrong" | "pseudo";
}

export type SegmentSpec = LinkSpec & IpSpec & TcpSpec;

const macBytes = remembering(hex);

export function ethernet(spec: LinkSpec, etherType: number, payload: Bytes): Buffer {
  const vlans = spec.vlans ?? [];
  const tags = vlans.flatMap((control, index) => [
    ...be16(index < vlans.length - 1 ? ETHER_TYPE.serviceVlan : ETHER_TYPE.vlan),
    ...be16(control),
  ]);
  const frame = concat(
    macBytes(spec.dstMac ?? SERVER_MAC),
    macBytes(spec.srcMac ?? CLIENT_MAC),
    tags,
    be16(etherType),
    payload,
  );
  return (spec.padTo ?? 0) > frame.length ? Buffer.concat([frame], spec.padTo) : frame;
}

const isIpv6 = (spec: IpSpec): boolean => spec.src.includes(":");

const trafficClassOf = ({ dscp = 0, ecn = 0 }: IpSpec): number => (dscp << 2) | ecn;

function ipv4(spec: IpSpec, protocol: number, payload: Buffer): Buffer {
  const options = padToWords(bytes(spec.ipOptions ?? []));
  const { fragment, dontFragment = !fragment } = spec;
  const header = concat(
    [0x45 + options.length / 4, trafficClassOf(spec)],
    be16(spec.ipLength ?? 20 + options.length + payload.length),
    be16(spec.id ?? 0),
    be16((dontFragment ? 0x4000 : 0) | (fragment?.more ? 0x2000 : 0) | ((fragment?.offset ?? 0) / 8)),
    [spec.ttl ?? 64, protocol, 0, 0],
    addressBytes(spec.src),
    addressBytes(spec.dst),
    options,
  );
  header.writeUInt16BE(onesSum(header) ^ (spec.ipChecksum === "wrong" ? 0xfefe : 0xffff), 10);
  return concat(header, payload);
}

function ipv6(spec: IpSpec, protocol: number, payload: Buffer): Buffer {
  const { fragment } = spec;
  const chain = [...(spec.extensionHeaders ?? []), ...(fragment ? [PROTOCOL.fragment] : []), protocol];
  const extensions = chain.slice(0, -1).flatMap((type, index) => {
    const next = chain[index + 1];
    if (type !== PROTOCOL.fragment) return [next, 0, 0, 0, 0, 0, 0, 0];
    return [next, 0, ...be16((fragment?.offset ?? 0) | (fragment?.more ? 1 : 0)), ...be32(spec.id ?? 0)];
  });
  return concat(
    be32((6 << 28) | (trafficClassOf(spec) << 20)),
    be16(spec.ipLength ?? extensions.length + payload.length),
    [chain[0], spec.ttl ?? 64],
    addressBytes(spec.src),
    addressBytes(spec.dst),
    extensions,
    payload,
  );
}

export function ipPacket(spec: IpSpec, protocol: number, payload: Bytes): Buffer {
  return (isIpv6(spec) ? ipv6 : ipv4)(spec, protocol, bytes(payload));
}

export function ipFrame(spec: LinkSpec & IpSpec, protocol: number, payload: Bytes): Buffer {
  return ethernet(spec, isIpv6(spec) ? ETHER_TYPE.ipv6 : ETHER_TYPE.ipv4, ipPacket(spec, protocol, payload));
}

/** Returns the option that ends the standard header, and the words that follow it. */
function headerExtension({ bits = 32, value, echo, options = [], extend, size }: ExtensionSpec): [Bytes, Buffer] {
  const stamp = (time: bigint | number): Buffer =>
    hex(
      BigInt.asUintN(bits, BigInt(time))
        .toString(16)
        .padStart(bits / 4, "0"),
    );
  const words = padToWords(concat(stamp(value), stamp(echo), ...options), 9 * 4);
  return [[254, 4, extend ?? words.length / 4, size ?? bits / 32], words];
}

export function tcpSegment(spec: IpSpec & TcpSpec): Buffer {
  const [announcement, extension] = spec.extension ? headerExtension(spec.extension) : [[], []];
  const listed = concat(...(spec.options ?? []));
  const alignment = Buffer.alloc(spec.extension ? -listed.length & 3 : 0, 1);
  const options = padToWords(concat(listed, alignment, announcement));
  if (options.length > 40) throw new Error(`${options.length} bytes of options do not fit a TCP header`);
  const flags = [...spec.flags].reduce((all, letter) => all | FLAG_BITS[letter], 0);
  const segment = concat(
    [...be16(spec.sport), ...be16(spec.dport), ...be32(spec.seq ?? 0), ...be32(spec.ack ?? 0)],
    be16(((spec.dataOffset ?? 5 + options.length / 4) << 12) | flags),
    [...be16(spec.window ?? 65535), 0, 0, ...be16(spec.urgent ?? 0)],
    options,
    extension,
    spec.data ?? [],
  );
  const pseudo = pseudoHeaderSum(addressBytes(spec.src), addressBytes(spec.dst), PROTOCOL.tcp, segment.length);
  const right = onesSum(segment, pseudo) ^ 0xffff;
  const wrong = (right ^ 0x0101) === pseudo ? right ^ 0x0202 : right ^ 0x0101;
  segment.writeUInt16BE({ right, wrong, pseudo }[spec.checksum ?? "right"], 16);
  return segment;
}

export function tcpFrame(spec: SegmentSpec): Buffer {
  return ipFrame(spec, PROTOCOL.tcp, tcpSegment(spec));
}

/** The frames of a segment that is cut every so many bytes, a multiple of 8. */
export function fragmentsOf(spec: SegmentSpec, size: number): Buffer[] {
  const segment = tcpSegment(spec);
  return Array.from({ length: Math.ceil(segment.length / size) }, (_, index) => {
    const [offset, end] = [index * size, (index + 1) * size];
    const fragment = { offset, more: end < segment.length };
    return ipFrame({ id: spec.sport, ...spec, fragment }, PROTOCOL.tcp, segment.subarray(offset, end));
  });
}

/** The type and code of each error, for ICMP (RFC 792) and ICMPv6 (RFC 4443). */
const ICMP_ERRORS = {
  tooBig: { 4: [3, 4], 6: [2, 0] },
  hostUnreachable: { 4: [3, 1], 6: [1, 3] },
  portUnreachable: { 4: [3, 3], 6: [1, 4] },
  prohibited: { 4: [3, 13], 6: [1, 1] },
  timeExceeded: { 4: [11, 0], 6: [3, 0] },
};

export interface IcmpSpec extends LinkSpec, IpSpec {
  /** A name, or a type and a code. */
  error: keyof typeof ICMP_ERRORS | readonly [number, number];
  mtu?: number;
  /** The offending packet, from its IP header on. */
  quote: Uint8Array;
  /** By default, the least for IPv4 (8 bytes of TCP) and the most for IPv6. */
  quoteBytes?: number;
  checksum?: "right" | "wrong";
}

export function icmpFrame(spec: IcmpSpec): Buffer {
  const six = isIpv6(spec);
  const protocol = six ? PROTOCOL.icmp6 : PROTOCOL.icmp;
  const typeAndCode = typeof spec.error === "string" ? ICMP_ERRORS[spec.error][six ? 6 : 4] : spec.error;
  const quote = spec.quote.subarray(0, spec.quoteBytes ?? (six ? 1232 : (spec.quote[0] & 15) * 4 + 8));
  const message = concat(typeAndCode, [0, 0], be32(spec.mtu ?? 0), quote);
  const pseudo = six ? pseudoHeaderSum(addressBytes(spec.src), addressBytes(spec.dst), protocol, message.length) : 0;
  message.writeUInt16BE(onesSum(message, pseudo) ^ (spec.checksum === "wrong" ? 0xfefe : 0xffff), 2);
  return ipFrame(spec, protocol, message);
}
