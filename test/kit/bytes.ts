import ipaddr from "ipaddr.js";

export type Bytes = Uint8Array | readonly number[] | string;

/** A string is taken as Latin-1 text. */
export const bytes = (value: Bytes): Buffer =>
  typeof value === "string" ? Buffer.from(value, "latin1") : Buffer.from(value);

/** Spaces and colons are for the reader. */
export const hex = (digits: string): Buffer => Buffer.from(digits.replace(/[\s:]/g, ""), "hex");
export const be16 = (value: number): number[] => [(value >>> 8) & 0xff, value & 0xff];
export const be32 = (value: number): number[] => [
  value >>> 24,
  (value >>> 16) & 0xff,
  (value >>> 8) & 0xff,
  value & 0xff,
];

export function concat(...parts: Bytes[]): Buffer {
  const whole = Buffer.allocUnsafe(parts.reduce((sum, part) => sum + part.length, 0));
  let at = 0;
  for (const part of parts) {
    if (typeof part === "string") whole.write(part, at, "latin1");
    else if (part.length > 40) whole.set(part, at);
    else for (let index = 0; index < part.length; index++) whole[at + index] = part[index];
    at += part.length;
  }
  return whole;
}

/** Adds zeros up to a multiple of 32 bits, and up to `minimum` bytes. */
export function padToWords(part: Buffer, minimum = 0): Buffer {
  return Buffer.concat([part], Math.max(minimum, Math.ceil(part.length / 4) * 4));
}

/** Converting addresses would otherwise be most of the cost of a packet. */
export function remembering<Result>(convert: (key: string) => Result): (key: string) => Result {
  const known = new Map<string, Result>();
  return (key) => {
    if (known.size > 1000) known.clear();
    if (!known.has(key)) known.set(key, convert(key));
    return known.get(key) as Result;
  };
}

const addressOctets = remembering((text) => ipaddr.parse(text).toByteArray());
const ipv6Text = remembering((octets) => new ipaddr.IPv6([...bytes(octets)]).toRFC5952String());

/** 4 bytes for IPv4, 16 for IPv6. */
export const addressBytes = (text: string): Buffer => Buffer.from(addressOctets(text));

/** Always 16 bytes, with IPv4 in its mapped form. */
export function mappedAddress(text: string): Buffer {
  const address = addressBytes(text);
  return address.length === 4 ? concat(Buffer.alloc(10), [0xff, 0xff], address) : address;
}

export function addressText(address: Uint8Array): string {
  if (address.length === 4) return `${address[0]}.${address[1]}.${address[2]}.${address[3]}`;
  return ipv6Text(String.fromCharCode.apply(null, address as unknown as number[]));
}

/** RFC 1071: the folded ones' complement sum, not yet inverted. */
export function onesSum(part: Uint8Array, initial = 0): number {
  let sum = initial;
  for (let at = 0; at < part.length - 1; at += 2) sum += (part[at] << 8) | part[at + 1];
  if (part.length % 2 === 1) sum += part[part.length - 1] << 8;
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return sum;
}

/** RFC 9293 section 3.1 and RFC 8200 section 8.1. */
export function pseudoHeaderSum(source: Uint8Array, destination: Uint8Array, protocol: number, length: number): number {
  return onesSum(destination, onesSum(source, protocol + length));
}
