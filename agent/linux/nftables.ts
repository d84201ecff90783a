import type { Steps } from "../base/steps.js";
import { hasErrorCode, type Watch } from "./libc.js";
import {
  attribute,
  attributeList,
  attributesOf,
  NETLINK_NETFILTER,
  NLM_F_DUMP,
  nested,
  repliesTo,
  request,
  requestInSteps,
  subscribe,
  textOf,
} from "./netlink.js";

// Reads the rules of nftables from the kernel, with those of iptables-nft. Numbers in attributes are big-endian.

const SUBSYSTEM = 10 << 8;
const GET = { table: 1, chain: 4, rule: 7, set: 10, elements: 13, generation: 16 } as const;
const CHANGES_GROUP = 7;
const HEADER_BYTES = 4;
const TABLE = { name: 1, flags: 2, dormant: 1 } as const;
const CHAIN = { table: 1, name: 3, hook: 4, policy: 5, type: 7 } as const;
const RULE = { table: 1, chain: 2, handle: 3, expressions: 4 } as const;
const SET = {
  table: 1,
  name: 2,
  flags: 3,
  elements: 3,
  interval: 4,
  keyBytes: 5,
  changesItself: 0x30,
  objectKind: 15,
  expression: 17,
  expressions: 18,
} as const;
const ELEMENT = { key: 1, data: 2, flags: 3, keyEnd: 10, endsInterval: 1, catchesAll: 2 } as const;
const FAMILIES: Record<number, Table["family"]> = { 1: "inet", 2: "ip", 5: "netdev", 7: "bridge", 10: "ip6" };
const HOOK = { number: 1, priority: 2, device: 3, devices: 4 } as const;
const DEVICE_HOOKS: Record<number, Hook> = { 0: "ingress", 1: "egress" };
export const HOOKS: Record<number, Hook> = { 5: "ingress", 0: "prerouting", 1: "input", 3: "output", 4: "postrouting" };

export type Hook = "ingress" | "prerouting" | "input" | "output" | "postrouting" | "egress";
export type Attributes = ReadonlyMap<number, Buffer>;

export interface Table {
  readonly family: "inet" | "ip" | "ip6" | "netdev" | "bridge";
  readonly familyCode: number;
  readonly name: string;
  /** A table of legacy iptables brings its rules along. */
  readonly legacyRules?: (chain: string) => readonly Rule[];
}

export interface BaseChain {
  readonly table: Table;
  readonly name: string;
  readonly hook: Hook;
  readonly priority: number;
  /** Those that an ingress or an egress chain is bound to. */
  readonly devices?: readonly string[];
  /** It sees only a flow's first packet. */
  readonly nat: boolean;
  readonly dropsByDefault: boolean;
}

export interface Expression {
  readonly name: string;
  readonly fields: Attributes;
}

export interface Rule {
  readonly handle: number;
  /** Decoded at each use: they take many times the room of their bytes. */
  readonly expressions: readonly Expression[];
}

export const setId = ({ family, name }: Table, set: string): string => `${family} ${name} ${set}`;

interface SetDescription {
  readonly intervals: boolean;
  readonly changesItself: boolean;
  readonly keyBytes: number;
  /** Of a map to named objects. */
  readonly objectKind: number | undefined;
  readonly attached: readonly string[];
}

export interface SetElement {
  /** Absent in the catch-all. */
  readonly key: Buffer | undefined;
  /** In a set of concatenated ranges. Other ranges are two elements, of which the second `endsInterval`. */
  readonly keyEnd: Buffer | undefined;
  readonly endsInterval: boolean;
  readonly data: Buffer | undefined;
}

export const numberIn = (fields: Attributes, type: number): number | undefined => fields.get(type)?.readInt32BE();

/** The bytes inside a nested `nft_data`. */
export const valueIn = (fields: Attributes, type: number): Buffer | undefined => attributesOf(fields.get(type)).get(1);

const headerOf = (family: number): Uint8Array => Uint8Array.of(family, 0, 0, 0);

/** Each request names its table in attribute 1, and the chain or set in attribute 2. */
const namesOf = (table: Table, name: string): Buffer[] => [
  attribute(RULE.table, table.name),
  attribute(RULE.chain, name),
];

function ask(what: number, flags: number, family: number, parts: Buffer[] = []): Buffer[] {
  return request(NETLINK_NETFILTER, SUBSYSTEM | what, flags, [headerOf(family), ...parts]);
}

/** A kernel without nftables has none, and may still have legacy iptables. */
function askForTables(): Buffer[] {
  try {
    return ask(GET.table, NLM_F_DUMP, 0);
  } catch (error) {
    if (hasErrorCode(error, "EPROTONOSUPPORT", "EINVAL")) return [];
    throw error;
  }
}

/** Differs after every change of the rules. */
export function readGeneration(): number | undefined {
  if (askForTables().length === 0) return undefined;
  return numberIn(attributesOf(ask(GET.generation, 0, 0)[0], HEADER_BYTES), 1);
}

/** The names of the expressions that a set, or an addition to one, gives each element. */
export function attachedIn(fields: Attributes, single: number, list: number): string[] {
  const attached = [fields.get(single), ...attributeList(fields.get(list)).map(([, each]) => each)];
  return attached.flatMap((each) => textOf(attributesOf(each).get(1)) ?? []);
}

