import ipaddr from "ipaddr.js";

export type Bytes = Uint8Array | readonly number[] | string;

/** A string is taken as Latin-1 text. */
export const bytes = (value: Bytes): Buffer =>
  typeof value === "string" ? Buffer.from(value, "latin1") : Buffer.from(value);
export const concat = (...parts: Bytes[]): Buffer => Buffer.concat(parts.map(bytes));
/** Spaces and colons are for the reader. */
export const hex = (digits: string): Buffer => Buffer.from(digits.replace(/[\s:]/g, ""), "hex");
export const be16 = (value: number): number[] => [(value >>> 8) & 0xff, value & 0xff];
export const be32 = (value: number): number[] => [...be16(value >>> 16), ...be16(value)];

/** Adds zeros up to a multiple of 32 bits, and up to `minimum` bytes. */
export function padToWords(part: Buffer, minimum = 0): Buffer {
  return Buffer.concat([part], Math.max(minimum, Math.ceil(part.length / 4) * 4));
}

/** 4 bytes for IPv4, 16 for IPv6. */
export const addressBytes = (text: string): Buffer => Buffer.from(ipaddr.parse(text).toByteArray());

/** Always 16 bytes, with IPv4 in its mapped form. */
export function mappedAddress(text: string): Buffer {
  const address = addressBytes(text);
  return address.length === 4 ? concat(Buffer.alloc(10), [0xff, 0xff], address) : address;
}

export function addressText(address: Uint8Array): string {
  if (address.length === 4) return `${address[0]}.${address[1]}.${address[2]}.${address[3]}`;
  return new ipaddr.IPv6(Array.from(address)).toRFC5952String();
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
