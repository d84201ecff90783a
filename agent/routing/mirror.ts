import { MAX_SENDERS, Routing } from "../abi/routing.js";
import { messageOf } from "../base/error.js";
import type { Log } from "../base/log.js";
import { Serial } from "../base/serial.js";
import type { Steps } from "../base/steps.js";
import { watchPolicies } from "../linux/ipsec.js";
import { BpfMap, readRingBuffer } from "../linux/libbpf-map.js";
import { watchNeighbours } from "../linux/neighbour.js";
import { Pacer } from "../linux/pacer.js";
import { watchRoutes } from "../linux/route.js";
import type { Inlet } from "./hops.js";
import { isAvoided, NeighbourMirror, want } from "./neighbours.js";
import { decodeSender, essenceOf, idOf, RecentSenders, type Sender } from "./senders.js";
import { Settings } from "./settings.js";
import { surveyHost, UNKNOWN_ROUTES } from "./survey.js";
import { type Choice, encodeTrees, hopsOf, neighbourKey, type Trees } from "./tree.js";

/** For what the kernel does not announce, such as a device's offloads, and after a survey that failed. */
const RECHECK_MS = 10_000;
/** With very many devices, comparing their sysctls takes one part in this many of the time, at most. */
const GLANCING_SHARE = 200;
/** Resolved ahead of need, so that not even the first reply goes astray. */
const MOST_GATEWAYS_AHEAD = 16;

export interface RoutingMaps {
  map(name: "routing" | "neighbours" | "wanted_neighbours" | "wanted_senders"): BpfMap;
}

/** Replaces the value of `routing`, in one step. */
export async function publishRouting(maps: RoutingMaps, value: Uint8Array): Promise<void> {
  const inner = BpfMap.createArray("tfoctl_routing", Routing.size, 1);
  try {
    inner.set(0, value);
    await maps.map("routing").setInnerMap(0, inner);
  } finally {
    inner.close();
  }
}

/** Keeps what XDP knows of the host's routes, tunnels and neighbours up to date. */
export class RouteMirror {
  private readonly neighbours: NeighbourMirror;
  private readonly watches: { close(): void }[];
  private readonly senders = new RecentSenders();
  private trees: Trees = { routes: [], significant: [], senders: [], tunnels: [] };
  private readonly updates = new Pacer(() => this.update());
  private readonly glances = new Pacer(() => this.compareSettings(), 0, GLANCING_SHARE);
  private settings = new Settings();
  private watchesPolicies = false;
  private routesDue = false;
  private readonly publications = new Serial();
  private wanted: Buffer | undefined;
  private published: Buffer | undefined;
  /** Of the latest update. */
  private outcome: Promise<void> | undefined;
  private closed = false;

  constructor(
    private readonly maps: RoutingMaps,
    private readonly inlets: () => readonly Inlet[],
    private readonly log: Log,
  ) {
    this.neighbours = new NeighbourMirror(maps.map("neighbours"));
    const timer = setInterval(() => this.changed("routes"), RECHECK_MS).unref();
    this.watches = [
      watchRoutes(() => this.changed("routes")),
      watchNeighbours(() => this.changed("neighbours")),
      readRingBuffer(maps.map("wanted_neighbours"), (key) => this.resolve(key)),
      readRingBuffer(maps.map("wanted_senders"), (record) => void this.serve(decodeSender(Buffer.from(record)))),
      { close: () => clearInterval(timer) },
    ];
  }

  /** Resolves once XDP knows the host. */
  async start(): Promise<void> {
    this.changed("routes");
    await this.updates.done();
    await this.outcome;
  }

  changed(what: "routes" | "neighbours"): void {
    this.routesDue ||= what === "routes";
    if (!this.closed) this.updates.ask();
  }

  /** Looks whether a sysctl has changed, which costs far less than a survey. */
  glance(): void {
    if (!this.closed) this.glances.ask();
  }

  /**
   * Has XDP learn the sender's routes. False if it must leave some of its SYNs to the kernel even then, as when an
   * answer on a route of the sender's own is to go `byHost`.
   */
  serve(sender: Sender, byHost = false): boolean {
    const remembered = this.senders.add(sender);
    const bits = this.trees.significant.at(Number(sender.ipv6));
    const essence = bits ? essenceOf(sender, bits) : sender;
    if (!essence) return true;
    const tree = this.trees.senders.find((each) => idOf(each.sender) === idOf(essence));
    if (tree) return byHost ? tree.ownExits.size === 0 : !tree.ownExits.has("host");
    if (!remembered || this.trees.senders.length === MAX_SENDERS) return false;
    this.changed("routes");
    return true;
  }

  /** Resolves once the maps are no longer in use. */
  async close(): Promise<void> {
    this.closed = true;
    for (const watch of this.watches) watch.close();
    for (const pacer of [this.updates, this.glances]) pacer.cancel();
    await this.publications.run(async () => {});
  }

  private *compareSettings(): Steps<void> {
    if (yield* this.settings.haveChanged()) this.changed("routes");
  }

  private *update(): Steps<void> {
    try {
      this.wanted = yield* this.readHost();
      this.outcome = this.publications.run(() => this.publish());
    } catch (error) {
      this.outcome = Promise.reject(error);
    }
    this.outcome.catch((error) => this.log.error({ error: messageOf(error) }, "could not follow the host's routes"));
  }

  private *readHost(): Steps<Buffer> {
    const before = this.trees;
    if (this.routesDue) yield* this.survey();
    this.neighbours.refresh();
    const value = encodeTrees(this.trees, this.neighbours.find);
    for (const [index, tree] of this.trees.routes.entries()) {
      if (tree.id !== before.routes[index]?.id) this.adopt(tree, index === 0 ? "IPv4" : "IPv6");
    }
    for (const [index, { routes: tree }] of this.trees.senders.entries()) {
      if (tree.id !== before.senders[index]?.routes.id) this.resolveGateways(tree);
    }
    return value;
  }

  private *survey(): Steps<void> {
    const inlets = this.inlets();
    this.routesDue = false;
    this.settings = new Settings();
    this.trees = yield* surveyHost(inlets, this.senders.list(), this.settings);
    // Only where the survey has read the policies, since to listen for them loads the kernel's module.
    if (this.watchesPolicies || !(inlets.some(({ generic }) => generic) || this.trees.tunnels.length > 0)) return;
    this.watches.push(watchPolicies(() => this.changed("routes")));
    this.watchesPolicies = true;
    // One may have come before anybody listened.
    this.changed("routes");
  }

  /** It takes a while, so values that were overtaken meanwhile are skipped. */
  private async publish(): Promise<void> {
    const value = this.wanted;
    if (!value || this.published?.equals(value)) return;
    await publishRouting(this.maps, value);
    this.published = value;
  }

  private adopt(tree: Choice, family: string): void {
    if (tree === UNKNOWN_ROUTES) this.log.warn({ family }, "too many routes for XDP; the kernel routes every reply");
    this.resolveGateways(tree);
  }

  private resolveGateways(tree: Choice): void {
    const gateways = hopsOf([tree]).flatMap(({ device, gateway }) =>
      gateway ? neighbourKey(device, Uint8Array.from(gateway)) : [],
    );
    for (const key of gateways.slice(0, MOST_GATEWAYS_AHEAD)) {
      if (!this.neighbours.find(key) && !isAvoided(key)) this.resolve(key);
    }
  }

  private resolve(key: Uint8Array): void {
    try {
      want(key);
    } catch (error) {
      this.log.warn({ error: messageOf(error) }, "could not have a neighbour resolved");
    }
  }
}
