import { attribute, nested } from "./netlink.js";
import { type BaseChain, type Expression, HOOKS, type Rule, type Table } from "./nftables.js";
import { LEGACY_FAMILIES, type LegacyDump, OUTLINE } from "./xtables.js";

// Turns a legacy table into the chains and expressions that iptables-nft would have made of the same rules.

const HOOK_NUMBERS = [0, 1, 2, 3, 4];
const PRIORITIES: Record<string, number> = { raw: -300, mangle: -150, filter: 0, security: 50 };
const NAT_PRIORITY = { destination: -100, source: 100 } as const;
const FLAGS = { ip: { fragment: 1, goto: 2 }, ip6: { protocol: 1, goto: 4 } } as const;
const INVERTED = { in: 0x01, out: 0x02, source: 0x08, destination: 0x10, fragment: 0x20, protocol: 0x40 } as const;
const DEVICE_BYTES = 16;
/** Before a match's or a target's data: its size, name and revision. */
const EXTENSION_BYTES = 32;
const LEGACY_VERDICT = { drop: -1, accept: -2, queue: -4, return: -5 } as const;
const VERDICT = { drop: 0, accept: 1, queue: 3, jump: -3, goto: -4, return: -5 } as const;
const META = { inName: 6, outName: 7, transport: 16 } as const;

function word(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeInt32BE(value);
  return bytes;
}

function expression(name: string, fields: Record<number, Buffer>): Expression {
  return { name, fields: new Map(Object.entries(fields).map(([type, value]) => [Number(type), value])) };
}

const REGISTER = word(1);
const data = (bytes: Uint8Array): Buffer => attribute(1, bytes);
const meta = (key: number): Expression => expression("meta", { 1: REGISTER, 2: word(key) });
const header = (at: number, length: number): Expression =>
  expression("payload", { 1: REGISTER, 2: word(1), 3: word(at), 4: word(length) });

const DEVICE = { in: meta(META.inName), out: meta(META.outName) } as const;
const ADDRESSES = {
  ip: { source: header(12, 4), destination: header(16, 4) },
  ip6: { source: header(8, 16), destination: header(24, 16) },
} as const;
const [PROTOCOL, FRAGMENT_OFFSET] = [meta(META.transport), header(6, 2)];

/** Whether what `load` gives is `value`, in the bits of `mask`. */
function test(load: Expression, value: Uint8Array, mask: Uint8Array, inverted: boolean): Expression[] {
  if (!inverted && mask.every((byte) => byte === 0)) return [];
  const wanted = data(Uint8Array.from(mask, (byte, at) => byte & value[at]));
  const compare = expression("cmp", { 1: REGISTER, 2: word(Number(inverted)), 3: wanted });
  if (mask.every((byte) => byte === 0xff)) return [load, compare];
  const [length, zeros] = [word(mask.length), data(new Uint8Array(mask.length))];
  return [load, expression("bitwise", { 1: REGISTER, 2: REGISTER, 3: length, 4: data(mask), 5: zeros }), compare];
}

function verdict(code: number, chain?: string): Expression {
  const parts = [attribute(1, word(code)), ...(chain === undefined ? [] : [attribute(2, chain)])];
  return expression("immediate", { 1: word(0), 2: nested(2, parts) });
}

const textAt = (bytes: Buffer, at: number): string => bytes.toString("latin1", at, bytes.indexOf(0, at));

function extension(kind: "match" | "target", bytes: Buffer): Expression {
  const name = bytes.subarray(2, EXTENSION_BYTES - 1);
  return expression(kind, { 1: name, 3: bytes.subarray(EXTENSION_BYTES, bytes.readUInt16LE()) });
}

/** The conditions that every entry has room for: addresses, devices, the protocol and fragments. */
function conditionsOf(entry: Buffer, family: LegacyDump["family"]): Expression[] {
  const { addressBytes, protocol, flags } = LEGACY_FAMILIES[family];
  const inverted = (bit: number): boolean => (entry[flags + 1] & bit) !== 0;
  /** Two values are followed by their two masks. */
  const masked = (load: Expression, at: number, length: number, bit: number): Expression[] =>
    test(load, entry.subarray(at, at + length), entry.subarray(at + 2 * length, at + 3 * length), inverted(bit));
  const devices = 4 * addressBytes;
  const namesProtocol = entry[protocol] !== 0 && (family === "ip" || entry[flags] & FLAGS.ip6.protocol);
  const namesFragments = family === "ip" && entry[flags] & FLAGS.ip.fragment;
  return [
    ...masked(ADDRESSES[family].destination, addressBytes, addressBytes, INVERTED.destination),
    ...masked(ADDRESSES[family].source, 0, addressBytes, INVERTED.source),
    ...masked(DEVICE.in, devices, DEVICE_BYTES, INVERTED.in),
    ...masked(DEVICE.out, devices + DEVICE_BYTES, DEVICE_BYTES, INVERTED.out),
    ...(namesProtocol
      ? test(PROTOCOL, entry.subarray(protocol), Uint8Array.of(0xff), inverted(INVERTED.protocol))
      : []),
    ...(namesFragments
      ? test(FRAGMENT_OFFSET, new Uint8Array(2), Uint8Array.of(0x1f, 0xff), !inverted(INVERTED.fragment))
      : []),
  ];
}

