import { join } from "node:path";
import { onTestFinished } from "vitest";
import { BpfObject } from "../../../agent/linux/libbpf.js";
import { SOL_SOCKET, setSocketOption } from "../../../agent/linux/libc.js";
import { IPPROTO_TCP } from "../../../agent/linux/socket.js";
import { compileBpf } from "../../../agent/xdp/compile.js";
import {
  addRules,
  FAMILIES,
  type Family,
  type Host,
  LAB_RANGE,
  link,
  type Network,
  routeThrough,
  SUBNET_BITS,
  subnetAddress,
} from "../../support/index.js";
import { STATEFUL_FIREWALL } from "../kernel-listener.js";
import {
  IP_TTL,
  IPPROTO_MPTCP,
  IPV6_UNICAST_HOPS,
  type ServerSpec,
  SO,
  serveUploads,
  steerToSecond,
  TCP,
} from "./servers.js";
import { fill } from "./visits.js";

export interface HostRow {
  name: string;
  family?: Family;
  server?: ServerSpec;
  /** Makes the host what the row says, until the test ends. */
  change?(net: Network, port: number): unknown;
  /** The change cannot be undone, so the row gets networks of its own. It comes "before" the agent, or "after". */
  alone?: "before" | "after";
  /** Why the listener is not protected there. */
  cause?: string;
  /** The agent learns of that cause only from the flood. */
  showsInFlood?: boolean;
  /** The host turns this client away, and must go on doing so. */
  refuses?: boolean;
  /** No client may be told to send more. */
  mss?: number;
  /** A cookie cannot keep the window scale, so a client that agreed to one would be misread. */
  unscaled?: boolean;
  /** Lower where the agent sends each reply itself: while it waits for a core, the flood goes to the kernel. */
  floodRate?: number;
}

const rules = (host: Host, chains: string) => onTestFinished(addRules(host, chains));
const input = (body: string, policy = "accept") =>
  `chain input { type filter hook input priority filter; policy ${policy}; meta l4proto ipv6-icmp accept; ${body}; }`;
const dnat = (body: string) => `chain nat { type nat hook prerouting priority dstnat; ${body}; }`;

export function sysctls(host: Host, settings): void {
  const found = Object.fromEntries(Object.keys(settings).map((name: `net.${string}`) => [name, host.sysctl(name)]));
  host.setSysctls(settings);
  onTestFinished(() => host.setSysctls(found));
}

export function iptables(host: Host, table: string, lines: string[], program = "iptables-nft"): void {
  const restore = (body: string[]) => host.exec([`${program}-restore`], `*${table}\n${body.join("\n")}\nCOMMIT\n`);
  restore(lines);
  onTestFinished(() => void restore(table === "filter" ? [":INPUT ACCEPT"] : []));
}

export const NEW_WITHOUT_SYN = "-A INPUT -p tcp ! --syn -m state --state NEW -j DROP";
const dockerRules = (port: number, container: string) => [
  ":DOCKER -",
  "-A PREROUTING -m addrtype --dst-type LOCAL -j DOCKER",
  `-A DOCKER ! -i docker0 -p tcp -m tcp --dport ${port} -j DNAT --to-destination ${container}`,
];
const ufwRules = (port: number) => [
  ":INPUT DROP",
  ":user -",
  "-A INPUT -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT",
  "-A INPUT -m conntrack --ctstate INVALID -j DROP",
  "-A INPUT -j user",
  `-A user -p tcp -m multiport --dports 22,${port} -m comment --comment web -j ACCEPT`,
];

/** Another namespace behind the server, which serves `port` there. */
export async function addContainer({ lab, server }: Network, port: number): Promise<Host> {
  const container = lab.addHost("container");
  const [gateway, inner] = link(server, container, { subnet: 10 + server.ports.length });
  routeThrough(inner, gateway);
  sysctls(server, { "net.ipv4.ip_forward": 1, "net.ipv6.conf.all.forwarding": 1 });
  await serveUploads(container, port);
  return container;
}

