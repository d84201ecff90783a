import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import { MAX_SENDERS, Routing } from "../abi/routing.js";
import { messageOf } from "../base/error.js";
import type { Log } from "../base/log.js";
import { threadCpuMs } from "../linux/clock.js";
import { BpfMap, readRingBuffer } from "../linux/libbpf-map.js";
import { watchNeighbours } from "../linux/neighbour.js";
import { watchRoutes } from "../linux/route.js";
import type { Inlet } from "./hops.js";
import { NeighbourMirror, want } from "./neighbours.js";
import { decodeSender, essenceOf, idOf, RecentSenders, type Sender } from "./senders.js";
import { surveyHost, UNKNOWN_ROUTES } from "./survey.js";
import { type Choice, encodeTrees, hopsOf, neighbourKey, type Trees } from "./tree.js";

/** The kernel announces no change of IPsec policy or of some sysctls here, so those are seen only by looking. */
const RECHECK_MS = 10_000;
/** The first engine shares this thread. However fast the routes change, it keeps nine tenths of the time. */
const REST_PER_WORK = 9;
const LONGEST_STRETCH_MS = 2;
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
  private readonly closing = new AbortController();
  private readonly senders = new RecentSenders();
  private trees: Trees = { routes: [], significant: [], senders: [], tunnels: [] };
  private published: Buffer | undefined;
  private due = { routes: false, neighbours: false };
  private following: Promise<void> | undefined;
  private workedMs = 0;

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
    const first = this.update(true);
    this.following = first.catch(() => {}).then(() => this.follow());
    await first;
  }

  changed(what: keyof typeof this.due): void {
    this.due[what] = true;
    this.following ??= this.follow();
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
    this.closing.abort();
    for (const watch of this.watches) watch.close();
    await this.following;
  }

  private async follow(): Promise<void> {
    const { signal } = this.closing;
    await setImmediate();
    while (!signal.aborted && (this.due.routes || this.due.neighbours)) {
      const { routes } = this.due;
      this.due = { routes: false, neighbours: false };
      this.workedMs = 0;
      await this.update(routes).catch((error) => {
        if (!signal.aborted) this.log.error({ error: messageOf(error) }, "could not follow the host's routes");
      });
      await sleep(REST_PER_WORK * this.workedMs, undefined, { signal }).catch(() => {});
    }
    this.following = undefined;
  }

  private async update(routes: boolean): Promise<void> {
    const before = this.trees;
    if (routes) this.trees = await this.survey();
    const value = this.timed(() => {
      this.neighbours.refresh();
      return encodeTrees(this.trees, this.neighbours.find);
    });
    for (const [index, tree] of this.trees.routes.entries()) {
      if (tree.id !== before.routes[index]?.id) this.adopt(tree, index === 0 ? "IPv4" : "IPv6");
    }
    for (const [index, { routes: tree }] of this.trees.senders.entries()) {
      if (tree.id !== before.senders[index]?.routes.id) this.resolveGateways(tree);
    }
    if (this.published?.equals(value)) return;
    await publishRouting(this.maps, value);
    this.published = value;
  }

  private async survey(): Promise<Trees> {
    const survey = surveyHost(this.inlets(), this.senders.list());
    for (let pausedAt = this.workedMs; ; ) {
      const step = this.timed(() => survey.next());
      if (step.done) return step.value;
      if (this.workedMs - pausedAt < LONGEST_STRETCH_MS) continue;
      await setImmediate(undefined, { signal: this.closing.signal });
      pausedAt = this.workedMs;
    }
  }

  private adopt(tree: Choice, family: string): void {
    if (tree === UNKNOWN_ROUTES) this.log.warn({ family }, "too many routes for XDP; the kernel routes every reply");
    this.resolveGateways(tree);
  }

  private resolveGateways(tree: Choice): void {
    const gateways = hopsOf([tree]).flatMap(({ device, gateway }) =>
      gateway ? neighbourKey(device, Uint8Array.from(gateway)) : [],
    );
    for (const key of gateways.slice(0, MOST_GATEWAYS_AHEAD)) if (!this.neighbours.find(key)) this.resolve(key);
  }

  private resolve(key: Uint8Array): void {
    try {
      want(key);
    } catch (error) {
      this.log.warn({ error: messageOf(error) }, "could not have a neighbour resolved");
    }
  }

  /** Not by the clock, which would count the time that a flood takes from this thread. */
  private timed<Result>(work: () => Result): Result {
    const start = threadCpuMs();
    const result = work();
    this.workedMs += threadCpuMs() - start;
    return result;
  }
}
