import type { Endpoints } from "../../wire/endpoints.js";
import { type Connection, WAS_ESTABLISHED } from "../connection/connection.js";
import type { Core } from "../core.js";
import type { Listener } from "../listener.js";
import { Holder, Ranking } from "./holder.js";
import type { Resource } from "./resource.js";

/** Who asks: a connection, or the handshake that would become one. */
export interface Claimant {
  readonly listener: Listener | undefined;
  readonly endpoints: Endpoints;
}

/** What one listener holds, by source. */
export class Group {
  amount = 0;
  /** Sources with a connection that is not slow. */
  moving = 0;
  readonly holders: Map<number, Holder> = new Map();
  private everyone: Ranking | undefined = undefined;
  private laggards: Ranking | undefined = undefined;

  get all(): Ranking {
    this.everyone ??= new Ranking([...this.holders.values()]);
    return this.everyone;
  }

  get slow(): Ranking {
    this.laggards ??= new Ranking([...this.holders.values()].filter(({ slowAmount }) => slowAmount > 0));
    return this.laggards;
  }
}

/** A connection that is to give way, and the accounts that it leaves. */
export interface Choice {
  readonly connection: Connection;
  readonly group: Group;
  readonly holder: Holder;
}

const NOBODY = new Holder();

/** Nobody answered its SYN-ACK, or it is an accelerated open, which never proves its address. */
function isLikelyForged({ listener, handshake }: Connection): boolean {
  if (listener === undefined || handshake === undefined) return false;
  return handshake.timeouts > 0 || handshake.transaction !== undefined;
}

/**
 * Who holds how much of one resource. It is taken only when the resource is short, so that a connection carries no
 * account of its own and costs nothing to open while there is room.
 */
export class Census {
  /** The connections that hold any. */
  size = 0;
  private readonly groups = new Map<Listener | undefined, Group>();
  private movingGroups = 0;
  private readonly suspects: Choice[] = [];

  constructor(
    private readonly core: Core,
    private readonly resource: Resource,
  ) {
    core.forEachConnection((connection) => this.enter(connection));
  }

  holderOf({ listener, endpoints }: Claimant): Holder {
    return this.groups.get(listener)?.holders.get(this.sourceOf(endpoints)) ?? NOBODY;
  }

  /** The claimant's source's share: equal among listeners, then among a listener's sources. The slow have none. */
  shareOf(claimant: Claimant, holder: Holder): number {
    const moving = this.groups.get(claimant.listener)?.moving ?? 0;
    const listeners = this.movingGroups + (moving === 0 ? 1 : 0);
    return this.resource.shareOf(listeners * (moving + (holder.moving === 0 ? 1 : 0)));
  }

  /** The rule of fairness: listeners that hold more than the claimant's give way first, and then its own. */
  choose(claimant: Claimant, spared: Connection | undefined): Choice | undefined {
    const own = this.groups.get(claimant.listener);
    const mine = this.holderOf(claimant);
    // A lead of one would only change hands.
    const greater = [...this.groups.values()].filter(({ amount }) => amount > (own?.amount ?? 0) + 1);
    for (const group of greater.sort((one, other) => other.amount - one.amount)) {
      const choice =
        this.find(group, group.all, this.resource.excess + 1, 0, spared) ??
        this.find(group, group.slow, 0, this.resource.patienceMs, spared) ??
        (group.amount > this.resource.excess ? this.find(group, group.all, 0, 0, spared) : undefined);
      if (choice !== undefined) return choice;
    }
    return own && this.chooseWithin(own, mine, mine.amount < this.shareOf(claimant, mine), spared);
  }

  /** For a source that holds nothing and cannot wait: one that is over its share, though it is not slow yet. */
  chooseInHaste(claimant: Claimant): Choice | undefined {
    const [own, mine] = [this.groups.get(claimant.listener), this.holderOf(claimant)];
    if (own === undefined || mine.amount > 0) return undefined;
    return this.find(own, own.all, Math.max(this.shareOf(claimant, mine), 1) + 1, 0, undefined);
  }

