import { Quota } from "../base/quota.js";
import { findNeighbour, nextHopAddress, useNeighbour } from "../linux/route.js";
import type { NextHop } from "../tcp/host.js";
import { parseAddress } from "../wire/address.js";

const LOOKUPS_PER_SECOND = 200;

/**
 * The engine answers to the MAC that a flow's frames come from. If that changes while we send and the peer is
 * silent, no frame will tell us, so a stalled flow gets the neighbour that the kernel would use.
 */
export class NextHopRefresher {
  private readonly quota = new Quota(LOOKUPS_PER_SECOND);

  refresh(flow: NextHop): void {
    // A flow that is turned away asks again at its next timeout.
    if (!this.quota.take()) return;
    const [local, remote] = [parseAddress(flow.localAddress), parseAddress(flow.remoteAddress)];
    const hop = local && remote && nextHopAddress(flow.interfaceIndex, local, remote);
    if (!hop) return;
    const neighbour = findNeighbour(flow.interfaceIndex, hop);
    if (neighbour?.mac && neighbour.trusted) flow.setNextHop(neighbour.mac);
    else useNeighbour(flow.interfaceIndex, hop);
  }
}
