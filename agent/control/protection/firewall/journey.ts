import type { BaseChain, Hook, Ruleset } from "../../../linux/nftables.js";
import { Doubt, isIpv6, type Packet, TrackingState } from "./packet.js";
import { type Action, RuleRunner } from "./rule.js";

const INBOUND: readonly Hook[] = ["ingress", "prerouting", "input"];
const OUTBOUND: readonly Hook[] = ["output", "postrouting"];
const CONNTRACK_PRIORITY = -200;
const DIVERSIONS = ["nat", "redir", "tproxy", "synproxy"];
/** In place of a Doubt: no path leads here. */
const NEVER = Infinity;

/** All that may become of a packet in the host's rules. Places are worded for the operator. */
export interface Journey {
  /** Some path gets it through. */
  passes: boolean;
  /** The places that may drop it, each with the least doubt of any path there. */
  readonly drops: Map<string, number>;
  diversion: { readonly statement: string; readonly place: string } | undefined;
  /** The smallest MSS that a rule may write into it. */
  mss: number;
}

/** Tells the operator how to find a place. */
export function listingOf(place = ""): string {
  const legacy = /ip6?tables-legacy -t \S+$/.exec(place);
  return `\`${legacy ? `${legacy[0]} -nvL --line-numbers` : "nft -a list ruleset"}\` shows the rules with their numbers.`;
}

/** Follows every path that a packet may take through one base chain. */
class ChainWalk {
  accepts = false;
  untracks = false;
  private readonly runner: RuleRunner;
  private readonly walked = new Map<string, number>();

  constructor(
    private readonly ruleset: Ruleset,
    private readonly base: BaseChain,
    packet: Packet,
    private readonly journey: Journey,
  ) {
    this.runner = new RuleRunner(ruleset, base.table, packet);
    const doubt = this.walk(base.name, Doubt.none);
    if (doubt === NEVER) return;
    if (base.dropsByDefault) this.drop(`the policy of ${this.nameOf(base.name)}`, doubt);
    else this.accepts = true;
  }

  private nameOf(chain: string): string {
    const { family, name, legacyRules } = this.base.table;
    return legacyRules ? `chain ${chain} in ${family}tables-legacy -t ${name}` : `chain ${family} ${name} ${chain}`;
  }

  private drop(place: string, doubt: number): void {
    this.journey.drops.set(place, Math.min(doubt, this.journey.drops.get(place) ?? NEVER));
  }

  /** Returns the doubt with which the packet comes back to the chain's caller. The kernel allows no loops. */
  private walk(chain: string, entry: number): number {
    const id = `${entry} ${chain}`;
    let returns = this.walked.get(id);
    if (returns !== undefined) return returns;
    returns = NEVER;
    let reached = entry;
    for (const rule of this.ruleset.rules(this.base.table, chain)) {
      const before = reached;
      for (const action of this.runner.run(rule)) {
        const doubt = Math.max(before, action.doubt);
        const { next, back } = this.follow(action, doubt, `rule ${rule.handle} of ${this.nameOf(chain)}`);
        returns = Math.min(returns, back);
        // The next rule is reached if this one did not match, or if it let the packet go on.
        const missed = action.doubt === Doubt.none ? NEVER : doubt;
        reached = Math.max(reached, next === doubt ? before : Math.min(missed, next));
      }
      if (reached === NEVER) break;
    }
    returns = Math.min(returns, reached);
    this.walked.set(id, returns);
    return returns;
  }

  /** The doubts with which the packet goes on to the next rule, and back to the caller. */
  private follow(
    { name, chain = "", mss = NEVER }: Action,
    doubt: number,
    place: string,
  ): { next: number; back: number } {
    if (name === "jump") return { next: this.walk(chain, doubt), back: NEVER };
    if (name === "goto") return { next: NEVER, back: this.walk(chain, doubt) };
    if (name === "return") return { next: NEVER, back: doubt };
    if (name === "drop" || name === "reject") this.drop(place, doubt);
    else if (name === "accept") this.accepts = true;
    else {
      if (DIVERSIONS.includes(name)) this.journey.diversion ??= { statement: name, place };
      this.untracks ||= name === "notrack" && doubt === Doubt.none;
      this.journey.mss = Math.min(this.journey.mss, mss);
      return { next: doubt, back: NEVER };
    }
    return { next: NEVER, back: NEVER };
  }
}

export function travel(ruleset: Ruleset, packet: Packet): Journey {
  const hooks = packet.outbound ? OUTBOUND : INBOUND;
  const chains = ruleset.baseChains
    .filter(({ hook, table }) => hooks.includes(hook) && table.family !== (isIpv6(packet) ? "ip" : "ip6"))
    .sort((one, other) => hooks.indexOf(one.hook) - hooks.indexOf(other.hook) || one.priority - other.priority);
  const journey: Journey = { passes: true, drops: new Map(), diversion: undefined, mss: NEVER };
  let { state } = packet;
  for (const chain of chains) {
    if (chain.nat && state !== TrackingState.new) continue;
    const early = chain.hook === "ingress" || (chain.hook === "prerouting" && chain.priority < CONNTRACK_PRIORITY);
    const walk = new ChainWalk(ruleset, chain, { ...packet, state: early ? TrackingState.invalid : state }, journey);
    if (walk.untracks) state = TrackingState.untracked;
    if (!walk.accepts) return { ...journey, passes: false };
  }
  return journey;
}
