import { fold, sumBytes, VALID_SUM } from "./checksum.js";
import { PROTOCOL_TCP } from "./endpoints.js";
import { ETHERNET_HEADER, ETHERTYPE_IPV4, ETHERTYPE_IPV6 } from "./link.js";
import type { Memory } from "./memory.js";
import { readOptions } from "./read-options.js";
import { IPV4_HEADER, IPV6_HEADER, type Segment, TCP_HEADER } from "./segment.js";

/** Why a frame cannot be used. */
export type Flaw = "malformed" | "bad_checksum" | "unsupported";

const FRAGMENT_BITS = 0x3fff;

/** Reads the link and IP headers, and leaves the segment's `payload` at the transport header. */
export function readPacket(segment: Segment, memory: Memory, frame: number, length: number): Flaw | undefined {
  if (length < ETHERNET_HEADER + IPV4_HEADER) return "malformed";
  segment.memory = memory;
  segment.link.read(memory.view, frame);
  const ip = frame + segment.link.length;
  const etherType = memory.view.getUint16(ip - 2);
  if (etherType === ETHERTYPE_IPV4) return readIpv4(segment, ip, frame + length - ip);
  return etherType === ETHERTYPE_IPV6 ? readIpv6(segment, ip, frame + length - ip) : "unsupported";
}

function readIpv4(segment: Segment, ip: number, available: number): Flaw | undefined {
  const { bytes, view } = segment.memory;
  if (available < IPV4_HEADER || bytes[ip] >> 4 !== 4) return "malformed";
  const headerLength = (bytes[ip] & 0xf) * 4;
  const totalLength = view.getUint16(ip + 2);
  if (headerLength < IPV4_HEADER || totalLength < headerLength || totalLength > available) return "malformed";
  if (sumBytes(view, ip, headerLength) !== VALID_SUM) return "bad_checksum";
  if ((view.getUint16(ip + 6) & FRAGMENT_BITS) !== 0) return "unsupported";
  segment.ecn = bytes[ip + 1] & 3;
  segment.protocol = bytes[ip + 9];
  segment.endpoints.readIpv4(view, ip + 12, ip + 16);
  segment.payload = ip + headerLength;
  segment.length = totalLength - headerLength;
  return undefined;
}

function readIpv6(segment: Segment, ip: number, available: number): Flaw | undefined {
  const { bytes, view } = segment.memory;
  if (available < IPV6_HEADER || bytes[ip] >> 4 !== 6) return "malformed";
  segment.ecn = (bytes[ip + 1] >> 4) & 3;
  segment.protocol = bytes[ip + 6];
  segment.endpoints.readAddresses(view, ip + 8, ip + 24);
  segment.payload = ip + IPV6_HEADER;
  segment.length = view.getUint16(ip + 4);
  // A mapped address on the wire would pass for an IPv4 peer (RFC 4942 section 2.2).
  return segment.endpoints.ipv4 || segment.length > available - IPV6_HEADER ? "malformed" : undefined;
}

/** Follows `readPacket`. With `partialChecksums`, a sum of the pseudo-header alone is a sender's pending offload. */
export function readTcp(segment: Segment, partialChecksums: boolean): Flaw | undefined {
  const { payload: tcp, length, endpoints } = segment;
  const { bytes, view } = segment.memory;
  if (segment.protocol !== PROTOCOL_TCP) return "unsupported";
  if (length < TCP_HEADER) return "malformed";
  const headerLength = (bytes[tcp + 12] >> 4) * 4;
  if (headerLength < TCP_HEADER || headerLength > length) return "malformed";
  const pseudoHeader = fold(endpoints.pseudoHeaderSum(PROTOCOL_TCP, length));
  const offloaded = partialChecksums && view.getUint16(tcp + 16) === pseudoHeader;
  if (!offloaded && fold(pseudoHeader + sumBytes(view, tcp, length)) !== VALID_SUM) return "bad_checksum";

  endpoints.ports = view.getInt32(tcp);
  segment.sequence = view.getInt32(tcp + 4);
  segment.acknowledgment = view.getInt32(tcp + 8);
  segment.flags = bytes[tcp + 13];
  segment.window = view.getUint16(tcp + 14);
  segment.payload = tcp + headerLength;
  segment.length = length - headerLength;
  segment.options.clear();
  readOptions(segment, tcp + TCP_HEADER, tcp + headerLength);
  return undefined;
}
