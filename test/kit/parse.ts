import { ETHER_TYPE, FLAG_BITS, PROTOCOL } from "./build.js";
import { addressText, onesSum, pseudoHeaderSum, remembering } from "./bytes.js";
import { type DecodedOptions, decodeOptions, type RawOption, splitOptions } from "./options.js";

export interface IpPacket {
  srcMac: string;
  dstMac: string;
  vlans: number[];
  family: 4 | 6;
  src: string;
  dst: string;
  ttl: number;
  dscp: number;
  ecn: number;
  /** Always true for IPv6. */
  dontFragment: boolean;
  ipChecksum: "right" | "wrong";
  protocol: number;
  /** From the IP header on, without link padding: what an ICMP error quotes, and what an MTU limits. */
  packet: Buffer;
  payload: Buffer;
}

export interface Extension {
  bits: number;
  /** In words, as on the wire. */
  extend: number;
  value: bigint;
  echo: bigint;
}

export interface Segment extends IpPacket, DecodedOptions {
  sport: number;
  dport: number;
  seq: number;
  ack: number;
  /** Letters in the order of FLAG_BITS: "S", "SA", "PA", "FA", "RA", "SAE". */
  flags: string;
  window: number;
  urgent: number;
  checksum: "right" | "wrong" | "pseudo";
  /** In wire order, without padding; those of a header extension come last. */
  options: RawOption[];
  /** The bytes between the fixed header and the data. */
  optionBytes: Buffer;
  extension?: Extension;
  data: Buffer;
  text: string;
}

const macText = remembering((digits) => digits.replace(/..(?!$)/g, "$&:"));

function need(condition: boolean, what: string): void {
  if (!condition) throw new Error(`malformed frame: ${what}`);
}

function addressesOf(packet: Buffer): [Buffer, Buffer] {
  return packet[0] >> 4 === 4
    ? [packet.subarray(12, 16), packet.subarray(16, 20)]
    : [packet.subarray(8, 24), packet.subarray(24, 40)];
}

/** Throws at a frame that is not whole IPv4 or IPv6. It does not follow IPv6 extension headers. */
export function parseIp(input: Uint8Array): IpPacket {
  const frame = Buffer.from(input);
  const vlans: number[] = [];
  let at = 12;
  for (; [ETHER_TYPE.vlan, ETHER_TYPE.serviceVlan].includes(frame.readUInt16BE(at)); at += 4) {
    vlans.push(frame.readUInt16BE(at + 2));
  }
  const rest = frame.subarray(at + 2);
  const four = frame.readUInt16BE(at) === ETHER_TYPE.ipv4;
  need(four || frame.readUInt16BE(at) === ETHER_TYPE.ipv6, "not IP");
  need(rest[0] >> 4 === (four ? 4 : 6), "IP version");
  const headerLength = four ? (rest[0] & 15) * 4 : 40;
  const length = four ? rest.readUInt16BE(2) : 40 + rest.readUInt16BE(4);
  need(headerLength >= 20 && headerLength <= length && length <= rest.length, "IP length");
  const packet = rest.subarray(0, length);
  const [source, destination] = addressesOf(packet);
  return {
    dstMac: macText(frame.toString("hex", 0, 6)),
    srcMac: macText(frame.toString("hex", 6, 12)),
    vlans,
    family: four ? 4 : 6,
    src: addressText(source),
    dst: addressText(destination),
    ttl: packet[four ? 8 : 7],
    dscp: (packet.readUInt16BE(0) >> (four ? 2 : 6)) & 63,
    ecn: (four ? packet[1] : packet[1] >> 4) & 3,
    dontFragment: !four || (packet[6] & 0x40) !== 0,
    ipChecksum: !four || onesSum(packet.subarray(0, headerLength)) === 0xffff ? "right" : "wrong",
    protocol: packet[four ? 9 : 6],
    packet,
    payload: packet.subarray(headerLength),
  };
}

function checksumOf({ packet, payload }: IpPacket): Segment["checksum"] {
  const [source, destination] = addressesOf(packet);
  const pseudo = pseudoHeaderSum(source, destination, PROTOCOL.tcp, payload.length);
  if (onesSum(payload, pseudo) === 0xffff) return "right";
  return payload.readUInt16BE(16) === pseudo ? "pseudo" : "wrong";
}

/** RFC 6013 section 3.4. `rest` is all that follows the standard header. */
function readExtension([extend, sizeByte]: Buffer, rest: Buffer): [Extension, RawOption[]] {
  const size = (sizeByte & 7) * 4;
  need([4, 8, 16].includes(size) && extend >= 9 && extend * 4 <= rest.length, "header extension");
  const stamp = (at: number): bigint => BigInt(`0x${rest.toString("hex", at, at + size)}`);
  const extension = { bits: size * 8, extend, value: stamp(0), echo: stamp(size) };
  return [extension, splitOptions(rest.subarray(2 * size, extend * 4))];
}

const FLAG_TEXTS = Array.from({ length: 0x200 }, (_, bits) =>
  Object.keys(FLAG_BITS)
    .filter((letter) => bits & FLAG_BITS[letter])
    .join(""),
);

/** Throws at a malformed frame. A wrong checksum is reported, not thrown. */
export function parseTcp(frame: Uint8Array): Segment {
  const ip = parseIp(frame);
  const tcp = ip.payload;
  need(ip.protocol === PROTOCOL.tcp, "not TCP");
  const headerLength = (tcp[12] >> 4) * 4;
  need(headerLength >= 20 && headerLength <= tcp.length, "TCP data offset");
  const flags = FLAG_TEXTS[tcp.readUInt16BE(12) & 0x1ff];
  const syn = flags.includes("S");
  const standard = splitOptions(tcp.subarray(20, headerLength));
  const announcement = syn ? undefined : standard.find(({ kind, body }) => kind === 254 && body.length === 2);
  const [extension, extended] = announcement
    ? readExtension(announcement.body, tcp.subarray(headerLength))
    : [undefined, []];
  const options = [...standard, ...extended];
  const decoded = decodeOptions(options, syn);
  if (extension) {
    decoded.timestamps = { value: Number(extension.value & 0xffffffffn), echo: Number(extension.echo & 0xffffffffn) };
  }
  const dataAt = headerLength + (extension?.extend ?? 0) * 4;
  return Object.assign(ip, decoded, {
    sport: tcp.readUInt16BE(0),
    dport: tcp.readUInt16BE(2),
    seq: tcp.readUInt32BE(4),
    ack: tcp.readUInt32BE(8),
    flags,
    window: tcp.readUInt16BE(14),
    urgent: tcp.readUInt16BE(18),
    checksum: checksumOf(ip),
    options,
    optionBytes: tcp.subarray(20, dataAt),
    extension,
    data: tcp.subarray(dataAt),
    text: tcp.toString("latin1", dataAt),
  });
}

/** The sequence space that a segment takes: its data, SYN and FIN. */
export function sequenceLength({ data, flags }: Segment): number {
  return data.length + Number(flags.includes("S")) + Number(flags.includes("F"));
}

/** One line for a failure message or a trace. */
export function describeSegment(segment: Segment): string {
  const { src, sport, dst, dport, flags, seq, ack, window, data } = segment;
  const options = segment.options.map(({ kind, body }) => `${kind}:${body.toString("hex")}`).join(" ");
  return `${src}.${sport} > ${dst}.${dport} [${flags}] seq ${seq} ack ${ack} win ${window} len ${data.length} <${options}>`;
}
