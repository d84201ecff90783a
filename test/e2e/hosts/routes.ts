import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { onTestFinished } from "vitest";
import { enableGro } from "../../../agent/linux/ethtool.js";
import { SOL_SOCKET } from "../../../agent/linux/libc.js";
import { IPPROTO_TCP } from "../../../agent/linux/socket.js";
import { compileBpf } from "../../../agent/xdp/compile.js";
import {
  addAddress,
  addRules,
  dropAt,
  FAMILIES,
  type Family,
  link,
  type Network,
  subnetAddress,
} from "../../support/index.js";
import { teachPathMtu } from "./path-mtu.js";
import { SO, TCP } from "./servers.js";
import { demandFullHopLimit, type HostRow, sysctls } from "./table.js";
import { fill, upload } from "./visits.js";

export const FROM_BALANCER = "ether saddr set 02:00:00:00:00:bb";
const CLUSTER = "01:00:5e:00:01:01";

/** Acts on the client's TCP frames as they leave, as the next device on the path would. */
export function onTheWay({ client }: Network, statement: string): void {
  const chain = `chain path { type filter hook egress device eth0 priority 0; meta l4proto tcp ${statement}; }`;
  client.exec(["nft", "-f", "-"], `table netdev path {\n${chain}\n}\n`);
}

/** Segments above an MSS of 1,220 vanish, with no ICMP error. */
export function narrowPath(net: Network): void {
  net.client.ip("link set eth0 gso_max_segs 1");
  onTheWay(net, "meta length > 1300 drop");
}

/** The client's packets are cut up after its TCP has sized them, as by a router on the path. */
function fragmentingPath({ client, server }: Network): void {
  const ip = (verb: string) =>
    void client.ip(
      `route ${verb} ${server.address()} dev eth0 mtu lock 600 table 100`,
      `rule ${verb} fwmark 7 lookup 100`,
    );
  ip("add");
  onTestFinished(() => ip("del"));
  sysctls(client, { "net.ipv4.ip_no_pmtu_disc": 1 });
  const mark = "chain out { type route hook output priority mangle; meta l4proto tcp meta mark set 7; }";
  onTestFinished(addRules(client, mark));
}

async function demandEgressProgram({ lab, server, client }: Network, match = ""): Promise<void> {
  const path = join(lab.folder, "stamp-source.o");
  await compileBpf(join(import.meta.dirname, "stamp-source.c"), path);
  server.exec(
    ["tc", "-batch", "-"],
    `qdisc add dev eth0 clsact\nfilter add dev eth0 egress bpf da obj ${path} sec tc\n`,
  );
  onTestFinished(() => void server.exec(["tc", "qdisc", "del", "dev", "eth0", "clsact"]));
  const unstamped = `${match} meta l4proto tcp ether saddr != 02:00:00:00:00:cc drop`;
  onTestFinished(addRules(client, `chain path { type filter hook prerouting priority raw; ${unstamped}; }`));
}

/** Joins the hosts by a second link, which alone carries replies. Returns the server's next hop. */
export function addReturnLink({ server, client }: Network, family: Family): string {
  const [, far] = link(server, client, { subnet: 2 });
  client.inside(() => enableGro(far.name));
  dropAt(client, "input", "iifname eth0 meta l4proto tcp");
  return `via ${subnetAddress(family, 2, 2)}`;
}

