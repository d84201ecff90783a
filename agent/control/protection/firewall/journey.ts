import type { Steps } from "../../../base/steps.js";
import type { BaseChain, Hook, Rule, Ruleset } from "../../../linux/nftables.js";
import { Doubt, isIpv6, type Packet, TrackingState } from "./packet.js";
import type { Action, Outcome } from "./rule.js";
import type { AddressTests, Rulebook } from "./rulebook.js";

type Stage = Hook | `bridge ${Hook}`;

const INBOUND: readonly Stage[] = ["ingress", "bridge prerouting", "bridge input", "prerouting", "input"];
const OUTBOUND: readonly Stage[] = ["output", "postrouting", "bridge output", "bridge postrouting", "egress"];
const CONNTRACK_PRIORITY = -200;
/** After this many rules in one base chain, no chain is entered a second time. */
export const MOST_STEPS = 200_000;
const RULES_PER_STEP = 32;
/** The same in all packets whose journeys are compared. */
const OF_THE_FLOW: readonly (keyof Packet)[] = ["client", "local", "port", "device"];
const PARTS_OF_ACTION: readonly (keyof Action)[] = ["name", "doubt", "chain", "value", "list"];

/** Something that may happen to a packet. Its doubt is that of its rule, and of the jumps that lead there. */
export interface Effect extends Action {
  /** The same for each packet that comes to it by the same jumps. */
  readonly id: string;
  /** Worded for the operator. */
  readonly place: string;
  /** Of an "accept" or a "return": the index of the first effect that a packet may still meet after it. */
  skipsTo?: number;
}

/** All that may become of a packet in the host's rules. */
export interface Journey {
  /** Some path gets it through. */
  readonly passes: boolean;
  /** In the order of the rules. */
  readonly effects: readonly Effect[];
}

/** Tells the operator how to find a place. */
export function listingOf(place: string): string {
  const legacy = /ip6?tables-legacy -t \S+$/.exec(place);
  return `\`${legacy ? `${legacy[0]} -nvL --line-numbers` : "nft -a list ruleset"}\` shows the rules with their numbers.`;
}

/** A rule, with the jumps that lead to it and their doubt. */
interface Position {
  readonly chain: string;
  readonly handle: number;
  readonly path: string;
  readonly entry: number;
}

const isOfTheFlow = ({ fields }: Outcome): boolean => fields.every((field) => OF_THE_FLOW.includes(field));

/** In a list of banned or trusted clients, the first rule stands for those that follow it. */
function repeats(outcome: Outcome, previous: Outcome): boolean {
  const isAsBefore = (action: Action, at: number): boolean =>
    PARTS_OF_ACTION.every((part) => action[part] === previous.actions[at][part]);
  const { actions } = outcome;
  return (
    actions.length === previous.actions.length &&
    actions.every(isAsBefore) &&
    isOfTheFlow(outcome) &&
    isOfTheFlow(previous)
  );
}

/** Follows every path that a packet may take through one base chain, and adds what it meets to `effects`. */
class ChainWalk {
  private readonly entered = new Set<string>();
  private steps = 0;

  constructor(
    private readonly ruleset: Ruleset,
    private readonly base: BaseChain,
    private readonly run: (rule: Rule) => Outcome,
    private readonly effects: Effect[],
  ) {}

  *follow(): Steps<{ accepts: boolean; untracks: boolean }> {
    const { base, effects } = this;
    const [start, id] = [effects.length, this.nameOf(base.name)];
    if (yield* this.walk(base.name, id, Doubt.none)) {
      effects.push({
        name: base.dropsByDefault ? "drop" : "accept",
        doubt: Doubt.none,
        id,
        place: `the policy of ${id}`,
      });
    }
    const met = effects.slice(start);
    const accepts = met.filter(({ name }) => name === "accept");
    for (const accept of accepts) accept.skipsTo = effects.length;
    const first = met.find(({ name, skipsTo }) => name === "notrack" || skipsTo);
    this.mergeLastDrops(start, id);
    return { accepts: accepts.length > 0, untracks: first?.name === "notrack" && first.doubt === Doubt.none };
  }

  private nameOf(chain: string): string {
    const { family, name, legacyRules } = this.base.table;
    return legacyRules ? `chain ${chain} in ${family}tables-legacy -t ${name}` : `chain ${family} ${name} ${chain}`;
  }

