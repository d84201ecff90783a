import { link, type Network } from "../../support/index.js";
import { narrowPath } from "./routes.js";
import { type HostRow, joinBridge } from "./table.js";

// Rules that only a host with a bridge has. The client is behind eth0, and nobody is behind the other port.

function bridgeWith(net: Network, family: "bridge" | "netdev", hook: string, body: string): void {
  const [other] = link(net.server, net.lab.addHost("other"), { subnet: 2 });
  joinBridge(net);
  net.server.ip(`address flush dev ${other.name}`, `link set ${other.name} master br0`);
  net.server.exec(
    ["nft", "-f", "-"],
    `table ${family} t { chain c { type filter hook ${hook} priority 0; ${body}; }; }`,
  );
}

export const BRIDGE_FIREWALLS: HostRow[] = [
  {
    name: "the bridge's rules clamp the MSS, before a narrow path",
    alone: "after",
    mss: 1220,
    change(net) {
      narrowPath(net);
      bridgeWith(net, "bridge", "output", "oifname eth0 tcp flags & syn == syn tcp option maxseg size set 1220");
    },
  },
  {
    name: "the bridge's rules block only some source's SYNs",
    alone: "before",
    cause: "firewall",
    change: (net) => bridgeWith(net, "bridge", "input", "ip saddr 198.18.9.1 tcp flags syn drop"),
  },
  {
    name: "nothing may leave by the bridge's other port",
    alone: "before",
    change: (net) => bridgeWith(net, "netdev", "egress device eth1", "ip daddr 198.18.0.0/15 drop"),
  },
];
