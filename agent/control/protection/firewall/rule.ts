import { attributesOf, textOf } from "../../../linux/netlink.js";
import {
  type Attributes,
  attachedIn,
  numberIn,
  type Rule,
  type Ruleset,
  setHolds,
  setId,
  type Table,
  valueIn,
} from "../../../linux/nftables.js";
import { OptionKind } from "../../../wire/options.js";
import { actionsOfBridgeTarget, answerBridgeMatch } from "./ebtables.js";
import { type Answer, actionOfTarget, answerMatch, both, invertIf, readsMark, talliesPackets } from "./iptables.js";
import {
  blank,
  Doubt,
  doubtOfEach,
  etherTypeOf,
  fieldsAt,
  greatestOf,
  headersOf,
  isIpv6,
  isSyn,
  isTracked,
  known,
  knownWord,
  lacksOption,
  leastOf,
  mayEqual,
  type Packet,
  place,
  RESETS,
  slice,
  unknown,
  type Value,
} from "./packet.js";
import { lookUp } from "./sets.js";

// Runs one rule as the kernel would, on a packet of which only a part is known. The numbers of the attributes are
// those of linux/netfilter/nf_tables.h.

const REGISTER_BYTES = 80;
const VERDICTS: Record<number, string> = {
  0: "drop",
  1: "accept",
  3: "queue",
  [-3]: "jump",
  [-4]: "goto",
  [-5]: "return",
};
const META = {
  length: 0,
  protocol: 1,
  mark: 3,
  inIndex: 4,
  outIndex: 5,
  inName: 6,
  outName: 7,
  user: 10,
  family: 15,
  transport: 16,
  inBridge: 17,
  outBridge: 18,
  classId: 23,
} as const;
const STATEMENTS = new Set(["nat", "redir", "tproxy", "synproxy", "notrack", "queue"]);
const WITHOUT_EFFECT = new Set(["counter", "log", "last", "dup", "flow_offload"]);
const TRACKING = { state: 0, direction: 1, status: 2, mark: 3, labels: 13, zone: 17 } as const;
const METERS: Record<string, number> = {
  limit: Doubt.sharedRate,
  quota: Doubt.sharedRate,
  connlimit: Doubt.sharedCount,
};
/** The kinds of named object that do more than take note. */
const OBJECTS: Record<number, string> = { 2: "quota", 4: "limit", 5: "connlimit", 10: "synproxy" };
const REJECT_WITH_RESET = 1;
const TCP_HEADER = 2;
const TCP_OPTIONS = 1;
const FIB_BY_MARK = 4;
const RTN_LOCAL = 2;
const RESTORES_SOCKET_MARK = 4;
const SOCKET = { transparent: 0, wildcard: 2 } as const;

/**
 * Something that a rule may do: a verdict, or a statement such as "nat". Or it sets the "mss", the "zone", a "mark" or a
 * "connection mark" to `value`, sets the "dscp", makes another "edit" to a header, "lists" the client in a `list`,
 * "tallies" the packet, "reads the socket", or "reads the mark" to some end.
 */
export interface Action {
  readonly name: string;
  readonly doubt: number;
  readonly chain?: string;
  readonly value?: number;
  readonly list?: string;
}

const offsetOf = (register = 0): number => (register <= 4 ? 16 * register : 4 * (register - 4));

const nameOf = (device: { name: string } | undefined): Value =>
  device ? known(Buffer.from(device.name.padEnd(16, "\0"))) : unknown(16);

/** Whether a comparison picks what it names, rather than all else. */
function isPositive(name: string, fields: Attributes): boolean {
  const inversion = { cmp: 2, range: 2, lookup: 5 }[name];
  return inversion !== undefined && numberIn(fields, inversion) !== 1;
}

/** A count that only some clients share. */
function amongSome(answer: Answer, packet: Packet): Answer {
  if (answer === Doubt.sharedCount) return doubtOfEach(packet, "count");
  return answer === Doubt.sharedRate ? Doubt.rate : answer;
}