  /** Past the last accept every packet is dropped, and by which rule does not matter. */
  private mergeLastDrops(start: number, id: string): void {
    const last = this.effects.length - 1;
    for (let at = last; at >= start && this.effects[at].name !== "accept"; at--) {
      const effect = this.effects[at];
      if (effect.name !== "drop") continue;
      this.effects[at] =
        at === last ? { ...effect, id: `the end of ${id}`, doubt: Doubt.none } : { ...effect, name: "early drop" };
    }
  }

  /** Returns whether the packet may come back to the chain's caller. The kernel allows no loops. */
  private *walk(chain: string, path: string, entry: number): Steps<boolean> {
    if (this.steps > MOST_STEPS && this.entered.has(chain)) return true;
    this.entered.add(chain);
    const returns: Effect[] = [];
    let reachesEnd = true;
    let previous: Outcome | undefined;
    for (const rule of yield* this.ruleset.rules(this.base.table, chain)) {
      if (++this.steps % RULES_PER_STEP === 0) yield;
      const outcome = this.run(rule);
      const adds = outcome.actions.length > 0 && !(previous && repeats(outcome, previous));
      previous = outcome;
      if (adds) reachesEnd = yield* this.meet(outcome.actions, { chain, handle: rule.handle, path, entry }, returns);
      if (!reachesEnd) break;
    }
    for (const each of returns) each.skipsTo = this.effects.length;
    return reachesEnd || returns.length > 0;
  }

  /** Returns whether the packet may go on to the next rule. */
  private *meet(
    actions: readonly Action[],
    { chain, handle, path, entry }: Position,
    returns: Effect[],
  ): Steps<boolean> {
    for (const action of actions) {
      const id = `${path}, ${handle} ${action.chain ?? action.name} ${action.value}`;
      const doubt = Math.max(entry, action.doubt);
      const comesBack = action.chain !== undefined && (yield* this.walk(action.chain, id, doubt));
      const name = action.name === "goto" && comesBack ? "return" : action.name;
      if (name !== "jump" && name !== "goto") {
        const { value, list } = action;
        const effect = { name, value, list, doubt, id, place: `rule ${handle} of ${this.nameOf(chain)}` };
        this.effects.push(effect);
        if (name === "return") returns.push(effect);
      }
      const leaves = name === "jump" ? !comesBack : ["accept", "drop", "return", "goto"].includes(name);
      if (leaves && action.doubt === Doubt.none) return false;
    }
    return true;
  }
}

/** In the order in which it meets them. */
export function chainsFor(ruleset: Ruleset, packet: Packet): BaseChain[] {
  const { device, outbound } = packet;
  const passed = [device.name, ...(device.beneath ?? [])];
  const stages = outbound ? OUTBOUND : INBOUND;
  const stageOf = ({ hook, table }: BaseChain): number =>
    stages.indexOf(table.family === "bridge" ? `bridge ${hook}` : hook);
  const skipped = [isIpv6(packet) ? "ip" : "ip6", device.bridge ? "" : "bridge"];
  return ruleset.baseChains
    .filter((chain) => stageOf(chain) >= 0 && !skipped.includes(chain.table.family))
    .filter(({ devices }) => devices?.some((name) => passed.includes(name)) ?? true)
    .sort((one, other) => stageOf(one) - stageOf(other) || one.priority - other.priority);
}

export function* travel(book: Rulebook, packet: Packet, tests?: AddressTests): Steps<Journey> {
  const { ruleset } = book;
  const effects: Effect[] = [];
  let { state } = packet;
  for (const chain of chainsFor(ruleset, packet)) {
    if (chain.nat && state !== TrackingState.new) continue;
    const early = chain.hook === "ingress" || (chain.hook === "prerouting" && chain.priority < CONNTRACK_PRIORITY);
    const isBeneath = chain.devices?.some((name) => packet.device.beneath?.includes(name));
    const run = book.runner(chain.table, { ...packet, isBeneath, state: early ? TrackingState.invalid : state }, tests);
    const walk = yield* new ChainWalk(ruleset, chain, run, effects).follow();
    yield;
    if (walk.untracks) state = TrackingState.untracked;
    if (!walk.accepts) return { passes: false, effects };
  }
  return { passes: true, effects };
}
