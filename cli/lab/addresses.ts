import ipaddr from "ipaddr.js";

export type Family = 4 | 6;
export const FAMILIES: readonly Family[] = [4, 6];

/** Set aside for benchmarks (RFC 2544) and documentation (RFC 3849), so no real host has these. */
export const LAB_RANGE: Record<Family, string> = { 4: "198.18.0.0/15", 6: "2001:db8::/32" };
/** Belongs to the host that floods, which discards whatever is sent there. */
export const FORGED_RANGE: Record<Family, string> = { 4: "198.19.0.0/16", 6: "2001:db8:ffff::/48" };
export const SUBNET_BITS: Record<Family, number> = { 4: 24, 6: 64 };

export function subnetAddress(family: Family, subnet: number, host: number): string {
  const text = family === 4 ? `198.18.${subnet}.${host}` : `2001:db8:${subnet}::${host}`;
  return ipaddr.parse(text).toString();
}

/** The last 16 bits are `index`. */
export function forgedAddress(family: Family, index: number): string {
  return family === 4 ? `198.19.${index >> 8}.${index & 0xff}` : `2001:db8:ffff::${index.toString(16)}`;
}

/** 4 or 16 bytes. */
export function addressBytes(address: string): Uint8Array {
  return Uint8Array.from(ipaddr.parse(address).toByteArray());
}