/** What a rule does to a packet, and to any of that family and direction that has the same `fields`. */
export interface Outcome {
  readonly actions: readonly Action[];
  readonly fields: readonly (keyof Packet)[];
  readonly packet: Packet;
}

export class RuleRunner {
  private readonly headers: Value[];
  private readonly registers = blank(REGISTER_BYTES);
  private readonly ipv6: boolean;
  /** Notes in `fields` what is read of it. */
  private readonly packet: Packet;
  private readonly fields = new Set<keyof Packet>();
  private readsMark = false;
  /** What a map may have given, where its key is not known. */
  private mapped: Buffer[] = [];
  private actions: Action[] = [];
  private doubt: number = Doubt.none;

  constructor(
    private readonly ruleset: Ruleset,
    private readonly table: Table,
    private readonly subject: Packet,
  ) {
    this.headers = headersOf(subject);
    this.ipv6 = isIpv6(subject);
    this.packet = new Proxy(subject, {
      get: (_, field: keyof Packet) => {
        if (field !== "outbound") this.fields.add(field);
        return subject[field];
      },
    });
  }

  run({ expressions }: Rule): Outcome {
    this.fields.clear();
    this.readsMark = false;
    this.mapped = [];
    this.actions = [];
    this.doubt = Doubt.none;
    let isNarrowed = false;
    for (const { name, fields } of expressions) {
      const found = this.step(name, fields);
      const answer: Answer = isNarrowed ? amongSome(found, this.packet) : found;
      if (answer === false) break;
      isNarrowed ||= answer !== true && isPositive(name, fields);
      if (answer !== true) this.doubt = Math.max(this.doubt, answer);
    }
    // To set some bits of the mark, a rule reads the others.
    if (this.readsMark && this.actions.some(({ name }) => name !== "mark" || this.doubt > Doubt.client))
      this.actions.unshift({ name: "reads the mark", doubt: this.doubt });
    return { actions: this.actions, fields: [...this.fields], packet: this.subject };
  }

  private step(name: string, fields: Attributes): Answer {
    const number = (type: number): number => numberIn(fields, type) ?? 0;
    switch (name) {
      case "immediate":
        return this.take(number(1), fields.get(2));
      case "payload":
        if (fields.has(5)) return this.act({ name: number(2) === 1 && number(3) + number(4) <= 2 ? "dscp" : "edit" });
        return this.load(fields, 1, this.payload(number(2), number(3), number(4)));
      case "meta":
        if (fields.has(3) && number(2) === META.mark) return this.setMark("mark", number(3));
        return this.load(fields, 1, this.meta(number(2)));
      case "ct":
        return this.tracking(fields, number(2));
      case "fib":
        this.readsMark ||= (number(3) & FIB_BY_MARK) !== 0;
        return this.load(
          fields,
          1,
          number(2) === 3 && number(3) & 2 && !this.packet.outbound ? knownWord(RTN_LOCAL) : unknown(16),
        );
      case "exthdr":
        return this.option(fields, number(6) === TCP_OPTIONS ? fields.get(2)?.[0] : undefined);
      case "osf":
        return isSyn(this.packet) && this.load(fields, 1, unknown(16));
      case "objref":
        return this.useObject(fields);
      case "dynset":
        return this.addToSet(fields);
      case "reject":
        return this.act({ name: "drop", value: number(1) === REJECT_WITH_RESET ? RESETS : undefined });
      case "fwd":
        return this.act({ name: "edit" });
      case "rt":
      case "numgen":
      case "xfrm":
        return this.load(fields, 1, unknown(16));
      case "socket":
        return this.load(fields, 2, this.socket(number(1)));
      case "byteorder":
        return this.load(fields, 2, unknown(16, Math.max(Doubt.other, ...this.read(number(1), number(4)).doubts)));
      case "hash":
      case "tunnel":
        return this.load(fields, 2, unknown(16));
      case "bitwise":
        return this.load(fields, 2, this.mask(fields));
      case "cmp":
        return this.compare(number(1), number(2), valueIn(fields, 3));
      case "range":
        return this.inRange(fields);
      case "lookup":
        return this.inSet(fields);
      case "match":
        return this.match(textOf(fields.get(1)) ?? "", fields.get(3) ?? Buffer.alloc(0));
      case "target":
        return this.target(textOf(fields.get(1)) ?? "", fields.get(3) ?? Buffer.alloc(0));
      default:
        if (name in METERS) return METERS[name];
        return STATEMENTS.has(name) ? this.act({ name }) : WITHOUT_EFFECT.has(name) || Doubt.other;
    }
  }

