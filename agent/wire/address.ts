import { isIPv4, isIPv6 } from "node:net";
import ipaddr from "ipaddr.js";

/** An address is always 16 bytes; IPv4 takes the mapped form ::ffff:a.b.c.d (RFC 4291 section 2.5.5.2). */
export const ADDRESS_BYTES = 16;
const MAPPED_PREFIX_BITS = 96;

export interface Prefix {
  readonly address: Uint8Array;
  /** Counted over all 128 bits, so an IPv4 /24 has 120. */
  readonly bits: number;
}

/** Takes dotted-quad IPv4 or IPv6 without a zone; anything else gives undefined. */
export function parseAddress(text: string): Uint8Array | undefined {
  // ipaddr.js takes a second over a full access list, so it gets only the rare forms.
  if (isIPv4(text)) return fromDottedQuad(text);
  if (text.startsWith("::ffff:") && isIPv4(text.slice(7))) return fromDottedQuad(text.slice(7));
  if (text.includes("%") || !text.includes(":")) return undefined;
  if (!text.includes(".") && isIPv6(text)) return fromHexGroups(text);
  return ipaddr.IPv6.isValid(text) ? Uint8Array.from(ipaddr.IPv6.parse(text).toByteArray()) : undefined;
}

function fromDottedQuad(text: string): Uint8Array {
  const address = new Uint8Array(ADDRESS_BYTES).fill(0xff, 10, 12);
  let at = 12;
  for (const part of text.split(".")) address[at++] = Number(part);
  return address;
}

function fromHexGroups(text: string): Uint8Array {
  const address = new Uint8Array(ADDRESS_BYTES);
  const write = (groups: string[], at: number): void => {
    for (const group of groups) {
      const value = Number.parseInt(group, 16);
      address[at++] = value >> 8;
      address[at++] = value;
    }
  };
  const [head, tail = []] = text.split("::").map((part) => (part === "" ? [] : part.split(":")));
  write(head, 0);
  write(tail, ADDRESS_BYTES - 2 * tail.length);
  return address;
}

/** Takes CIDR notation, or a bare address as a prefix of full length. */
export function parsePrefix(text: string): Prefix | undefined {
  const match = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text);
  const address = match ? parseAddress(match[1]) : undefined;
  if (!match || !address) return undefined;
  if (match[2] === undefined) return { address, bits: 128 };
  const bits = Number(match[2]) + (match[1].includes(":") ? 0 : MAPPED_PREFIX_BITS);
  return bits <= 128 ? { address, bits } : undefined;
}

export function inPrefix(address: Uint8Array, prefix: Prefix): boolean {
  const whole = prefix.bits >> 3;
  for (let index = 0; index < whole; index++) if (address[index] !== prefix.address[index]) return false;
  return whole === ADDRESS_BYTES || (address[whole] ^ prefix.address[whole]) >> (8 - (prefix.bits & 7)) === 0;
}

export function isIpv4(address: Uint8Array): boolean {
  for (let index = 0; index < 10; index++) if (address[index] !== 0) return false;
  return address[10] === 0xff && address[11] === 0xff;
}

export function formatAddress(address: Uint8Array): string {
  if (isIpv4(address)) return `${address[12]}.${address[13]}.${address[14]}.${address[15]}`;
  return new ipaddr.IPv6(Array.from(address)).toRFC5952String();
}

export function formatEndpoint(address: string, port: number): string {
  return address.includes(":") ? `[${address}]:${port}` : `${address}:${port}`;
}
