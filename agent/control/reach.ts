import { parseBinding } from "./config/values.js";

// Addresses here are as formatAddress writes them.

export const isLoopback = (address: string): boolean => /^(127\.|::1$)/.test(address);

/** RFC 3927 and RFC 4291 section 2.5.6. An interface gives itself one, so it is no sign of a working network. */
export const isLinkLocal = (address: string): boolean => /^(169\.254\.|fe[89ab]\w:)/.test(address);

export type AddressFault = "no address" | "link-local only" | "loopback";

interface Bound {
  /** Its `listen` value. */
  readonly name: string;
  readonly addresses: readonly string[];
}

/** Why no client can reach a listener, if none can. A link-local address that was written in full is meant. */
export function addressFaultOf({ name, addresses }: Bound): AddressFault | undefined {
  if (addresses.length === 0) return "no address";
  if (addresses.every(isLoopback)) return "loopback";
  const isWildcard = "families" in (parseBinding(name) ?? {});
  return isWildcard && addresses.every(isLinkLocal) ? "link-local only" : undefined;
}
