import type { ListeningSocket } from "../../linux/listening.js";
import { localRoutes } from "../../linux/local-routes.js";
import { formatAddress, type Prefix } from "../../wire/address.js";
import type { ListenerPlan } from "../../xdp/plan.js";
import { familyOf } from "../config/values.js";
import { isLinkLocal, isLoopback } from "../reach.js";

export type Coverable = Pick<ListenerPlan, "addresses" | "port" | "wildcard">;

const isBeyondTheHost = (address: Uint8Array): boolean =>
  ![isLoopback, isLinkLocal].some((is) => is(formatAddress(address)));

/** Without loopback and link-local ones, which a served interface has in its own right or not at all. */
export function localPrefixes(): Prefix[] {
  return localRoutes().filter(({ address }) => isBeyondTheHost(address));
}

export function formatPrefix({ address, bits }: Prefix): string {
  if (bits === 128) return formatAddress(address);
  return `${formatAddress(address)}/${familyOf(address) === 4 ? bits - 96 : bits}`;
}

/** The local addresses that a kernel listener answers for. */
export function coverageOf({ addresses, wildcard }: Coverable, local: readonly Prefix[]): Prefix[] {
  const all = [
    ...addresses.map((address) => ({ address, bits: 128 })),
    ...local.filter(({ address }) => wildcard?.includes(familyOf(address))),
  ];
  return [...new Map(all.map((prefix) => [formatPrefix(prefix), prefix])).values()];
}

/** For each socket that listens for this listener, an address by which a client reaches it. */
export function serverAddresses(
  listener: Coverable,
  covered: readonly Prefix[],
  sockets: readonly ListeningSocket[],
): Uint8Array[] {
  const bound = sockets.filter(({ port }) => port === listener.port);
  const taken = new Set(bound.map(({ address }) => formatAddress(address)));
  const free = covered.map(({ address }) => address).filter((address) => !taken.has(formatAddress(address)));
  const anyOf = (family: number): Uint8Array[] => free.filter((each) => familyOf(each) === family).slice(0, 1);
  const found = bound.flatMap(({ address, dualStack }) => {
    const text = formatAddress(address);
    if (text === "0.0.0.0") return anyOf(4);
    if (text === "::") return [...anyOf(6), ...(dualStack ? anyOf(4) : [])];
    const byWildcard = listener.wildcard?.includes(familyOf(address)) && isBeyondTheHost(address);
    return byWildcard || listener.addresses.some((each) => formatAddress(each) === text) ? [address] : [];
  });
  return [...new Map(found.map((address) => [formatAddress(address), address])).values()];
}