function moveAddresses({ server, neighbour }: Network, device: string): void {
  server.ip("address flush dev eth0 scope global");
  for (const family of FAMILIES) {
    server.ip(
      `address add ${server.address(family)}/${SUBNET_BITS[family]} dev ${device}`,
      `route replace ${LAB_RANGE[family]} via ${neighbour.address[family]} dev ${device}`,
    );
  }
}

export function joinBridge(net: Network): void {
  net.server.setSysctls({ "net.bridge.bridge-nf-call-iptables": 1, "net.bridge.bridge-nf-call-ip6tables": 1 });
  net.server.ip(
    `link add br0 address ${net.server.port.mac} type bridge`,
    "link set eth0 master br0",
    "link set br0 up",
  );
  moveAddresses(net, "br0");
  addRules(net.server, STATEFUL_FIREWALL);
}

/** The interface keeps another address, to which the client routes the service's. */
function serveFromLoopback({ server, client, neighbour }: Network, claim: (family: Family) => string): void {
  server.ip("address flush dev eth0 scope global");
  for (const family of FAMILIES) {
    const own = subnetAddress(family, 0, 9);
    server.ip(
      `address add ${own}/${SUBNET_BITS[family]} dev eth0`,
      claim(family),
      `route replace ${LAB_RANGE[family]} via ${neighbour.address[family]}`,
    );
    client.ip(`route add ${server.address(family)} via ${own}`);
  }
}

async function attachAcceptAll({ lab, server }: Network): Promise<void> {
  const path = join(lab.folder, "accept-all.o");
  await compileBpf(join(import.meta.dirname, "accept-all.c"), path);
  const object = BpfObject.load(path);
  const attached = server.inside(() => object.program("accept_all").attachIngress(server.port.index));
  onTestFinished(() => {
    attached.close();
    object.close();
  });
}

const NAT: HostRow[] = [
  {
    name: "Docker's rules send the port to a container, while a process holds it",
    cause: "nat",
    async change(net, port) {
      const container = await addContainer(net, 80);
      iptables(net.server, "nat", dockerRules(port, container.endpoint(80)));
    },
  },
  {
    name: "a map of nftables sends the port to a container",
    family: 6,
    alone: "before",
    cause: "nat",
    async change(net, port) {
      const container = await addContainer(net, 80);
      addRules(net.server, dnat(`dnat ip6 to tcp dport map { 25 : ::1 . 25, ${port} : ${container.address(6)} . 80 }`));
    },
  },
  {
    name: "some clients are redirected to another port",
    cause: "nat",
    async change({ server, client }, port) {
      await serveUploads(server, port + 500);
      rules(server, dnat(`ip saddr ${client.address()} tcp dport ${port} redirect to ${port + 500}`));
    },
  },
  {
    name: "NAT is for other ports and addresses",
    change: ({ server }, port) =>
      rules(
        server,
        dnat(`tcp dport { 1-1000, ${port + 1} } redirect to 9; ip daddr 198.18.9.9 dnat ip to 198.18.9.10`),
      ),
  },
];