export function readBaseChains(): BaseChain[] {
  const tables = askForTables().flatMap((body): Table[] => {
    const [family, found] = [FAMILIES[body[0]], attributesOf(body, HEADER_BYTES)];
    const dormant = (numberIn(found, TABLE.flags) ?? 0) & TABLE.dormant;
    return family && !dormant ? [{ family, familyCode: body[0], name: textOf(found.get(TABLE.name)) ?? "" }] : [];
  });
  if (tables.length === 0) return [];
  return ask(GET.chain, NLM_F_DUMP, 0).flatMap((body) => {
    const found = attributesOf(body, HEADER_BYTES);
    const table = tables.find((each) => each.familyCode === body[0] && each.name === textOf(found.get(CHAIN.table)));
    const place = attributesOf(found.get(CHAIN.hook));
    const hook = (table?.family === "netdev" ? DEVICE_HOOKS : HOOKS)[numberIn(place, HOOK.number) ?? -1];
    if (!table || !hook) return [];
    const devices = [place.get(HOOK.device), ...attributeList(place.get(HOOK.devices)).map(([, name]) => name)];
    return {
      table,
      name: textOf(found.get(CHAIN.name)) ?? "",
      hook,
      priority: numberIn(place, HOOK.priority) ?? 0,
      devices: hook === "ingress" || hook === "egress" ? devices.flatMap((name) => textOf(name) ?? []) : undefined,
      nat: textOf(found.get(CHAIN.type)) === "nat",
      dropsByDefault: numberIn(found, CHAIN.policy) === 0,
    };
  });
}

class DumpedRule implements Rule {
  constructor(private readonly body: Buffer) {}

  get handle(): number {
    return Number(attributesOf(this.body, HEADER_BYTES).get(RULE.handle)?.readBigUInt64BE() ?? 0);
  }

  get expressions(): Expression[] {
    return attributeList(attributesOf(this.body, HEADER_BYTES).get(RULE.expressions)).map(([, element]) => {
      const parts = attributesOf(element);
      return { name: textOf(parts.get(1)) ?? "", fields: attributesOf(parts.get(2)) };
    });
  }
}

function parseElements(body: Buffer): SetElement[] {
  return attributeList(attributesOf(body, HEADER_BYTES).get(SET.elements)).map(([, element]) => {
    const found = attributesOf(element);
    return {
      key: valueIn(found, ELEMENT.key),
      keyEnd: valueIn(found, ELEMENT.keyEnd),
      endsInterval: ((numberIn(found, ELEMENT.flags) ?? 0) & ELEMENT.endsInterval) !== 0,
      data: found.get(ELEMENT.data),
    };
  });
}

/** As they are now. Undefined if there are more than `most`. */
export function* listElements(table: Table, name: string, most: number): Steps<SetElement[] | undefined> {
  const elements: SetElement[] = [];
  const parts = [headerOf(table.familyCode), ...namesOf(table, name)];
  for (const batch of repliesTo(NETLINK_NETFILTER, SUBSYSTEM | GET.elements, NLM_F_DUMP, parts)) {
    if (elements.push(...batch.flatMap(parseElements)) > most) return undefined;
    yield;
  }
  return elements;
}

/** Asks the kernel, so that a long set is not read. */
export function setHolds(table: Table, name: string, key: Uint8Array): boolean {
  const holds = (element: Buffer): boolean => {
    try {
      return (
        ask(GET.elements, 0, table.familyCode, [...namesOf(table, name), nested(SET.elements, [nested(1, [element])])])
          .length > 0
      );
    } catch (error) {
      if (hasErrorCode(error, "ENOENT")) return false;
      throw error;
    }
  };
  return (
    holds(nested(ELEMENT.key, [attribute(1, key)])) ||
    holds(attribute(ELEMENT.flags, Uint8Array.of(0, 0, 0, ELEMENT.catchesAll)))
  );
}

/** One reading of the rules. A chain or a set is fetched when first needed, since most of a large ruleset never is. */
export class Ruleset {
  private readonly fetched = new Map<string, unknown>();

  constructor(readonly baseChains: readonly BaseChain[]) {}

  *rules(table: Table, chain: string): Steps<readonly Rule[]> {
    if (table.legacyRules) return table.legacyRules(chain);
    const id = `${GET.rule} ${table.family} ${table.name} ${chain}`;
    if (!this.fetched.has(id)) {
      const parts = [headerOf(table.familyCode), ...namesOf(table, chain)];
      const bodies = yield* requestInSteps(NETLINK_NETFILTER, SUBSYSTEM | GET.rule, NLM_F_DUMP, parts);
      this.fetched.set(
        id,
        bodies.map((body) => new DumpedRule(body)),
      );
    }
    return this.fetched.get(id) as Rule[];
  }

  describeSet(table: Table, name: string): SetDescription {
    return this.fetch(GET.set, table, name, ([body]) => {
      const found = attributesOf(body, HEADER_BYTES);
      const flags = numberIn(found, SET.flags) ?? 0;
      return {
        intervals: (flags & SET.interval) !== 0,
        changesItself: (flags & SET.changesItself) !== 0,
        keyBytes: numberIn(found, SET.keyBytes) ?? 0,
        objectKind: numberIn(found, SET.objectKind),
        attached: attachedIn(found, SET.expression, SET.expressions),
      };
    });
  }

  elements(table: Table, name: string): readonly SetElement[] {
    return this.fetch(GET.elements, table, name, (bodies) => bodies.flatMap(parseElements));
  }

  private fetch<Result>(what: number, table: Table, name: string, parse: (bodies: Buffer[]) => Result): Result {
    const id = `${what} ${table.family} ${table.name} ${name}`;
    if (!this.fetched.has(id)) {
      const names = namesOf(table, name);
      this.fetched.set(id, parse(ask(what, what === GET.set ? 0 : NLM_F_DUMP, table.familyCode, names)));
    }
    return this.fetched.get(id) as Result;
  }
}

export function watchRuleset(onChange: () => void): Pick<Watch, "close"> {
  return subscribe(NETLINK_NETFILTER, [CHANGES_GROUP], onChange);
}
