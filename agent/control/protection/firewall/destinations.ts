import { type Steps, sortInSteps, visitEach } from "../../../base/steps.js";
import { listIpset } from "../../../linux/ipset.js";
import { widenAddress } from "../../../linux/link.js";
import { textOf } from "../../../linux/netlink.js";
import {
  type Expression,
  listElements,
  numberIn,
  type Rule,
  type Ruleset,
  type SetElement,
  setId,
  type Table,
  valueIn,
} from "../../../linux/nftables.js";
import { familyRange, numberOf, type Range, rangeOf } from "../../../routing/ranges.js";
import { AddressSet } from "./address-set.js";
import { destinationRangeOf, destinationSetOf, ipsetId } from "./iptables.js";

// Splits a rule for outgoing packets into the clients that it names, and the rest of it. A test that this does not know
// stays in the rest, whose outcome is then in doubt.

const IP_HEADER = 1;
const NOT_EQUAL = 1;
const VERDICT_REGISTER = Buffer.alloc(4);
/** A range of nftables takes two. Of a longer list, nothing is known. */
const MOST_ELEMENTS = 1 << 17;

export interface Clause {
  readonly clients: AddressSet;
  readonly rest: Rule;
}

/** The destination, in a register. All of it but the last `lostBits`. */
interface Loaded {
  readonly register: number | undefined;
  readonly lostBits: number;
}

/** Those that pass a test. With a map of verdicts, each group has its own. */
interface Group {
  readonly clients: AddressSet;
  readonly verdict?: Buffer;
}

const order = (one: bigint, other: bigint): number => Number(one > other) - Number(one < other);

export class Destinations {
  /** Some list that was read can change with no announcement. */
  volatile = false;
  private readonly all: Range;
  private readonly width: number;
  private readonly lists = new Map<string, Group[] | undefined>();

  constructor(
    private readonly ruleset: Ruleset,
    ipv6: boolean,
    unknownLists: readonly string[],
  ) {
    for (const id of unknownLists) this.lists.set(id, undefined);
    this.all = familyRange(ipv6);
    this.width = ipv6 ? 16 : 4;
  }

  /** The clauses share no client. Their sets are not to be changed. */
  *split(table: Table, { handle, expressions }: Rule): Steps<Clause[]> {
    let clauses = [{ clients: new AddressSet(this.all), expressions: [] as Expression[] }];
    let loaded: Loaded | undefined;
    for (const expression of expressions) {
      const groups = yield* this.test(table, expression, loaded);
      if (!groups) {
        loaded = this.load(expression, loaded);
        for (const clause of clauses) clause.expressions.push(expression);
        continue;
      }
      const before = clauses;
      clauses = [];
      for (const clause of before) {
        for (const { clients, verdict } of groups) {
          const taken = verdict
            ? [
                {
                  name: "immediate",
                  fields: new Map([
                    [1, VERDICT_REGISTER],
                    [2, verdict],
                  ]),
                },
              ]
            : [];
          clauses.push({
            clients: yield* clause.clients.sharedWith(clients),
            expressions: [...clause.expressions, ...taken],
          });
        }
      }
    }
    return clauses.map(({ clients, expressions }) => ({ clients, rest: { handle, expressions } }));
  }

  private load({ name, fields }: Expression, before: Loaded | undefined): Loaded | undefined {
    const number = (type: number): number | undefined => numberIn(fields, type);
    if (name === "payload" && fields.has(1)) {
      const lostBits = 8 * (this.width - (number(4) ?? 0));
      const isDestination = number(2) === IP_HEADER && number(3) === (this.width === 4 ? 16 : 24) && lostBits >= 0;
      return isDestination ? { register: number(1), lostBits } : undefined;
    }
    const mask = name === "bitwise" && before?.register === number(1) ? valueIn(fields, 4) : undefined;
    if (!before || !mask || valueIn(fields, 5)?.some((byte) => byte !== 0)) return undefined;
    const lost = this.all.last - this.addressIn(mask);
    const isPrefix = (lost & (lost + 1n)) === 0n;
    return isPrefix ? { register: number(2), lostBits: lost === 0n ? 0 : lost.toString(2).length } : undefined;
  }