  private act(action: Omit<Action, "doubt">, doubt: number = Doubt.none): true {
    this.actions.push({ ...action, doubt: Math.max(this.doubt, doubt) });
    return true;
  }

  private read(register: number, length: number): Value {
    return slice(this.registers, offsetOf(register), length);
  }

  /** Without a destination, the expression sets something and loads nothing. */
  private load(fields: Attributes, destination: number, value: Value): true {
    if (fields.has(destination)) this.store(numberIn(fields, destination) ?? 0, value);
    return true;
  }

  /** The kernel clears the rest of the last word. */
  private store(register: number, value: Value): void {
    const at = offsetOf(register);
    const length = Math.min(value.bytes.length, REGISTER_BYTES - at);
    place(this.registers, at, slice(value, 0, length));
    if (length % 4) place(this.registers, at + length, unknown(4 - (length % 4), Doubt.none));
  }

  /** Register 0 takes a verdict, and the others a value. */
  private take(register: number, data: Buffer | undefined, doubt: number = Doubt.none): true {
    const found = attributesOf(data);
    const verdict = attributesOf(found.get(2));
    const name = VERDICTS[numberIn(verdict, 1) ?? -1];
    const value = found.get(1) ?? Buffer.alloc(0);
    if (register !== 0) this.store(register, { ...unknown(value.length, doubt), bytes: value });
    else if (name) this.act({ name, chain: textOf(verdict.get(2)) }, doubt);
    return true;
  }

  private payload(header: number, at: number, length: number): Value {
    if (header > TCP_HEADER || (header === TCP_HEADER && at >= this.headers[header].bytes.length))
      return unknown(length, Doubt.segment);
    for (const field of fieldsAt(header, at, length, this.ipv6, this.subject.outbound)) this.fields.add(field);
    return slice(this.headers[header], at, length);
  }

  private meta(key: number): Value {
    const { outbound } = this.packet;
    this.readsMark ||= key === META.mark;
    if (key === META.length) return unknown(16, Doubt.segment);
    if (key === META.protocol) return etherTypeOf(this.ipv6);
    if (key === META.family) return known([this.ipv6 ? 10 : 2]);
    if (key === META.transport) return known([6]);
    const [index, name, bridge] = outbound
      ? [META.outIndex, META.outName, META.outBridge]
      : [META.inIndex, META.inName, META.inBridge];
    // The host is one end, so there is no device on the other side.
    if (key === (outbound ? META.inIndex : META.outIndex)) return knownWord(0);
    if (key === (outbound ? META.inName : META.outName)) return nameOf({ name: "" });
    if (key === bridge) return nameOf(this.packet.device.bridge);
    if (key === index || key === name) {
      if (this.packet.isBeneath) return unknown(16);
      const device = this.table.family === "bridge" ? this.packet.device.bridge?.port : this.packet.device;
      return key === index && device ? knownWord(device.index) : nameOf(device);
    }
    const owner = key === META.user || key === META.classId ? this.packet.owner : undefined;
    return owner ? knownWord(key === META.user ? owner.uid : owner.classId) : unknown(16);
  }

