import { Dialer } from "../../proxy/dialer.js";
import type { Proxies } from "../../proxy/proxy.js";
import { Relay } from "../../proxy/relay.js";
import type { Holder } from "../../proxy/room.js";
import type { Route } from "../../proxy/route.js";
import type { ProxyService } from "../../proxy/service.js";
import { SparePorts } from "../../proxy/spare-ports.js";
import { Target, type UpstreamChoice } from "../../proxy/upstream-choice.js";
import { UpstreamSocket } from "../../proxy/upstream-socket.js";
import type { Waiter, WaitList } from "../../proxy/wait-list.js";
import type { Stream } from "../../tcp/stream/stream.js";
import type { Descriptors } from "./channel.js";
import { type Application, inOrder } from "./engine-state.js";
import { copied, described, type Kinds } from "./graph.js";

interface SavedChoice {
  readonly targets: UpstreamChoice["targets"];
  readonly answer: UpstreamChoice["answer"];
  readonly answeredAt: number;
}

interface SavedProxies {
  /** Those that have a socket, some of which have outlived their clients. */
  readonly relays: readonly Waiter[];
  readonly waiting: ReadonlyMap<string, readonly Waiter[]>;
  readonly orphans: readonly Holder[];
  readonly choices: ReadonlyMap<string, SavedChoice>;
}

const IN_A_LIST = ["older", "newer", "list"] as const;

function proxyKinds(proxies: Proxies): Kinds {
  const route = { choice: { targets: [] } } as unknown as Route;
  const stream = {} as Stream;
  const address = { family: 0, bytes: new Uint8Array(0) };
  const [relay, target] = [new Relay(route, stream), new Target(undefined, address)];
  return {
    Relay: copied({ type: Relay, blank: () => new Relay(route, stream), rebuilt: IN_A_LIST }),
    Dialer: copied({ type: Dialer, blank: () => new Dialer(route, stream, relay), rebuilt: IN_A_LIST }),
    UpstreamSocket: copied({ type: UpstreamSocket, blank: () => new UpstreamSocket(route, target) }),
    Target: copied({ type: Target, blank: () => new Target(undefined, address) }),
    SparePorts: copied({ type: SparePorts, blank: () => new SparePorts() }),
    Route: described<Route, Route["origin"]>({
      type: { has: (value) => "origin" in value && "poller" in value },
      describe: ({ origin }) => origin,
      find: ({ listener, service }) => proxies.route(listener, service),
    }),
  };
}

function waitLists(proxies: Proxies): Map<string, WaitList> {
  const backlogs = [...proxies["upstreams"]].map(([name, { backlog }]) => [`backlog of ${name}`, backlog] as const);
  return new Map([["soon", proxies["soon"]], ["later", proxies["later"]], ...backlogs]);
}

function socketOf(member: Waiter): UpstreamSocket | undefined {
  return member instanceof Relay ? (member["socket"] ?? member["dialer"]?.["socket"]) : undefined;
}

/** The sockets to the upstreams, each under its number in this process. */
export function upstreamSockets(proxies: Proxies): Descriptors<number> {
  const fds = proxies["host"].poller.members().flatMap((member) => socketOf(member)?.["fd"] ?? []);
  return new Map(fds.map((fd) => [fd, fd]));
}

function save(proxies: Proxies): SavedProxies {
  const choices = [...proxies["upstreams"]].map(([name, { choice }]): [string, SavedChoice] => [
    name,
    { targets: choice.targets, answer: choice["answer"], answeredAt: choice["answeredAt"] },
  ]);
  return {
    relays: proxies["host"].poller.members(),
    waiting: new Map([...waitLists(proxies)].map(([name, list]) => [name, inOrder(list.oldest)])),
    orphans: [...proxies["room"]["orphans"]],
    choices: new Map(choices),
  };
}

function restore(proxies: Proxies, saved: SavedProxies, sockets: Descriptors<number>): void {
  for (const [name, { choice }] of proxies["upstreams"]) Object.assign(choice, saved.choices.get(name));
  for (const [name, list] of waitLists(proxies)) for (const each of saved.waiting.get(name) ?? []) each["waitIn"](list);
  for (const orphan of saved.orphans) proxies["room"].addOrphan(orphan);
  for (const relay of saved.relays as readonly Relay[]) {
    const socket = socketOf(relay);
    const fd = socket && sockets.get(socket["fd"]);
    if (socket === undefined || fd === undefined) throw new Error("a socket to an upstream is missing");
    socket["fd"] = fd;
    // The kernel reports what is ready already, so no event is lost on the way.
    if (!proxies["host"].poller.set(fd, socket["watched"], relay)) throw new Error("epoll has no room for a socket");
  }
}

/** `sockets` are the new process's copies of what `upstreamSockets` gave. */
export function proxyApplication(
  proxies: Proxies,
  sockets: Descriptors<number> = new Map(),
): Application<SavedProxies> {
  return {
    kinds: proxyKinds(proxies),
    acceptorFor: (settings) =>
      proxies.acceptor(settings.name, (settings as { service?: unknown }).service as ProxyService),
    save: () => save(proxies),
    restore: (saved) => restore(proxies, saved, sockets),
  };
}

/** Lets go of every relay without a word to its upstream, which the new process now talks to. */
export function abandonRelays(proxies: Proxies): void {
  const { poller, sockets } = proxies["host"];
  for (const list of waitLists(proxies).values()) while (list.oldest) list.oldest["waitIn"](undefined);
  for (const fd of upstreamSockets(proxies).values()) {
    poller.forget(fd);
    sockets.close(fd);
  }
}
