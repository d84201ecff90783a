import * as abi from "../abi/routing.js";
import type { KnownNeighbour } from "../linux/neighbour.js";
import type { Hop } from "./hops.js";
import { encodeSender, type Sender, type Significant } from "./senders.js";

type Kind = (typeof abi.ChoiceKind.names)[number];
export type Question = Extract<Kind, `by${string}`>;

export interface Branch {
  readonly from: bigint;
  readonly choice: Choice;
}

/** A decision tree, as agent/abi/routing.ts lays it out. Equal trees have the same `id`. */
export interface Choice {
  readonly id: string;
  readonly kind: Kind;
  readonly branches?: readonly Branch[];
  readonly hops?: readonly Hop[];
  readonly usual?: number;
  readonly device?: number;
}

export interface SenderTree {
  readonly sender: Sender;
  readonly routes: Choice;
  /** Those of the hops that the sender's options select, which a packet of the agent's would not take. */
  readonly ownExits: ReadonlySet<Hop["exit"]>;
}

export interface Trees {
  /** These two are for IPv4, then IPv6. */
  readonly routes: readonly Choice[];
  readonly significant: readonly Significant[];
  readonly senders: readonly SenderTree[];
  readonly tunnels: readonly Choice[];
}

export class TooManyRoutes extends Error {}

export const NOTHING: Choice = { id: "", kind: "nothing" };

export function leaf(fields: Omit<Choice, "id" | "branches">): Choice {
  return { ...fields, id: JSON.stringify(fields) };
}

/** Joins neighbouring branches that agree, and asks nothing if they all do. */
export function split(kind: Question, all: readonly Branch[]): Choice {
  const branches = all.filter((branch, index) => branch.choice.id !== all[index - 1]?.choice.id);
  if (branches.length <= 1) return branches[0]?.choice ?? NOTHING;
  return { kind, branches, id: `${kind}(${branches.map(({ from, choice }) => `${from}:${choice.id}`)})` };
}

/** Each hop once. */
export function hopsOf(roots: readonly Choice[], onlyUsual = false): Hop[] {
  const seen = new Set<Choice>(roots);
  for (const choice of seen) for (const branch of choice.branches ?? []) seen.add(branch.choice);
  const leaves = new Map([...seen].map((choice) => [choice.id, choice]));
  return [...leaves.values()].flatMap(({ hops = [], usual }) => (onlyUsual ? hops.slice(0, usual) : hops));
}

export function neighbourKey(device: number, address: Uint8Array): Buffer {
  const key = Buffer.alloc(abi.NeighbourKey.size);
  key.set(address, abi.NeighbourKey.at.address);
  key.writeUInt32LE(device, abi.NeighbourKey.at.device);
  return key;
}

export function neighbourValue({ mac, trusted }: KnownNeighbour): Buffer {
  const value = Buffer.alloc(abi.Neighbour.size);
  value.set(mac, abi.Neighbour.at.mac);
  value.writeUInt16LE(abi.NeighbourState.code[trusted ? "confirmed" : "stale"], abi.Neighbour.at.state);
  return value;
}

/** Gives a Neighbour by its NeighbourKey. */
export type NeighbourSource = (key: Buffer) => Uint8Array | undefined;

function encodeHop(into: Buffer, hop: Hop, neighbours: NeighbourSource): void {
  const { at } = abi.Hop;
  const key = neighbourKey(hop.device, Uint8Array.from(hop.gateway ?? []));
  into.set(key, at.key);
  into.set((hop.gateway && neighbours(key)) ?? [], at.gateway);
  into.set(hop.ownMac, at.ownMac);
  into[at.exit] = abi.Exit.code[hop.exit];
  into[at.flags] =
    (hop.gateway ? 0 : abi.HopFlag.HOP_ON_LINK) |
    (hop.tags ? 0 : abi.HopFlag.HOP_KEEPS_TAGS) |
    (hop.hasDefaultTtl ? abi.HopFlag.HOP_HAS_DEFAULT_TTL : 0) |
    (hop.ofSender ? abi.HopFlag.HOP_OF_SENDER : 0) |
    (hop.hasMarkedRival ? abi.HopFlag.HOP_HAS_MARKED_RIVAL : 0) |
    (hop.inIpsec ? abi.HopFlag.HOP_IN_IPSEC : 0);
  for (const [index, tag] of (hop.tags ?? []).entries()) into.writeUInt32BE(tag, at.tags + 4 * index);
  into.writeUInt32LE(hop.outlet, at.outlet);
  into.writeUInt16LE(Math.min(hop.mtu, 0xffff), at.mtu);
  into.writeUInt16LE(Math.min(hop.mss, 0xffff), at.mss);
  into[at.hopLimit] = hop.hopLimit;
  into.writeUInt32LE(hop.window, at.window);
}

/** The value of the map `routing`. Throws TooManyRoutes if the trees do not fit. */
export function encodeTrees({ routes, significant, senders, tunnels }: Trees, neighbours: NeighbourSource): Buffer {
  const value = Buffer.alloc(abi.Routing.size);
  const places = new Map<string, number>();
  const used = { hops: 0, branches: 0 };

  const take = (what: keyof typeof used, count: number, limit: number): number => {
    used[what] += count;
    if (used[what] > limit) throw new TooManyRoutes();
    return used[what] - count;
  };
  const place = ({ hops, branches = [] }: Choice): number => {
    const first = hops ? take("hops", hops.length, abi.MAX_HOPS) : take("branches", branches.length, abi.MAX_BRANCHES);
    for (const [index, hop] of (hops ?? []).entries()) {
      encodeHop(value.subarray(abi.Routing.at.hops + (first + index) * abi.Hop.size), hop, neighbours);
    }
    for (const [index, { from, choice }] of branches.entries()) {
      const start = abi.Routing.at.branches + (first + index) * abi.Branch.size;
      value.writeBigUInt64LE(from >> 64n, start + abi.Branch.at.high);
      value.writeBigUInt64LE(BigInt.asUintN(64, from), start + abi.Branch.at.low);
      write(choice, start + abi.Branch.at.choice);
    }
    return first;
  };
  const write = (choice: Choice, start: number): void => {
    const first = places.get(choice.id) ?? choice.device ?? place(choice);
    places.set(choice.id, first);
    value.writeUInt32LE(first, start + abi.Choice.at.first);
    value.writeUInt16LE((choice.hops ?? choice.branches ?? []).length, start + abi.Choice.at.count);
    value[start + abi.Choice.at.kind] = abi.ChoiceKind.code[choice.kind];
    value[start + abi.Choice.at.usual] = choice.usual ?? 0;
  };

  for (const [index, root] of routes.entries()) write(root, abi.Routing.at.routes + index * abi.Choice.size);
  for (const [index, root] of tunnels.entries()) write(root, abi.Routing.at.tunnels + index * abi.Choice.size);
  for (const [index, bits] of significant.entries()) {
    encodeSender(value.subarray(abi.Routing.at.significant + index * abi.Sender.size), bits);
  }
  for (const [index, own] of senders.entries()) {
    encodeSender(value.subarray(abi.Routing.at.senders + index * abi.Sender.size), own.sender);
    write(own.routes, abi.Routing.at.routes + (abi.PLAIN_TREES + index) * abi.Choice.size);
  }
  value.writeUInt32LE(senders.length, abi.Routing.at.senderCount);
  return value;
}
