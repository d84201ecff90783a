import type { ListeningSocket } from "../../linux/listening.js";
import { formatAddress } from "../../wire/address.js";
import type { Config } from "../config/schema.js";
import { type Binding, familyOf, parseBinding } from "../config/values.js";
import type { Target } from "./protocol.js";

export interface BoundTarget extends Target {
  readonly binding: Binding;
}

export function targetsOf(config: Config): Target[] {
  return config.listener
    .filter((listener) => listener.mode === "kernel")
    .map(({ listen, fast_open, adopt, max_pending }) => ({ listen, queue: fast_open && adopt ? max_pending : 0 }));
}

/** `targets`, of which only those adopt that also adopt in `others`. */
export function agreedTargets(targets: readonly Target[], others: readonly Target[]): Target[] {
  const agrees = (listen: string): boolean => others.some((other) => other.listen === listen && other.queue > 0);
  return targets.map(({ listen, queue }) => ({ listen, queue: agrees(listen) ? queue : 0 }));
}

export function bindTargets(targets: readonly Target[]): BoundTarget[] {
  return targets.flatMap((target) => {
    const binding = parseBinding(target.listen);
    return binding ? { ...target, binding } : [];
  });
}

export const isWildcard = ({ address }: ListeningSocket): boolean => ["::", "0.0.0.0"].includes(formatAddress(address));

/** The listeners whose clients this socket takes. As in XDP, one that names its address wins over a wildcard. */
export function listenersOf<Listener extends { readonly binding: Binding }>(
  socket: ListeningSocket,
  listeners: readonly Listener[],
): Listener[] {
  const families = isWildcard(socket) && socket.dualStack ? [4, 6] : [familyOf(socket.address)];
  const near = listeners.filter(({ binding }) => {
    const theirs = "address" in binding ? [familyOf(binding.address)] : binding.families;
    return binding.port === socket.port && theirs.some((family) => families.includes(family));
  });
  if (isWildcard(socket)) return near;
  const exact = near.filter(({ binding }) => "address" in binding && !Buffer.compare(binding.address, socket.address));
  return exact.length > 0 ? exact : near.filter(({ binding }) => "families" in binding);
}

/** The queue that a socket is to get. The option is the whole socket's, so any one of its listeners can forbid it. */
export function queueFor(socket: ListeningSocket, targets: readonly BoundTarget[]): number {
  const queues = listenersOf(socket, targets).map(({ queue }) => queue);
  return queues.includes(0) ? 0 : Math.max(0, ...queues);
}