class LegacyRule implements Rule {
  constructor(
    readonly handle: number,
    private readonly decode: () => Expression[],
  ) {}

  get expressions(): Expression[] {
    return this.decode();
  }
}

/** A chain is decoded when first needed, since most of a large table never is. */
class LegacyTable {
  readonly baseChains: BaseChain[] = [];
  private readonly layout: (typeof LEGACY_FAMILIES)[LegacyDump["family"]];
  /** By name, where a chain's first rule is, and the entry after its last: a policy, or the closing RETURN. */
  private readonly spans = new Map<string, { start: number; end: number }>();
  private readonly namesByStart = new Map<number, string>();
  private readonly decoded = new Map<string, Rule[]>();

  constructor(private readonly dump: LegacyDump) {
    const { family, name, outline } = dump;
    this.layout = LEGACY_FAMILIES[family];
    this.findUserChains();
    const table: Table = { family, familyCode: this.layout.code, name, legacyRules: (chain) => this.rules(chain) };
    for (const number of HOOK_NUMBERS) {
      const hook = HOOKS[number];
      if (!hook || !(outline.readUInt32LE(OUTLINE.hooks) & (1 << number))) continue;
      const [start, end] = [OUTLINE.starts, OUTLINE.policies].map((at) => outline.readUInt32LE(at + 4 * number));
      const side = hook === "prerouting" || hook === "output" ? "destination" : "source";
      this.spans.set(hook.toUpperCase(), { start, end });
      this.baseChains.push({
        table,
        name: hook.toUpperCase(),
        hook,
        priority: name === "nat" ? NAT_PRIORITY[side] : (PRIORITIES[name] ?? 0),
        nat: name === "nat",
        dropsByDefault: dump.entries.readInt32LE(this.targetOf(end) + EXTENSION_BYTES) === LEGACY_VERDICT.drop,
      });
    }
  }

  private after(entry: number): number {
    return entry + this.dump.entries.readUInt16LE(entry + this.layout.next);
  }

  private targetOf(entry: number): number {
    return entry + this.dump.entries.readUInt16LE(entry + this.layout.target);
  }

  /** Each begins with an ERROR entry that holds its name, and one more ends the table. */
  private findUserChains(): void {
    const { entries } = this.dump;
    let open: { name: string; start: number } | undefined;
    for (let at = 0, last = 0; at < entries.length; last = at, at = this.after(at)) {
      const target = this.targetOf(at);
      if (textAt(entries, target + 2) !== "ERROR") continue;
      if (open) {
        this.spans.set(open.name, { start: open.start, end: last });
        this.namesByStart.set(open.start, open.name);
      }
      open = { name: textAt(entries, target + EXTENSION_BYTES), start: this.after(at) };
    }
  }

  private rules(chain: string): readonly Rule[] {
    let rules = this.decoded.get(chain);
    if (rules) return rules;
    rules = [];
    const { start = 0, end = 0 } = this.spans.get(chain) ?? {};
    for (let at = start; at < end; at = this.after(at)) {
      rules.push(new LegacyRule(rules.length + 1, () => this.expressionsOf(at)));
    }
    this.decoded.set(chain, rules);
    return rules;
  }

  private expressionsOf(start: number): Expression[] {
    const entry = this.dump.entries.subarray(start, this.after(start));
    const target = this.targetOf(start) - start;
    const expressions = conditionsOf(entry, this.dump.family);
    for (let at: number = this.layout.matches; at < target; at += entry.readUInt16LE(at)) {
      expressions.push(extension("match", entry.subarray(at)));
    }
    return [...expressions, ...this.actionOf(entry, entry.subarray(target))];
  }

  /** The target without a name holds a verdict, or the place to jump to. A rule with no target jumps to the next. */
  private actionOf(entry: Buffer, target: Buffer): Expression[] {
    if (textAt(target, 2) !== "") return [extension("target", target)];
    const code = target.readInt32LE(EXTENSION_BYTES);
    const chain = this.namesByStart.get(code);
    if (chain !== undefined) {
      return [verdict(entry[this.layout.flags] & FLAGS[this.dump.family].goto ? VERDICT.goto : VERDICT.jump, chain)];
    }
    const name = (["drop", "accept", "queue", "return"] as const).find((each) => LEGACY_VERDICT[each] === code);
    return name ? [verdict(VERDICT[name])] : [];
  }
}

export const legacyChainsOf = (dump: LegacyDump): readonly BaseChain[] => new LegacyTable(dump).baseChains;
