import { isDeepStrictEqual } from "node:util";
import type { Rule, Ruleset, Table } from "../../../linux/nftables.js";
import type { Prefix } from "../../../wire/address.js";
import { isIpv6, type Packet } from "./packet.js";
import { type Outcome, RuleRunner } from "./rule.js";
import { mayConcern } from "./source-test.js";

/** For one rule, family and direction. */
const MOST_OUTCOMES = 16;

/** Outcomes that hung on the local address. Each has a test of whether another address would have had the same. */
export type AddressTests = Map<unknown, (local: Prefix) => boolean>;

const isSame = (one: unknown, other: unknown): boolean => one === other || isDeepStrictEqual(one, other);

/** One reading of the rules. It runs a rule again only for a packet that differs in what the rule looked at. */
export class Rulebook {
  private readonly outcomes: Map<Rule, Outcome[]>[] = [new Map(), new Map(), new Map(), new Map()];

  constructor(readonly ruleset: Ruleset) {}

  /** Gives what the table's rules do to the packet. */
  runner(table: Table, packet: Packet, tests?: AddressTests): (rule: Rule) => Outcome {
    const outcomes = this.outcomes[2 * Number(isIpv6(packet)) + Number(packet.outbound)];
    const fits = (each: Outcome): boolean => each.fields.every((field) => isSame(each.packet[field], packet[field]));
    let runner: RuleRunner | undefined;
    const run = (rule: Rule): Outcome => {
      runner ??= new RuleRunner(this.ruleset, table, packet);
      const outcome = runner.run(rule);
      // A set of clients can change with no new generation of the rules.
      if (packet.client && outcome.fields.includes("client")) return outcome;
      outcomes.set(rule, [outcome, ...(outcomes.get(rule) ?? [])].slice(0, MOST_OUTCOMES));
      return outcome;
    };
    const nothing: Outcome = { actions: [], fields: [], packet };
    return (rule) => {
      if (packet.client && !packet.outbound && !mayConcern(rule, packet.client)) return nothing;
      const outcome = outcomes.get(rule)?.find(fits) ?? run(rule);
      if (outcome.fields.includes("local")) {
        tests?.set(outcome, (local) => {
          const other = this.runner(table, { ...packet, local })(rule);
          // With other fields, it might agree for this packet but not for all that share the outcome.
          return (
            isSame(other.actions, outcome.actions) && other.fields.every((field) => outcome.fields.includes(field))
          );
        });
      }
      return outcome;
    };
  }
}