  /** Only a listening socket has a wildcard address. A request can tell no more than whether it is transparent. */
  private socket(key: number): Value {
    if (key === SOCKET.wildcard) return isSyn(this.packet) ? unknown(16) : known([0]);
    if (key !== SOCKET.transparent) this.act({ name: "reads the socket" });
    return unknown(16);
  }

  /** Without a tracked flow there is only a state, and the rule ends at any other key. */
  private tracking(fields: Attributes, key: number): Answer {
    const { state, outbound, connectionMark } = this.packet;
    if (key === TRACKING.state) return this.load(fields, 1, knownWord(state));
    const source = numberIn(fields, 4);
    if (key === TRACKING.zone && source !== undefined) return this.setZone(this.read(source, 2));
    if (!isTracked(this.packet)) return source !== undefined;
    if (source !== undefined) {
      if (key === TRACKING.mark) return this.setMark("connection mark", source);
      return key !== TRACKING.labels || this.act({ name: "connection mark" });
    }
    if (key === TRACKING.direction) return this.load(fields, 1, known([Number(outbound)]));
    // A flow's first packet has none, unless NAT sends it elsewhere.
    if (key === TRACKING.status && this.packet.client) return this.load(fields, 1, knownWord(0));
    const mark = key === TRACKING.mark ? connectionMark : undefined;
    return this.load(fields, 1, mark === undefined ? unknown(16) : knownWord(mark));
  }

  /** Bits that are not known count as clear. */
  private setMark(name: string, register: number): true {
    return this.act({ name, value: Buffer.from(this.read(register, 4).bytes).readUInt32LE() });
  }

  private setZone({ bytes, doubts }: Value): true {
    for (const [low, high] of doubts[0] === Doubt.none ? [bytes] : this.mapped)
      this.act({ name: "zone", value: (high << 8) | low });
    return true;
  }

  /** Reads, writes or strips a TCP option of that kind, or else another header. */
  private option(fields: Attributes, kind: number | undefined): Answer {
    const [reads, source, asksPresence] = [fields.has(1), numberIn(fields, 7), numberIn(fields, 5) === 1];
    if (kind !== undefined && lacksOption(this.packet, kind))
      return !reads || (asksPresence && this.load(fields, 1, known([0])));
    if (reads) return this.load(fields, 1, unknown(16));
    if (source === undefined) return this.act({ name: "edit", value: kind });
    return kind === OptionKind.mss ? this.setMss(this.read(source, 2)) : this.act({ name: "edit" });
  }

  /** A map may choose the object, and the rule then ends for a key that it lacks. */
  private useObject(fields: Attributes): Answer {
    const [register, map] = [fields.get(3), fields.get(4)];
    const found = !register || !map || this.inSet(new Map().set(1, map).set(2, register));
    if (found === false) return false;
    const kind = map ? this.ruleset.describeSet(this.table, textOf(map) ?? "").objectKind : numberIn(fields, 1);
    const answer = kind === undefined || !(kind in OBJECTS) || this.step(OBJECTS[kind], fields);
    return found === true ? answer : both(found, amongSome(answer, this.packet));
  }

  /** Each element may have a meter of its own. Where the rule names none, the set may. */
  private addToSet(fields: Attributes): Answer {
    const set = textOf(fields.get(1)) ?? "";
    this.act({ name: "lists", list: setId(this.table, set) });
    const { attached, keyBytes } = this.ruleset.describeSet(this.table, set);
    const meters = [...attachedIn(fields, 7, 10), ...attached].map((name) => METERS[name] ?? Doubt.other);
    if (meters.length === 0 && this.packet.client) return true;
    const answer = Math.max(Doubt.other, ...meters);
    const isSameForAll = this.read(numberIn(fields, 4) ?? 0, keyBytes).doubts.every((doubt) => doubt === Doubt.none);
    const isOfClient = this.subject.client && this.fields.has("client");
    return isSameForAll && !isOfClient ? answer : amongSome(answer, this.packet);
  }

