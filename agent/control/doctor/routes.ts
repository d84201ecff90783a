import { TfoctlError } from "../../base/error.js";
import { defaultRouteInterfaces } from "../../linux/default-routes.js";
import { type Link, listLinks } from "../../linux/link.js";
import { type IpTunnel, ipTunnelOf, udpTunnelPorts } from "../../linux/link-details.js";
import { listRoutes } from "../../linux/route.js";
import { MAX_ROUTES } from "../../routing/routes.js";
import { chooseInterfaces, type InterfaceChoice, liesOn } from "../../xdp/interfaces.js";
import { type Finding, ok, warn } from "./finding.js";

const TUNNEL_KINDS = [
  ...["ipip", "sit", "ip6tnl", "gre", "ip6gre", "gretap", "ip6gretap", "erspan", "ip6erspan", "vxlan", "geneve"],
  ...["bareudp", "gtp", "wireguard", "ovpn", "vti", "vti6", "xfrm", "tun"],
];
const UNSEEN = "A kernel listener is not protected there, deny does not apply, and an engine listener is out of reach.";
const USE_IPIP = "have the balancer use direct routing, IPIP or IP6IP6";
const SLOW = "That takes a system call a packet, so under a large flood a listener is not protected.";

/** How clients' packets come in, and how replies leave. */
export function checkRoutes(choice: InterfaceChoice): Finding[] {
  const links = listLinks();
  let served: Link[];
  try {
    served = chooseInterfaces(choice, links);
  } catch (error) {
    // The check of the interfaces reports it.
    if (error instanceof TfoctlError) return [];
    throw error;
  }
  const others = links.filter((link) => !served.includes(link));
  return [...checkReplies(served, others, links), ...checkTunnels(others)];
}

function checkReplies(served: readonly Link[], others: readonly Link[], links: readonly Link[]): Finding[] {
  if ([false, true].some((ipv6) => listRoutes(ipv6, MAX_ROUTES) === undefined)) {
    const problem = `The host has more than ${MAX_ROUTES} routes of one family, so the kernel routes every reply.`;
    return [warn("replies", `${problem} ${SLOW}`, "Take a default route from the routers in place of the full table.")];
  }
  const defaults = defaultRouteInterfaces();
  const isAbove = (link: Link): boolean => served.some((lower) => liesOn(link, lower, links));
  const elsewhere = others.filter((link) => defaults.includes(link.index) && !isAbove(link));
  if (elsewhere.length === 0) return [ok("replies", "Replies leave as the host's routes say.")];
  return elsewhere.map(({ name, ethernet }) =>
    warn(
      "replies",
      `A default route leaves by ${name}, where XDP does not run, so the agent may have to send the replies. ${SLOW}`,
      ethernet ? `Add ${name} to interface.` : "Route the clients by an Ethernet interface, if they can be reached so.",
    ),
  );
}

function describeIpTunnel({ link, ipv6Outside, carriesIpv4, carriesIpv6 }: IpTunnel): Finding {
  const seen = `XDP looks inside the packets that ${link.name} (${link.kind}) takes.`;
  if (!(ipv6Outside ? carriesIpv4 : carriesIpv6)) return ok("tunnels", seen);
  return warn(
    "tunnels",
    `${seen} A kernel listener is not protected from a flood of ${ipv6Outside ? "IPv4 in IPv6" : "IPv6 in IPv4"}.`,
    "If clients come that way, have the balancer keep their IP version, or use an engine listener.",
  );
}

function checkTunnels(links: readonly Link[]): Finding[] {
  const devices = links
    .filter(({ enabled, kind }) => enabled && TUNNEL_KINDS.includes(kind ?? ""))
    .map((link) => {
      const { name, kind, ethernet } = link;
      const tunnel = ipTunnelOf(link);
      if (tunnel) return describeIpTunnel(tunnel);
      const remedy = ethernet ? `add ${name} to interface` : USE_IPIP;
      return warn(
        "tunnels",
        `XDP does not look inside ${name} (${kind}). ${UNSEEN}`,
        `If clients come by it, ${remedy}.`,
      );
    });
  const ports = udpTunnelPorts().map((port) =>
    warn(
      "tunnels",
      `XDP does not look inside FOU or GUE, on UDP port ${port}. ${UNSEEN}`,
      `If clients come by it, ${USE_IPIP}.`,
    ),
  );
  return [...devices, ...ports];
}