const FIREWALLS: HostRow[] = [
  { name: "a stateful firewall", family: 6, change: ({ server }) => rules(server, STATEFUL_FIREWALL) },
  {
    name: "a stateful firewall with strict tracking",
    cause: "firewall",
    change({ server }) {
      rules(server, STATEFUL_FIREWALL);
      sysctls(server, { "net.netfilter.nf_conntrack_tcp_loose": 0 });
    },
  },
  {
    name: "the port is open, but with strict tracking only established flows may leave",
    cause: "firewall",
    change({ server }) {
      rules(
        server,
        "chain output { type filter hook output priority filter; meta l4proto tcp ct state != established drop; }",
      );
      sysctls(server, { "net.netfilter.nf_conntrack_tcp_loose": 0 });
    },
  },
  {
    name: "iptables in the manner of ufw",
    change: ({ server }, port) => iptables(server, "filter", ufwRules(port)),
  },
  {
    name: "iptables drops new flows that begin without a SYN",
    cause: "firewall",
    change: ({ server }) => iptables(server, "filter", [NEW_WITHOUT_SYN]),
  },
  {
    name: "the firewall accepts the port's SYNs, and else only what is established",
    family: 6,
    cause: "firewall",
    change: ({ server }, port) =>
      rules(
        server,
        input(
          `ct state vmap { established : accept, invalid : drop }; tcp dport ${port} tcp flags syn / syn,ack accept`,
          "drop",
        ),
      ),
  },
  {
    name: "the firewall blocks the client",
    refuses: true,
    change: ({ server, client }) =>
      rules(server, input(`ip saddr ${client.address()} meta l4proto tcp reject with tcp reset`)),
  },
  {
    name: "the firewall blocks only the client's SYNs",
    refuses: true,
    cause: "firewall",
    change: ({ server, client }) =>
      rules(server, input(`ip saddr ${client.address()} tcp flags syn reject with tcp reset`)),
  },
  {
    name: "the port is not tracked",
    change: ({ server }, port) =>
      rules(
        server,
        `chain raw { type filter hook prerouting priority raw; tcp dport ${port} notrack; }\n${input("ct state established,untracked accept", "drop")}`,
      ),
  },
  {
    name: "the firewall clamps the MSS",
    change({ server }) {
      const clamp =
        "chain output { type filter hook output priority mangle; tcp flags & syn == syn tcp option maxseg size set 1000; }";
      rules(server, clamp);
    },
    mss: 1000,
  },
  {
    name: "SYNPROXY guards the port",
    cause: "firewall",
    change({ server }, port) {
      rules(
        server,
        `chain raw { type filter hook prerouting priority raw; tcp dport ${port} tcp flags syn notrack; }\n${input(`tcp dport ${port} ct state invalid,untracked synproxy mss 1460 wscale 7 timestamp sack-perm; ct state invalid drop`)}`,
      );
      sysctls(server, { "net.netfilter.nf_conntrack_tcp_loose": 0 });
    },
  },
];

// A legacy NAT table cannot be taken away again.
const LEGACY_IPTABLES: HostRow[] = [
  {
    name: "Docker's rules in legacy iptables send the port to a container",
    alone: "before",
    cause: "nat",
    async change(net, port) {
      const container = await addContainer(net, 80);
      iptables(net.server, "nat", dockerRules(port, container.endpoint(80)), "iptables-legacy");
    },
  },
  {
    name: "legacy iptables drops new flows that begin without a SYN",
    cause: "firewall",
    change: ({ server }) => iptables(server, "filter", [NEW_WITHOUT_SYN], "iptables-legacy"),
  },
  {
    name: "legacy ip6tables accepts the port's SYNs, and else only what is established",
    family: 6,
    cause: "firewall",
    change: ({ server }, port) =>
      iptables(
        server,
        "filter",
        [
          ":INPUT DROP",
          "-A INPUT -p ipv6-icmp -j ACCEPT",
          "-A INPUT -m conntrack --ctstate ESTABLISHED -j ACCEPT",
          `-A INPUT -i eth+ -d ${server.address(6)} -p tcp --dport ${port} --syn -j ACCEPT`,
        ],
        "ip6tables-legacy",
      ),
  },
  {
    name: "legacy iptables in the manner of ufw, with Docker on another port",
    alone: "after",
    change({ server }, port) {
      iptables(server, "nat", dockerRules(port + 1, "198.18.9.9:80"), "iptables-legacy");
      iptables(server, "filter", ufwRules(port), "iptables-legacy");
    },
  },
];

