import { type ListeningSocket, listeningSockets } from "../../linux/listening.js";
import { isOwnAddress } from "../../linux/route.js";
import { systemResolver } from "../../proxy/resolver.js";
import { formatAddress, formatEndpoint, parseAddress } from "../../wire/address.js";
import type { ServedListener } from "../../workers/contract.js";
import { ServerNames } from "../adoption/server-names.js";
import { isWildcard } from "../adoption/targets.js";
import { familyOf } from "../config/values.js";
import { isLoopback } from "../reach.js";
import { type Finding, socketsUnlisted, warn } from "./finding.js";

/** The sockets that the kernel would give a connection to. One that names the address wins over a wildcard. */
function takersOf(address: Uint8Array, sockets: readonly ListeningSocket[]): ListeningSocket[] {
  const exact = sockets.filter((socket) => Buffer.compare(socket.address, address) === 0);
  if (exact.length > 0) return exact;
  return sockets.filter(
    (socket) => isWildcard(socket) && (socket.dualStack || familyOf(socket.address) === familyOf(address)),
  );
}

/** Where a listener relays to its own port on this host, which hides nothing. */
async function upstreamAddresses({ service, port }: ServedListener): Promise<Uint8Array[]> {
  if (service?.kind !== "proxy" || service.upstream.kind !== "tcp" || service.upstream.port !== port) return [];
  const addresses = await systemResolver(service.upstream.host).catch(() => []);
  return addresses.flatMap((text) => parseAddress(text) ?? []).filter(isOwnAddress);
}

async function checkListener(listener: ServedListener): Promise<Finding[]> {
  const sockets = listeningSockets([listener.port]);
  const names = await new ServerNames().of(sockets, () => undefined);
  // A server may have a socket for each family and each worker.
  const serverOf = ({ inode, uid, cgroupId }: ListeningSocket): string => `${uid} ${cgroupId} ${names.get(inode)}`;
  const behind = (addresses: readonly Uint8Array[]) => addresses.flatMap((address) => takersOf(address, sockets));
  const upstreams = new Set(behind(await upstreamAddresses(listener)).map(serverOf));
  const served = listener.addresses.filter((address) => !isLoopback(formatAddress(address)));
  const hidden = behind(served)
    .filter((socket) => !upstreams.has(serverOf(socket)))
    .map(({ inode, address, port }) => `${names.get(inode)} on ${formatEndpoint(formatAddress(address), port)}`);
  if (hidden.length === 0) return [];
  const summary =
    `The engine listener ${listener.name} hides ${[...new Set(hidden)].join(" and ")}, which is not its upstream. ` +
    "Other hosts reach that server only while the agent is down.";
  const remedy = "Move one of them to another port. To protect that server, use a listener with no upstream.";
  return [warn("hidden server", summary, remedy)];
}

/** XDP takes an engine listener's packets before the kernel sees them, so no bind(2) ever reports the clash. */
export async function checkHiddenServers(listeners: readonly ServedListener[]): Promise<Finding[]> {
  try {
    return (await Promise.all(listeners.filter(({ mode }) => mode === "engine").map(checkListener))).flat();
  } catch (error) {
    return [socketsUnlisted("hidden server", error)];
  }
}
