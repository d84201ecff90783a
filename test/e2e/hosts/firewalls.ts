import { onTestFinished } from "vitest";
import { SOL_SOCKET } from "../../../agent/linux/libc.js";
import { addRules, dropAt, type Host, link, subnetAddress } from "../../support/index.js";
import { addReturnLink } from "./routes.js";
import { SO } from "./servers.js";
import { demandFullHopLimit, type HostRow, iptables } from "./table.js";

// Firewalls that count, edit or mark a handshake's packets. ../firewall-rules.test.ts has many more, without traffic.

function admitBySocket(server: Host, port: number, match: string): void {
  const body = `tcp dport != ${port} accept; meta l4proto != tcp accept; ct state established accept; socket ${match} accept`;
  onTestFinished(addRules(server, `chain input { type filter hook input priority filter; policy drop; ${body}; }`));
}

export const FIREWALL_EFFECTS: HostRow[] = [
  {
    name: "new connections are limited for each source, as by ufw limit",
    cause: "firewall",
    change({ server, client }, port) {
      const counted = `-A INPUT -s ${client.address()} -p tcp --dport ${port} -m conntrack --ctstate NEW -m recent`;
      iptables(server, "filter", [`${counted} --set`, `${counted} --update --seconds 30 --hitcount 28 -j REJECT`]);
    },
  },
  {
    name: "the firewall sets the hop limit and the DSCP, and the client takes no others",
    family: 6,
    floodRate: 1500,
    change(net) {
      const edits = "meta l4proto tcp ip6 hoplimit set 255 ip6 dscp set af21";
      onTestFinished(addRules(net.server, `chain out { type filter hook postrouting priority mangle; ${edits}; }`));
      onTestFinished(dropAt(net.client, "input", "meta l4proto tcp ip6 dscp != af21"));
      demandFullHopLimit(net);
    },
  },
  {
    name: "the firewall strips the SYN-ACK's timestamp, to hide the uptime",
    floodRate: 1500,
    change({ server }) {
      const strip = "tcp flags & syn == syn reset tcp option timestamp";
      onTestFinished(addRules(server, `chain out { type filter hook postrouting priority mangle; ${strip}; }`));
    },
  },
  {
    name: "the firewall strips the clients' timestamps, beside NAT",
    unscaled: true,
    alone: "before",
    change: ({ server }) =>
      addRules(
        server,
        `chain in { type filter hook prerouting priority mangle; reset tcp option timestamp; }
         chain nat { type nat hook postrouting priority srcnat; }`,
      ),
  },
  {
    name: "the firewall resets new flows that begin with data",
    cause: "firewall",
    change({ server }) {
      const reset = "ct state new tcp flags & (syn | psh) == psh reject with tcp reset";
      onTestFinished(addRules(server, `chain in { type filter hook input priority filter; ${reset}; }`));
    },
  },
  {
    name: "the firewall admits what a socket on all addresses waits for",
    cause: "firewall",
    change: ({ server }, port) => admitBySocket(server, port, "wildcard 1"),
  },
  {
    name: "the firewall admits by the socket's mark, as it might by its cgroup",
    alone: "after",
    server: { options: [[SOL_SOCKET, SO.mark, 9]] },
    change: ({ server }, port) => admitBySocket(server, port, "mark 9"),
  },
  {
    name: "iptables admits by the socket's mark",
    alone: "after",
    server: { options: [[SOL_SOCKET, SO.mark, 9]] },
    change: ({ server }) =>
      iptables(server, "filter", [
        "-A INPUT -m conntrack --ctstate ESTABLISHED -j ACCEPT",
        "-A INPUT -p tcp -m socket --nowildcard --restore-skmark -m mark --mark 9 -j ACCEPT",
        "-A INPUT -p tcp -j DROP",
      ]),
  },
  {
    name: "a firewall's mark routes the replies, with no balancer",
    floodRate: 1500,
    alone: "after",
    change(net, port) {
      addRules(net.server, `chain out { type route hook output priority mangle; tcp sport ${port} meta mark set 7; }`);
      net.server.ip(`route add default ${addReturnLink(net, 4)} table 100`, "rule add fwmark 7 lookup 100");
    },
  },
  {
    name: "the main table's uplink carries no replies, and a connection's mark sends them back by the other",
    alone: "before",
    change({ server, client }) {
      link(server, client, { subnet: 2 });
      dropAt(client, "input", "iifname eth1 meta l4proto tcp");
      server.ip(
        `route add ${client.address()} via ${subnetAddress(4, 2, 2)}`,
        `route add default via ${client.address()} dev eth0 table 100`,
        "rule add fwmark 7 lookup 100",
      );
      addRules(
        server,
        `chain in { type filter hook prerouting priority mangle; iifname eth0 ct state new ct mark set 7; }
         chain out { type route hook output priority mangle; meta mark set ct mark; }`,
      );
    },
  },
];