  private mask(fields: Attributes): Value {
    const [mask, flip, length] = [valueIn(fields, 4), valueIn(fields, 5), numberIn(fields, 3) ?? 0];
    if (!mask || !flip) return unknown(length);
    const { bytes, doubts } = this.read(numberIn(fields, 1) ?? 0, length);
    return {
      bytes: bytes.map((byte, at) => (byte & mask[at]) ^ flip[at]),
      doubts: doubts.map((doubt, at) => (mask[at] === 0 ? Doubt.none : doubt)),
    };
  }

  /** The operators are =, !=, <, <=, > and >=. It is settled if every order that the value may have agrees. */
  private compare(register: number, operator: number, data: Buffer = Buffer.alloc(0)): Answer {
    const value = this.read(register, data.length);
    const orders = [Buffer.compare(leastOf(value), data), Buffer.compare(greatestOf(value), data)];
    if (mayEqual(value, data)) orders.push(0);
    const [first, ...others] = orders.map(
      (order) => [order === 0, order !== 0, order < 0, order <= 0, order > 0, order >= 0][operator],
    );
    return others.every((each) => each === first) ? first : Math.max(...value.doubts);
  }

  private inRange(fields: Attributes): Answer {
    const register = numberIn(fields, 1) ?? 0;
    const [above, below] = [
      this.compare(register, 5, valueIn(fields, 3)),
      this.compare(register, 3, valueIn(fields, 4)),
    ];
    return invertIf(numberIn(fields, 2) === 1, both(above, below));
  }

  private inSet(fields: Attributes): Answer {
    const name = textOf(fields.get(1)) ?? "";
    const at = offsetOf(numberIn(fields, 2));
    const key = slice(this.registers, at, REGISTER_BYTES - at);
    const [destination, inverted] = [numberIn(fields, 3), numberIn(fields, 5) === 1];
    // A list of clients can be long, and reading it would settle nothing.
    if (destination === undefined && key.doubts[0] !== Doubt.none && !key.floors?.[0]) return key.doubts[0];
    const { intervals, changesItself, keyBytes } = this.ruleset.describeSet(this.table, name);
    if (destination === undefined && this.fields.has("client") && this.subject.client) {
      const { bytes, doubts } = slice(key, 0, keyBytes);
      return Math.max(...doubts) || setHolds(this.table, name, bytes) !== inverted;
    }
    if (destination === undefined && changesItself) return Doubt.other;
    const { hits, doubt } = lookUp(this.ruleset.elements(this.table, name), intervals, key);
    if (hits.length === 0) return inverted;
    if (destination !== undefined) for (const { data } of hits) this.take(destination, data, doubt);
    if (destination) this.mapped = hits.flatMap(({ data }) => attributesOf(data).get(1) ?? []);
    return doubt === Doubt.none ? !inverted : doubt;
  }

  /** One that follows the route's MTU is unknown here, and changes nothing that the route did not. Of a map's, the least holds for all. */
  private setMss({ bytes, doubts }: Value): true {
    const values = doubts[0] === Doubt.none ? [bytes] : this.mapped;
    const mss = values.reduce((least, [high, low]) => Math.min(least, (high << 8) | low), 0xffff);
    return mss === 0xffff || this.act({ name: "mss", value: mss });
  }

  private match(name: string, info: Buffer): Answer {
    this.readsMark ||= readsMark(name, info);
    if (name === "socket" && info[0] & RESTORES_SOCKET_MARK) this.act({ name: "reads the socket" });
    if (talliesPackets(name, info)) this.act({ name: "tallies" });
    return answerBridgeMatch(name, info, this.packet) ?? answerMatch(name, info, this.packet);
  }

  private target(name: string, info: Buffer): true {
    this.readsMark ||= readsMark(name, info);
    if (name === "TCPMSS") return this.setMss(known([info[1], info[0]]));
    const action = actionOfTarget(name, info, this.packet, this.ipv6);
    for (const each of action ? [action] : actionsOfBridgeTarget(name, info)) this.act(each);
    return true;
  }
}
