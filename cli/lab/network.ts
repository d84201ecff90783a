import { enableGro } from "../../agent/linux/ethtool.js";
import { FAMILIES, FORGED_RANGE } from "./addresses.js";
import type { Host, Port } from "./host.js";
import { Lab } from "./lab.js";
import { delayedLink, link, routeThrough } from "./link.js";

export interface NetworkOptions {
  /**
   * The mode that `xdp_mode = "auto"` will pick on the server. A veth takes frames from native XDP only with GRO or a
   * program of its own, so "native", the default, turns GRO on at the far end; "generic" leaves the pair as it comes.
   */
  readonly xdp?: "native" | "generic";
  readonly mtu?: number;
  readonly queues?: number;
  /** Put a router between the two. Its eth0 faces the server and its eth1 the client. */
  readonly router?: boolean;
  /** Delay the link from the client to the router, which this implies. */
  readonly roundTripMs?: number;
}

export interface Network {
  readonly lab: Lab;
  /** 198.18.0.1 and 2001:db8::1 on eth0. */
  readonly server: Host;
  /** 198.18.0.2 and 2001:db8::2 on eth0; behind a router, 198.18.1.2 and 2001:db8:1::2. */
  readonly client: Host;
  /** The far end of the server's link: the router's port, or else the client's. Its host owns the forged range. */
  readonly neighbour: Port;
}

async function addClientBehind(router: Host, { mtu, roundTripMs }: NetworkOptions): Promise<Host> {
  const client = router.lab.addHost("client");
  router.setSysctls({ "net.ipv4.ip_forward": 1, "net.ipv6.conf.all.forwarding": 1 });
  const [gateway, port] = roundTripMs
    ? await delayedLink(router, client, { subnet: 1, mtu, roundTripMs })
    : link(router, client, { subnet: 1, mtu });
  routeThrough(port, gateway);
  return client;
}

/** A new lab with a server and a client. End it with `network.lab.close()`. */
export async function createNetwork(options: NetworkOptions = {}): Promise<Network> {
  const lab = new Lab();
  try {
    const routed = options.router || options.roundTripMs;
    const server = lab.addHost("server");
    const near = lab.addHost(routed ? "router" : "client");
    const [serverPort, neighbour] = link(server, near, { subnet: 0, mtu: options.mtu, queues: options.queues });
    if (options.xdp !== "generic") near.inside(() => enableGro(neighbour.name));
    // Replies to forged sources need only the neighbour's address resolved, and end there.
    routeThrough(serverPort, neighbour);
    near.ip(...FAMILIES.map((family) => `route add blackhole ${FORGED_RANGE[family]}`));
    return { lab, server, neighbour, client: routed ? await addClientBehind(near, options) : near };
  } catch (error) {
    lab.close();
    throw error;
  }
}
