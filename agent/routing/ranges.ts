import type { Prefix } from "../wire/address.js";

/** Addresses as 128-bit numbers, both ends included. */
export interface Range {
  readonly first: bigint;
  readonly last: bigint;
}

export const numberOf = (address: Uint8Array): bigint => BigInt(`0x${Buffer.from(address).toString("hex")}`);

export const addressOf = (value: bigint): Uint8Array => Buffer.from(value.toString(16).padStart(32, "0"), "hex");

export function rangeOf({ address, bits }: Prefix): Range {
  const hostBits = (1n << BigInt(128 - bits)) - 1n;
  const first = numberOf(address) & ~hostBits;
  return { first, last: first | hostBits };
}

/** The fewest prefixes that cover just the range. */
export function* prefixesOf({ first, last }: Range): Generator<Prefix> {
  for (let start = first; start <= last; ) {
    const log2 = (value: bigint): number => value.toString(2).length - 1;
    const hostBits = Math.min(start === 0n ? 128 : log2(start & -start), log2(last - start + 1n));
    yield { address: addressOf(start), bits: 128 - hostBits };
    start += 1n << BigInt(hostBits);
  }
}

export const contains = (range: Range, value: bigint): boolean => range.first <= value && value <= range.last;

const IPV4: Range = { first: 0xffff_0000_0000n, last: 0xffff_ffff_ffffn };
const IPV6: Range = { first: 0n, last: (1n << 128n) - 1n };

export const familyRange = (ipv6: boolean): Range => (ipv6 ? IPV6 : IPV4);

/** Cuts `whole` at both ends of every range, so that each piece is wholly inside or outside each of them. */
export function cut(whole: Range, ranges: readonly Range[]): Range[] {
  const edges = new Set([whole.first, ...ranges.flatMap(({ first, last }) => [first, last + 1n])]);
  const starts = [...edges].filter((edge) => contains(whole, edge)).sort((a, b) => (a < b ? -1 : 1));
  return starts.map((first, index) => ({ first, last: (starts[index + 1] ?? whole.last + 1n) - 1n }));
}