export const ROUTES: HostRow[] = [
  {
    name: "requests come from a balancer that carries no replies",
    alone: "before",
    change: (net) => onTheWay(net, FROM_BALANCER),
  },
  {
    name: "one of two gateways is down, behind a balancer",
    alone: "before",
    change(net) {
      const [live, dead] = [net.client.address(), subnetAddress(4, 0, 77)];
      onTheWay(net, FROM_BALANCER);
      net.server.setSysctls({ "net.ipv4.fib_multipath_use_neigh": 1 });
      net.server.ip(
        `route add ${live} nexthop via ${live} dev eth0 nexthop via ${dead} dev eth0`,
        `neighbour replace ${dead} dev eth0 nud failed`,
      );
    },
  },
  {
    name: "replies leave by another interface",
    floodRate: 1500,
    family: 6,
    alone: "after",
    change: (net) => net.server.ip(`route add ${net.client.address(6)} ${addReturnLink(net, 6)}`),
  },
  {
    name: "a policy rule routes the port's replies",
    floodRate: 1500,
    alone: "after",
    change: (net, port) =>
      net.server.ip(`route add default ${addReturnLink(net, 4)} table 100`, `rule add sport ${port} lookup 100`),
  },
  {
    name: "the route has advmss, before a narrow path",
    alone: "after",
    change(net) {
      narrowPath(net);
      net.server.ip(`route add ${net.client.address()} dev eth0 advmss 1220`);
    },
  },
  {
    name: "the route has an MTU, before a narrow path",
    family: 6,
    alone: "before",
    change(net) {
      narrowPath(net);
      net.server.ip(`route add ${net.client.address(6)} dev eth0 mtu 1280`);
    },
  },
  ...FAMILIES.map(
    (family): HostRow => ({
      name: `ICMP has told the host of a narrow path, in IPv${family}`,
      family,
      alone: "before",
      mss: 1240,
      async change(net) {
        narrowPath(net);
        await teachPathMtu(net, net.client.address(family), 1280);
      },
    }),
  ),
  { name: "the path fragments packets, fast opens too", change: fragmentingPath },
  {
    name: "the route has a hop limit of 255, and the client takes no other",
    change(net) {
      const route = `${net.client.address()} dev eth0 hoplimit 255`;
      net.server.ip(`route add ${route}`);
      onTestFinished(() => void net.server.ip(`route del ${route}`));
      demandFullHopLimit(net);
    },
  },
  {
    name: "the IPv6 device has a hop limit of 255, and the client takes no other",
    family: 6,
    alone: "before",
    change(net) {
      net.server.setSysctls({ "net.ipv6.conf.eth0.hop_limit": 255 });
      demandFullHopLimit(net);
    },
  },
  {
    name: "the socket has TCP_MAXSEG, before a narrow path",
    alone: "before",
    server: { options: [[IPPROTO_TCP, TCP.maxSegment, 1220]] },
    change: narrowPath,
  },
  {
    name: "SO_MARK routes the replies to a balancer's requests",
    floodRate: 1500,
    alone: "after",
    server: { options: [[SOL_SOCKET, SO.mark, 7]] },
    change(net) {
      onTheWay(net, FROM_BALANCER);
      net.server.ip(`route add default ${addReturnLink(net, 4)} table 100`, "rule add fwmark 7 lookup 100");
    },
  },
  {
    // A veth ignores the tunnel's key, but to the agent this is a route that adds a header.
    name: "SO_MARK selects a route on which only the kernel can answer",
    family: 6,
    cause: "route",
    server: { options: [[SOL_SOCKET, SO.mark, 7]] },
    change({ server, client }) {
      const route = `default encap ip6 dst ${client.address(6)} via ${client.address(6)} table 100`;
      const ip = (verb: string) =>
        void server.exec(["ip", "-6", "-batch", "-"], `route ${verb} ${route}\nrule ${verb} fwmark 7 lookup 100\n`);
      ip("add");
      onTestFinished(() => ip("del"));
    },
  },
  {
    name: "the path takes only frames that a TC egress program has changed",
    floodRate: 1500,
    change: (net) => demandEgressProgram(net),
  },
  {
    name: "only the client's path needs that program, and another client has shown that its own does not",
    floodRate: 1500,
    alone: "after",
    async change(net, port) {
      const other = subnetAddress(4, 0, 7);
      addAddress(net.client.port, 4, other);
      await demandEgressProgram(net, `ip daddr != ${other}`);
      // A repeated SYN asks for no Fast Open cookie.
      await upload(net, { port, fastOpen: true });
      const flood = await fill(net, { port, rate: 1500 });
      // The agent finds the program within a second, and the first second of its trial is XDP's.
      for (const until = performance.now() + 2000; performance.now() < until; await setTimeout(100))
        await upload(net, { port, sourceAddress: other });
      await flood.stop();
    },
  },
  {
    name: "a cluster shares a multicast MAC address",
    cause: "multicast",
    async change(net, port) {
      onTheWay(net, `ether daddr set ${CLUSTER}`);
      const chain = `chain c { type filter hook ingress device eth0 priority 0; ether daddr ${CLUSTER} meta pkttype set host; }`;
      net.server.exec(["nft", "-f", "-"], `table netdev cluster {\n${chain}\n}\n`);
      onTestFinished(() => {
        net.client.exec(["nft", "delete table netdev path"]);
        net.server.exec(["nft", "delete table netdev cluster"]);
      });
      await upload(net, { port });
    },
  },
  {
    name: "a firewall's mark routes the replies to a balancer's requests",
    floodRate: 1500,
    alone: "after",
    change(net, port) {
      onTheWay(net, FROM_BALANCER);
      addRules(net.server, `chain out { type route hook output priority mangle; tcp sport ${port} meta mark set 7; }`);
      net.server.ip(`route add default ${addReturnLink(net, 4)} table 100`, "rule add fwmark 7 lookup 100");
    },
  },
  {
    name: "a policy rule routes all of TCP, and the firewall edits the replies",
    family: 6,
    alone: "before",
    floodRate: 1500,
    cause: "route",
    showsInFlood: true,
    change(net) {
      onTheWay(net, FROM_BALANCER);
      addRules(net.server, "chain out { type filter hook output priority 0; meta l4proto tcp ip6 hoplimit set 99; }");
      net.server.exec(
        ["ip", "-6", "-batch", "-"],
        `route add default ${addReturnLink(net, 6)} table 100\nrule add ipproto tcp lookup 100\n`,
      );
    },
  },
];
