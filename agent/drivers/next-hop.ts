import { ROUTED_BY_HOST } from "../abi/verdict.js";
import { Quota } from "../base/quota.js";
import { useNeighbour } from "../linux/neighbour.js";
import { findRoute, listRules, routeVariants } from "../linux/route.js";
import type { NextHop } from "../tcp/host.js";
import { isIpv4, parseAddress } from "../wire/address.js";

const LOOKUPS_PER_SECOND = 200;
/** For a flow that must never find a way out. No interface has this index. */
export const NO_INTERFACE = ROUTED_BY_HOST - 1;

/**
 * The engine learns a flow's way from the frames that XDP hands it. If the way changes while we send and the peer is
 * silent, no frame will tell us, so a stalled flow gets the one that the kernel would use.
 */
export class NextHopRefresher {
  private readonly quota = new Quota(LOOKUPS_PER_SECOND);

  refresh(flow: NextHop): void {
    if (flow.link.interfaceIndex === NO_INTERFACE) return;
    // A flow that is turned away asks again at its next timeout.
    if (!this.quota.take()) return;
    const [local, remote] = [parseAddress(flow.localAddress), parseAddress(flow.remoteAddress)];
    if (!remote) return;
    // A firewall may have marked the flow, so a route that any mark selects will do.
    const hops = [{}, ...routeVariants(listRules(!isIpv4(remote)))].flatMap(
      (variant) => findRoute({ local, remote, localPort: flow.endpoints.localPort, ...variant })?.hops ?? [],
    );
    const hop = hops.find(({ device, encapsulates }) => device === flow.link.interfaceIndex && !encapsulates);
    if (hop) {
      const neighbour = useNeighbour(hop.device, hop.gateway ?? remote);
      // A stale entry serves too, as in Linux: between two timeouts that have backed off, any entry goes stale.
      if (neighbour) flow.setNextHop(neighbour.mac);
    } else if (hops.length > 0) {
      // Until the peer's next segment.
      flow.link.interfaceIndex = ROUTED_BY_HOST;
    }
  }
}
