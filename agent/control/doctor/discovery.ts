import { type Link, linkAddresses, listLinks } from "../../linux/link.js";
import { type ListeningSocket, listeningSockets } from "../../linux/listening.js";
import { formatAddress, formatEndpoint } from "../../wire/address.js";
import { chooseInterfaces, type InterfaceChoice, namesOf } from "../../xdp/interfaces.js";
import { QueueProbe } from "../../xdp/queue-probe.js";
import { FAST_OPEN_SYSCTL, fastOpenBits, SERVER_BIT } from "../adoption/server-bit.js";
import { ServerNames } from "../adoption/server-names.js";
import { isWildcard } from "../adoption/targets.js";
import { isLinkLocal, isLoopback } from "../reach.js";
import { type Finding, note, ok, socketsUnlisted } from "./finding.js";
import { type FoundServer, suggestConfiguration } from "./suggestion.js";

// With no configuration: what listens on this host, and what would protect it.

const FAST_OPEN: Record<FoundServer["fastOpen"], string> = {
  on: "has Fast Open",
  partly: "has Fast Open on only some of its sockets",
  asked: `has asked for Fast Open, but the server bit is off in ${FAST_OPEN_SYSCTL}`,
  off: "has Fast Open off",
  unknown: "may have Fast Open, which takes root to see",
};

const addressesOf = ({ index }: Link): string[] => linkAddresses(index).map(formatAddress);

/** The interfaces that an agent would serve, and the names that its file must give for that. */
function interfacesFor(choice: InterfaceChoice, links: readonly Link[]): { served: Link[]; names: readonly string[] } {
  try {
    return { served: chooseInterfaces(choice, links), names: namesOf(choice) };
  } catch {
    // The check of the interfaces has said why.
    const served = links.filter((link) => link.ethernet && link.up && !addressesOf(link).every(isLinkLocal));
    return { served, names: served.map(({ name }) => name) };
  }
}

function fastOpenOf(sockets: readonly ListeningSocket[], probe: QueueProbe | undefined): FoundServer["fastOpen"] {
  const queues = sockets.flatMap((socket) => probe?.lengthOf(socket) ?? []);
  if (queues.length === 0) return "unknown";
  if (!queues.some(Boolean)) return "off";
  if (!(fastOpenBits() & SERVER_BIT)) return "asked";
  return queues.every(Boolean) ? "on" : "partly";
}

/** Why a listener would do nothing for this socket, if so. */
function obstacleTo(socket: ListeningSocket, unserved: ReadonlyMap<string, string>): string | undefined {
  const address = formatAddress(socket.address);
  if (isLoopback(address)) return "Only this host can reach it.";
  const device = isWildcard(socket) ? undefined : unserved.get(address);
  return device && `Its address is on ${device}, which is not among the interfaces to serve.`;
}

async function findServers(unserved: ReadonlyMap<string, string>): Promise<FoundServer[]> {
  const sockets = listeningSockets().sort((one, other) => one.port - other.port);
  const names = await new ServerNames().of(sockets, () => undefined);
  const groups = new Map<string, ListeningSocket[]>();
  for (const socket of sockets) {
    const key = `${socket.port} ${obstacleTo(socket, unserved)}`;
    groups.set(key, [...(groups.get(key) ?? []), socket]);
  }
  const probe = await QueueProbe.load().catch(() => undefined);
  try {
    return [...groups.values()].map((group) => ({
      port: group[0].port,
      name: [...new Set(group.map(({ inode }) => names.get(inode)))].sort().join(", "),
      endpoints: [...new Set(group.map(({ address, port }) => formatEndpoint(formatAddress(address), port)))],
      fastOpen: fastOpenOf(group, probe),
      obstacle: obstacleTo(group[0], unserved),
    }));
  } finally {
    probe?.close();
  }
}

function describe({ name, endpoints, fastOpen, obstacle }: FoundServer): Finding {
  const summary = `${name} on ${endpoints.join(", ")} ${FAST_OPEN[fastOpen]}.`;
  return ok("listening", obstacle ? `${summary} ${obstacle}` : summary);
}

export async function discoverServers(choice: InterfaceChoice): Promise<Finding[]> {
  const links = listLinks();
  const { served, names } = interfacesFor(choice, links);
  // An address on the loopback device is a shared one, whose clients come in by any interface.
  const others = links.filter((link) => link.name !== "lo" && !served.some(({ index }) => index === link.index));
  const unserved = new Map(others.flatMap((link) => addressesOf(link).map((address) => [address, link.name])));
  let servers: FoundServer[];
  try {
    servers = await findServers(unserved);
  } catch (error) {
    return [socketsUnlisted("listening", error)];
  }
  const reachable = servers.filter(({ obstacle }) => !obstacle);
  const conclusion =
    reachable.length > 0 && served.length > 0
      ? suggestConfiguration(reachable, names)
      : note(
          "configuration",
          "There is no server to protect.",
          "Start one that other hosts can reach, and run this again.",
        );
  return [...servers.map(describe), conclusion];
}
