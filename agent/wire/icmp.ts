import { fold, sumBytes, VALID_SUM } from "./checksum.js";
import { Endpoints, PROTOCOL_TCP } from "./endpoints.js";
import type { Flaw } from "./read-frame.js";
import { IPV4_HEADER, IPV6_HEADER, type Segment } from "./segment.js";

const PROTOCOL_ICMP = 1;
const PROTOCOL_ICMPV6 = 58;
const ICMP_HEADER = 8;
/** The ports and the sequence number: all that RFC 792 promises of the quoted segment. */
const QUOTED_TCP = 8;

/** An ICMP or ICMPv6 error about a segment that we sent. */
export class IcmpError {
  /** "refused" is a port or protocol that is unreachable; "transient" is an expired hop limit or the like. */
  meaning: "too_big" | "refused" | "unreachable" | "transient" = "transient";
  mtu = 0;
  readonly endpoints: Endpoints = new Endpoints();
  sequence = 0;
}

/** Follows `readPacket`. */
export function readIcmp(packet: Segment, error: IcmpError): Flaw | undefined {
  const { payload, length, endpoints } = packet;
  const { view } = packet.memory;
  if (packet.protocol !== (endpoints.ipv4 ? PROTOCOL_ICMP : PROTOCOL_ICMPV6)) return "unsupported";
  if (length < ICMP_HEADER + (endpoints.ipv4 ? IPV4_HEADER : IPV6_HEADER) + QUOTED_TCP) return "malformed";
  const pseudoHeader = endpoints.ipv4 ? 0 : endpoints.pseudoHeaderSum(PROTOCOL_ICMPV6, length);
  if (fold(pseudoHeader + sumBytes(view, payload, length)) !== VALID_SUM) return "bad_checksum";
  const tcp = endpoints.ipv4 ? readIcmpv4(view, payload, error) : readIcmpv6(view, payload, error);
  if (tcp === undefined) return "unsupported";
  if (tcp + QUOTED_TCP > payload + length) return "malformed";
  error.endpoints.ports = (view.getUint16(tcp + 2) << 16) | view.getUint16(tcp);
  error.sequence = view.getInt32(tcp + 4);
  return undefined;
}

/** RFC 792 and RFC 1191 section 4. Returns the offset of the quoted TCP header. */
function readIcmpv4(view: DataView, icmp: number, error: IcmpError): number | undefined {
  const type = view.getUint8(icmp);
  const code = view.getUint8(icmp + 1);
  if (type === 3) error.meaning = code === 4 ? "too_big" : code === 2 || code === 3 ? "refused" : "unreachable";
  else if (type === 11 || type === 12) error.meaning = "transient";
  else return undefined;
  error.mtu = view.getUint16(icmp + 6);
  const ip = icmp + ICMP_HEADER;
  const headerLength = (view.getUint8(ip) & 0xf) * 4;
  const laterFragment = (view.getUint16(ip + 6) & 0x1fff) !== 0;
  if (headerLength < IPV4_HEADER || laterFragment || view.getUint8(ip + 9) !== PROTOCOL_TCP) return undefined;
  error.endpoints.readIpv4(view, ip + 16, ip + 12);
  return ip + headerLength;
}

/** RFC 4443 section 3. */
function readIcmpv6(view: DataView, icmp: number, error: IcmpError): number | undefined {
  const type = view.getUint8(icmp);
  if (type === 1) error.meaning = view.getUint8(icmp + 1) === 4 ? "refused" : "unreachable";
  else if (type === 2) error.meaning = "too_big";
  else if (type === 3 || type === 4) error.meaning = "transient";
  else return undefined;
  error.mtu = Math.min(view.getUint32(icmp + 4), 0xffff);
  const ip = icmp + ICMP_HEADER;
  error.endpoints.readAddresses(view, ip + 24, ip + 8);
  return view.getUint8(ip + 6) === PROTOCOL_TCP && !error.endpoints.ipv4 ? ip + IPV6_HEADER : undefined;
}