  greatestOf(listener: Listener): Choice | undefined {
    const group = this.groupOf(listener);
    return this.find(group, group.all, 0, 0, undefined);
  }

  /** Returns the connection that gave way, which may be another. */
  reclaim(choice: Choice): Connection {
    const { connection, group, holder } = this.standInFor(choice.connection) ?? choice;
    const amount = this.resource.amountOf(connection);
    group.amount -= amount;
    holder.amount -= amount;
    this.resource.reclaim(connection);
    return connection;
  }

  /** As `reclaim`, and the claimant is given one more. */
  transfer(choice: Choice | undefined, { listener, endpoints }: Claimant): Connection | undefined {
    if (choice === undefined) return undefined;
    const group = this.groupOf(listener);
    group.amount++;
    this.holderIn(group, endpoints).amount++;
    return this.reclaim(choice);
  }

  /** What a forged SYN holds must not cost a real connection its life, whichever source holds more. */
  private standInFor(chosen: Connection): Choice | undefined {
    if (!chosen.has(WAS_ESTABLISHED)) return undefined;
    for (let suspect = this.suspects.pop(); suspect !== undefined; suspect = this.suspects.pop()) {
      if (isLikelyForged(suspect.connection) && this.resource.amountOf(suspect.connection) > 0) return suspect;
    }
    return undefined;
  }

  private chooseWithin(group: Group, mine: Holder, needy: boolean, spared: Connection | undefined): Choice | undefined {
    const { excess, patienceMs, yieldsToItself } = this.resource;
    const choice = this.find(group, group.all, Math.max(excess, mine.amount + 1) + 1, 0, spared);
    if (choice !== undefined || !(needy || yieldsToItself)) return choice;
    return this.find(group, group.slow, needy ? 0 : mine.amount, patienceMs, spared);
  }

  /** The slowest connection of the greatest holder that holds at least `amount`, and lags by at least `lag`. */
  private find(
    group: Group,
    ranking: Ranking,
    amount: number,
    lag: number,
    spared: Connection | undefined,
  ): Choice | undefined {
    for (let holder = ranking.greatest; holder !== undefined && holder.amount >= amount; holder = ranking.greatest) {
      const connection = holder.slowest(this.resource, lag, spared);
      if (connection !== undefined) return { connection, group, holder };
      ranking.dropGreatest();
    }
    return undefined;
  }

  private enter(connection: Connection): void {
    const { resource } = this;
    const amount = resource.amountOf(connection);
    if (amount === 0) return;
    const lag = resource.lagOf(connection);
    const slow = lag >= resource.patienceMs;
    const group = this.groupOf(connection.listener);
    const holder = this.holderIn(group, connection.endpoints);
    if (!slow && holder.moving === 0 && group.moving++ === 0) this.movingGroups++;
    holder.add(connection, amount, lag, slow);
    if (isLikelyForged(connection)) this.suspects.push({ connection, group, holder });
    group.amount += amount;
    this.size++;
  }

  private groupOf(listener: Listener | undefined): Group {
    let group = this.groups.get(listener);
    if (group === undefined) {
      group = new Group();
      this.groups.set(listener, group);
    }
    return group;
  }

  private holderIn({ holders }: Group, endpoints: Endpoints): Holder {
    const source = this.sourceOf(endpoints);
    let holder = holders.get(source);
    if (holder === undefined) {
      holder = new Holder();
      holders.set(source, holder);
    }
    return holder;
  }

  /** An IPv4 address or an IPv6 /64. The hash is keyed, so nobody can choose to be counted with somebody else. */
  private sourceOf({ ipv4, remote0, remote1, remote3 }: Endpoints): number {
    const { flowHash } = this.core.secrets;
    return ipv4 ? flowHash.ofWords(0, remote3) : flowHash.ofWords(remote0, remote1);
  }
}
