import { fold, sumBytes, sumWord } from "./checksum.js";
import { type Endpoints, PROTOCOL_TCP } from "./endpoints.js";
import { ETHERTYPE_IPV4, ETHERTYPE_IPV6, type LinkHeader } from "./link.js";
import type { Memory } from "./memory.js";
import { type Header, IPV4_HEADER, IPV6_HEADER, TCP_HEADER } from "./segment.js";
import { EXTENDED_OPTION_BYTES, optionsLength, writeOptions } from "./write-options.js";

const DONT_FRAGMENT = 0x4000;

/** Where a frame goes. */
export interface Route {
  readonly link: LinkHeader;
  readonly endpoints: Endpoints;
}

/**
 * Writes every header of a frame that will carry `dataLength` bytes, and returns the offset for those bytes.
 * If there are any, `addDataSum` must follow.
 */
export function writeHeaders(memory: Memory, frame: number, route: Route, header: Header, dataLength: number): number {
  const { view } = memory;
  const { link, endpoints } = route;
  const { options } = header;
  const optionBytes = optionsLength(options);
  const tcpLength = TCP_HEADER + optionBytes + dataLength;
  const tcp = endpoints.ipv4
    ? writeIpv4(view, link.write(view, frame, ETHERTYPE_IPV4), route, header.ecn, tcpLength)
    : writeIpv6(view, link.write(view, frame, ETHERTYPE_IPV6), route, header.ecn, tcpLength);
  // A header extension lies beyond the data offset (RFC 6013 section 3.4).
  const dataOffset = TCP_HEADER + (options.timestampWords === 0 ? optionBytes : EXTENDED_OPTION_BYTES);
  view.setInt32(tcp, (endpoints.ports << 16) | (endpoints.ports >>> 16));
  view.setInt32(tcp + 4, header.sequence);
  view.setInt32(tcp + 8, header.acknowledgment);
  view.setInt32(tcp + 12, (dataOffset << 26) | (header.flags << 16) | header.window);
  view.setInt32(tcp + 16, 0);
  writeOptions(options, memory, tcp + TCP_HEADER, optionBytes);
  const sum = endpoints.pseudoHeaderSum(PROTOCOL_TCP, tcpLength) + sumBytes(view, tcp, TCP_HEADER + optionBytes);
  view.setUint16(tcp + 16, ~fold(sum));
  return tcp + TCP_HEADER + optionBytes;
}

/** Brings the data into the checksum that `writeHeaders` wrote (RFC 1624). */
export function addDataSum(view: DataView, frame: number, route: Route, dataSum: number): void {
  const at = frame + route.link.length + (route.endpoints.ipv4 ? IPV4_HEADER : IPV6_HEADER) + 16;
  view.setUint16(at, ~fold((view.getUint16(at) ^ 0xffff) + dataSum));
}

/** In place of `addDataSum`, for a NIC to finish: only the pseudo-header's sum. Returns the TCP header's offset. */
export function leaveChecksum(view: DataView, frame: number, { link, endpoints }: Route, end: number): number {
  const tcp = frame + link.length + (endpoints.ipv4 ? IPV4_HEADER : IPV6_HEADER);
  view.setUint16(tcp + 16, fold(endpoints.pseudoHeaderSum(PROTOCOL_TCP, end - tcp)));
  return tcp;
}

/** A datagram that is never fragmented needs no identification (RFC 6864 section 4.1). */
function writeIpv4(view: DataView, ip: number, { link, endpoints }: Route, ecn: number, tcpLength: number): number {
  const first = 0x45000000 | (ecn << 16) | (IPV4_HEADER + tcpLength);
  const hopsAndProtocol = (link.hopLimit << 8) | PROTOCOL_TCP;
  const sum = sumWord(first) + DONT_FRAGMENT + hopsAndProtocol + sumWord(endpoints.local3) + sumWord(endpoints.remote3);
  view.setInt32(ip, first);
  view.setInt32(ip + 4, DONT_FRAGMENT);
  view.setInt32(ip + 8, (hopsAndProtocol << 16) | (fold(sum) ^ 0xffff));
  view.setInt32(ip + 12, endpoints.local3);
  view.setInt32(ip + 16, endpoints.remote3);
  return ip + IPV4_HEADER;
}

function writeIpv6(view: DataView, ip: number, { link, endpoints }: Route, ecn: number, tcpLength: number): number {
  view.setInt32(ip, 0x60000000 | (ecn << 20));
  view.setInt32(ip + 4, (tcpLength << 16) | (PROTOCOL_TCP << 8) | link.hopLimit);
  endpoints.writeAddresses(view, ip + 24, ip + 8);
  return ip + IPV6_HEADER;
}