const DEVICES: HostRow[] = [
  { name: "the interface is a bridge's port, with br_netfilter", alone: "before", change: joinBridge },
  { name: "the interface joins such a bridge", family: 6, alone: "after", change: joinBridge },
  { name: "another tcx program ends the chain", change: attachAcceptAll },
  {
    name: "the service's address moves to lo",
    alone: "after",
    change: (net) => serveFromLoopback(net, (family) => `address add ${net.server.address(family)} dev lo`),
  },
  {
    name: "the service's address is in a local route",
    family: 6,
    alone: "before",
    change: (net) =>
      serveFromLoopback(
        net,
        (family) => `route add local ${subnetAddress(family, 0, 0)}/${family === 4 ? 31 : 127} dev lo table local`,
      ),
  },
];

/** As a peer does that wants to be sure of a neighbour (RFC 5082). */
export const demandFullHopLimit = ({ client }: Network) =>
  rules(client, input("meta l4proto tcp ip ttl != 255 drop; meta l4proto tcp ip6 hoplimit != 255 drop"));

const SYSCTLS: HostRow[] = [
  {
    name: "the default TTL is 255, and the client takes no other",
    change(net) {
      sysctls(net.server, { "net.ipv4.ip_default_ttl": 255 });
      demandFullHopLimit(net);
    },
  },
  {
    name: "timestamps, SACK and window scaling are turned off",
    change: ({ server }) =>
      sysctls(server, { "net.ipv4.tcp_timestamps": 0, "net.ipv4.tcp_sack": 0, "net.ipv4.tcp_window_scaling": 0 }),
  },
  {
    name: "SYN cookies are always on",
    cause: "syn_cookies",
    change: ({ server }) => sysctls(server, { "net.ipv4.tcp_syncookies": 2 }),
  },
  {
    name: "the client asks for ECN, and the reverse path is checked",
    change({ server, client }) {
      sysctls(client, { "net.ipv4.tcp_ecn": 1 });
      sysctls(server, { "net.ipv4.conf.all.rp_filter": 1, "net.ipv4.tcp_abort_on_overflow": 1 });
    },
  },
];

const SOCKETS: HostRow[] = [
  { name: "an MPTCP socket, as Go opens", server: { protocol: IPPROTO_MPTCP } },
  {
    name: "an MPTCP socket, and a client without timestamps",
    family: 6,
    server: { protocol: IPPROTO_MPTCP },
    change: ({ client }) => sysctls(client, { "net.ipv4.tcp_timestamps": 0 }),
  },
  { name: "four sockets share the port", server: { sockets: 4 } },
  { name: "a program picks among the sockets", server: { sockets: 2, prepare: steerToSecond } },
  {
    name: "a program picks a socket whose hop limit is not the others', and the client takes no other",
    server: { sockets: 4, prepare: (first, second) => [steerToSecond(first), setSocketOption(second, ...IP_TTL, 255)] },
    cause: "sockets",
    async change(net, port) {
      demandFullHopLimit(net);
      // XDP meets a socket only by a SYN.
      await (await fill(net, { port })).stop();
    },
  },
  {
    name: "IP_TTL, and a client that takes no other",
    server: { options: [[...IP_TTL, 255]] },
    change: demandFullHopLimit,
  },
  {
    name: "IPV6_UNICAST_HOPS, and a client that takes no other",
    family: 6,
    server: { options: [[...IPV6_UNICAST_HOPS, 255]] },
    change: demandFullHopLimit,
  },
  {
    name: "the socket has Fast Open keys of its own",
    // The client keeps one cookie for each server address.
    alone: "after",
    server: { options: [[IPPROTO_TCP, TCP.fastOpenKey, Buffer.from("a primary key...and a backup key")]] },
  },
  { name: "TCP_DEFER_ACCEPT", server: { options: [[IPPROTO_TCP, TCP.deferAccept, 5]] } },
  {
    name: "a socket that is bound to the interface",
    server: { options: [[SOL_SOCKET, SO.bindToDevice, Buffer.from("eth0")]] },
  },
  { name: "a receive buffer smaller than the request", server: { options: [[SOL_SOCKET, SO.receiveBuffer, 2048]] } },
];

export const HOSTS: HostRow[] = [...NAT, ...FIREWALLS, ...LEGACY_IPTABLES, ...DEVICES, ...SYSCTLS, ...SOCKETS];