  private *test(table: Table, { name, fields }: Expression, loaded: Loaded | undefined): Steps<Group[] | undefined> {
    if (name === "match") return yield* this.match(textOf(fields.get(1)), fields.get(3) ?? Buffer.alloc(0));
    if (!loaded || !["cmp", "range", "lookup"].includes(name)) return undefined;
    if (numberIn(fields, name === "lookup" ? 2 : 1) !== loaded.register) return undefined;
    if (name === "lookup") {
      const givesValue = (numberIn(fields, 3) ?? 0) !== 0;
      const groups =
        loaded.lostBits || givesValue ? undefined : yield* this.readSet(table, textOf(fields.get(1)) ?? "");
      return yield* this.invertIf(numberIn(fields, 5) === 1, groups);
    }
    const [first, upper] = [3, name === "range" ? 4 : 3].map((type) => this.addressIn(valueIn(fields, type)));
    const hostBits = (1n << BigInt(loaded.lostBits)) - 1n;
    if ((first | upper) & hostBits) return undefined;
    const [last, operator] = [upper | hostBits, numberIn(fields, 2) ?? 0];
    // The operators are =, !=, <, <=, > and >=.
    const bounds = [{ first, last }, { first, last }, { last: first - 1n }, { last }, { first: last + 1n }, { first }];
    const clients = new AddressSet({ ...this.all, ...bounds[operator] });
    return yield* this.invertIf(operator === NOT_EQUAL, [{ clients }]);
  }

  private *match(name: string | undefined, info: Buffer): Steps<Group[] | undefined> {
    const range = name === "iprange" ? destinationRangeOf(info, this.width) : undefined;
    if (range) {
      const clients = new AddressSet({ first: this.addressIn(range.first), last: this.addressIn(range.last) });
      return yield* this.invertIf(range.inverted, [{ clients }]);
    }
    const set = name === "set" ? destinationSetOf(info) : undefined;
    return set && (yield* this.invertIf(set.inverted, yield* this.readIpset(set.index)));
  }

  private *invertIf(inverted: boolean, groups: Group[] | undefined): Steps<Group[] | undefined> {
    if (!inverted || !groups) return groups;
    const clients = new AddressSet(this.all);
    for (const group of groups) yield* clients.remove(group.clients);
    return [{ clients }];
  }

  /** The bytes may be only the first of an address. */
  private addressIn(bytes: Uint8Array = new Uint8Array()): bigint {
    return numberOf(widenAddress(Buffer.concat([bytes], this.width)));
  }

  private *readSet(table: Table, name: string): Steps<Group[] | undefined> {
    const id = setId(table, name);
    if (this.lists.has(id)) return this.lists.get(id);
    const { intervals, changesItself, keyBytes, attached } = this.ruleset.describeSet(table, name);
    // An element's own limit or quota decides whether it matches.
    const isPlain = keyBytes === this.width && attached.every((each) => each === "counter" || each === "last");
    const elements = isPlain ? yield* listElements(table, name, MOST_ELEMENTS) : undefined;
    this.volatile ||= isPlain && changesItself;
    this.lists.set(id, elements && (yield* this.groupsOf(elements, intervals)));
    return this.lists.get(id);
  }

  private *groupsOf(elements: readonly SetElement[], intervals: boolean): Steps<Group[]> {
    const groups = new Map<string | undefined, Group>();
    const groupOf = ({ data }: SetElement): Group => {
      const group = groups.get(data?.toString("hex")) ?? { clients: new AddressSet(), verdict: data };
      groups.set(data?.toString("hex"), group);
      return group;
    };
    const listed: { at: bigint; element: SetElement }[] = [];
    yield* visitEach(elements, (element) => {
      if (element.key) listed.push({ at: this.addressIn(element.key), element });
    });
    const keyed = yield* sortInSteps(
      listed,
      (one, other) => order(one.at, other.at) || +other.element.endsInterval - +one.element.endsInterval,
    );
    yield* visitEach(keyed.entries(), ([index, { at, element }]) => {
      const last = intervals ? (keyed[index + 1]?.at ?? this.all.last + 1n) - 1n : at;
      if (!element.endsInterval) groupOf(element).clients.put({ first: at, last }, true);
    });
    const catchAll = elements.find(({ key }) => !key);
    const [others] = (catchAll && (yield* this.invertIf(true, [...groups.values()]))) ?? [];
    if (catchAll) yield* groupOf(catchAll).clients.add(others.clients);
    return [...groups.values()];
  }

  private *readIpset(index: number): Steps<Group[] | undefined> {
    const id = ipsetId(index);
    if (this.lists.has(id)) return this.lists.get(id);
    const members = yield* listIpset(index, MOST_ELEMENTS);
    const clients = new AddressSet();
    const listed: { range: Range; matches: boolean }[] = [];
    yield* visitEach(members ?? [], (member) => listed.push({ range: rangeOf(member), matches: member.matches }));
    // The longest prefix decides, so it comes after those around it.
    const sorted = yield* sortInSteps(
      listed,
      ({ range: one }, { range: other }) => order(one.first, other.first) || order(other.last, one.last),
    );
    yield* visitEach(sorted, ({ range, matches }) => clients.put(range, matches));
    this.volatile ||= members !== undefined;
    this.lists.set(id, members && [{ clients }]);
    return this.lists.get(id);
  }
}
