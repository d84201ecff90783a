import type { OutboundPolicy } from "../linux/ipsec.js";
import type { RouteQuery } from "../linux/route.js";
import { contains, numberOf, rangeOf } from "./ranges.js";

/** Each is tried for every range of clients. */
export const MAX_POLICIES = 1024;

/** Gives a test of whether the host would put an answer into IPsec, or block it. */
export function ipsecTest(policies: readonly OutboundPolicy[]): (query: RouteQuery) => boolean {
  const ranged = policies.map((policy) => ({
    ...policy,
    from: rangeOf(policy.source),
    to: rangeOf(policy.destination),
  }));
  return ({ local, remote, localPort = 0 }) => {
    if (!local || ranged.length === 0) return false;
    const [source, destination] = [numberOf(local), numberOf(remote)];
    const first = ranged.find(
      ({ from, to, sourcePorts: [low, high] = [0, 0xffff] }) =>
        contains(to, destination) && contains(from, source) && low <= localPort && localPort <= high,
    );
    return first !== undefined && !first.clear;
  };
}
