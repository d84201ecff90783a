import { LEAST_CLIENT_PORT } from "../../../abi/protection.js";
import { ipsetHolds } from "../../../linux/ipset.js";
import { OptionKind } from "../../../wire/options.js";
import { Doubt, doubtOfEach, isSyn, isTracked, lacksOption, type Packet, RESETS, TrackingState } from "./packet.js";

// The matches and targets of legacy iptables. iptables-nft keeps many of them in the same binary form,
// which is in the host's byte order.

/** Whether a condition holds, or the Doubt that leaves it open. */
export type Answer = boolean | number;

const CONNTRACK = { flags: 146, inverted: 148, states: 150, byState: 1, untracked: 1 << 8 } as const;
const RECENT = { hits: 4, command: 8, inverted: 9, set: 2, update: 4 } as const;
const CONNMARK = { set: 0, save: 1, restore: 2 } as const;
/** Revision 1 has a short name in front of its mode. */
const HASH_LIMIT = { firstMode: 16, mode: 272, bySource: 4 | 8 } as const;
/** It begins with the mask. */
const CONNECTION_LIMIT = { flags: 20, byDestination: 2 } as const;
const OWNER = { asked: 16, inverted: 17, user: 1, group: 2, socket: 4 } as const;
const ADDRESS_RANGE = {
  last: 16,
  destination: 32,
  flags: 64,
  bySource: 1,
  byDestination: 2,
  inverted: 0x10,
  invertedDestination: 0x20,
} as const;
/** In the later revisions, the tests of an element's counters follow. */
const IP_SET = { dimensions: 2, flags: 3, counters: 4, inverted: 1, bySource: 2 } as const;
const REJECT_WITH_RESET = { ipv4: 7, ipv6: 6 } as const;
const NO_IPSET = 0xffff;
const EITHER_PORT = 2;
const PATH_MAX = 4096;
const ADDRESS_TYPE_LOCAL = 1 << 2;

export function both(one: Answer, other: Answer): Answer {
  if (one === false || other === false) return false;
  if (one === true || other === true) return one === true ? other : one;
  return Math.max(one, other);
}

function either(one: Answer, other: Answer): Answer {
  if (one === true || other === true) return true;
  return one === false ? other : one;
}

export const invertIf = (inverted: boolean, answer: Answer): Answer =>
  typeof answer === "number" ? answer : answer !== inverted;

export const ipsetId = (index: number): string => `ipset ${index}`;

/** Side 0 is the source. */
export function portWithin(low: number, high: number, side: number, packet: Packet): Answer {
  if (low === 0 && high === 0xffff) return true;
  if ((side === 0) === packet.outbound) return packet.port >= low && packet.port <= high;
  return high >= LEAST_CLIENT_PORT && ((low <= LEAST_CLIENT_PORT && high === 0xffff) || Doubt.client);
}

function matchTcp(info: Buffer, packet: Packet): Answer {
  const inverted = (bit: number): boolean => (info[11] & bit) !== 0;
  const range = (side: number): Answer => {
    const [low, high] = [info.readUInt16LE(4 * side), info.readUInt16LE(4 * side + 2)];
    return invertIf(inverted(1 << side), portWithin(low, high, side, packet));
  };
  const flags = ((info[9] && packet.flags & info[9]) === info[10]) !== inverted(4);
  const option = info[8] === 0 || (lacksOption(packet, info[8]) ? inverted(8) : Doubt.other);
  return both(both(range(0), range(1)), both(flags, option));
}

function matchPorts(info: Buffer, packet: Packet): Answer {
  const [side, count] = info;
  const sides = side === EITHER_PORT ? [0, 1] : [side];
  let found: Answer = false;
  for (let index = 0; index < count; index++) {
    const low = info.readUInt16LE(2 + 2 * index);
    if (info[32 + index]) index++;
    for (const each of sides) found = either(found, portWithin(low, info.readUInt16LE(2 + 2 * index), each, packet));
  }
  return invertIf(Boolean(info[47]), found);
}

function matchOwner(info: Buffer, { owner }: Packet): Answer {
  if (!owner) return Doubt.other;
  const test = (bit: number, answer: Answer): Answer =>
    !(info[OWNER.asked] & bit) || invertIf((info[OWNER.inverted] & bit) !== 0, answer);
  const isUser = owner.uid >= info.readUInt32LE() && owner.uid <= info.readUInt32LE(4);
  return both(both(test(OWNER.user, isUser), test(OWNER.socket, true)), test(OWNER.group, Doubt.other));
}

/** Revision 0 has only a class. The later ones have a class or a path. */
function matchControlGroup(info: Buffer, { owner }: Packet): Answer {
  if (!owner) return Doubt.other;
  if (info.length === 8) return (owner.classId === info.readUInt32LE()) !== Boolean(info[4]);
  if (info[0]) return Doubt.other;
  return (owner.classId === info.readUInt32LE(info.length > PATH_MAX ? 4 + PATH_MAX : 4)) !== Boolean(info[3]);
}

function matchTracking(info: Buffer, packet: Packet): Answer {
  const flags = info.readUInt16LE(CONNTRACK.flags);
  const state = packet.state === TrackingState.untracked ? CONNTRACK.untracked : packet.state;
  const inverted = (info[CONNTRACK.inverted] & CONNTRACK.byState) !== 0;
  const byState = !(flags & CONNTRACK.byState) || ((info.readUInt16LE(CONNTRACK.states) & state) !== 0) !== inverted;
  return both(byState, (flags & 0xfff & ~CONNTRACK.byState) === 0 || Doubt.other);
}

function matchAddressType(info: Buffer, packet: Packet): Answer {
  if (packet.outbound || info.readUInt16LE(0) !== 0) return Doubt.other;
  return ((info.readUInt16LE(2) & ADDRESS_TYPE_LOCAL) !== 0) !== ((info[4] & 2) !== 0);
}

function matchRecent(info: Buffer, packet: Packet): Answer {
  if (info[RECENT.command] & RECENT.set) return !info[RECENT.inverted];
  return info.readUInt32LE(RECENT.hits) > 0 ? Doubt.rate : doubtOfEach(packet, "list");
}

function matchConnectionLimit(info: Buffer, packet: Packet): Answer {
  const isShared =
    info.readUInt32LE() === 0 || info.readUInt32LE(CONNECTION_LIMIT.flags) & CONNECTION_LIMIT.byDestination;
  return isShared ? Doubt.sharedCount : doubtOfEach(packet, "count");
}

function matchHashLimit(info: Buffer): Answer {
  const mode = info.readUInt32LE(info.length > HASH_LIMIT.mode ? HASH_LIMIT.mode : HASH_LIMIT.firstMode);
  return mode & HASH_LIMIT.bySource ? Doubt.rate : Doubt.sharedRate;
}

function matchConnectionMark(info: Buffer, packet: Packet): Answer {
  if (!isTracked(packet)) return false;
  if (packet.connectionMark === undefined) return Doubt.other;
  return ((packet.connectionMark & info.readInt32LE(4)) === info.readInt32LE()) !== Boolean(info[8]);
}

function matchAddressRange(info: Buffer, { client, outbound }: Packet): Answer {
  const { last, flags, bySource, inverted } = ADDRESS_RANGE;
  if (!client || outbound || (info[flags] & ~inverted) !== bySource) return Doubt.client;
  const order = (at: number): number => Buffer.compare(client, info.subarray(at, at + client.length));
  return (order(0) >= 0 && order(last) <= 0) !== ((info[flags] & inverted) !== 0);
}

function matchIpSet(info: Buffer, { client, outbound }: Packet): Answer {
  const bySource = !outbound && info[IP_SET.dimensions] === 1 && info[IP_SET.flags] & IP_SET.bySource;
  const holds = client && bySource ? ipsetHolds(info.readUInt16LE(), client) : undefined;
  return invertIf((info[IP_SET.flags] & IP_SET.inverted) !== 0, holds ?? Doubt.client);
}

/** Of an `iprange` match that asks for the destination alone. */
export function destinationRangeOf(
  info: Buffer,
  width: number,
): { first: Buffer; last: Buffer; inverted: boolean } | undefined {
  const { destination, last, flags, byDestination, invertedDestination } = ADDRESS_RANGE;
  if ((info[flags] & ~invertedDestination) !== byDestination) return undefined;
  const address = (at: number): Buffer => info.subarray(at, at + width);
  return { first: address(destination), last: address(destination + last), inverted: info[flags] !== byDestination };
}

/** The same, of a `set` match. */
export function destinationSetOf(info: Buffer): { index: number; inverted: boolean } | undefined {
  const isPlain = info[IP_SET.dimensions] === 1 && info.subarray(IP_SET.counters).every((byte) => byte === 0);
  if (!isPlain || info[IP_SET.flags] & ~IP_SET.inverted) return undefined;
  return { index: info.readUInt16LE(), inverted: info[IP_SET.flags] !== 0 };
}

const MATCHES: Record<string, (info: Buffer, packet: Packet) => Answer> = {
  tcp: matchTcp,
  multiport: matchPorts,
  conntrack: matchTracking,
  addrtype: matchAddressType,
  state: (info, { state }) => (info.readUInt32LE() & state) !== 0,
  comment: () => true,
  tcpmss: (info, packet) => (lacksOption(packet, OptionKind.mss) ? Boolean(info[4]) : Doubt.other),
  osf: (_, packet) => isSyn(packet) && Doubt.other,
  connmark: matchConnectionMark,
  owner: matchOwner,
  cgroup: matchControlGroup,
  recent: matchRecent,
  limit: () => Doubt.sharedRate,
  hashlimit: matchHashLimit,
  connlimit: matchConnectionLimit,
  length: () => Doubt.segment,
  string: () => Doubt.segment,
  u32: () => Doubt.segment,
  bpf: () => Doubt.segment,
  quota: () => Doubt.sharedRate,
  iprange: matchAddressRange,
  set: matchIpSet,
};

export function answerMatch(name: string, info: Buffer, packet: Packet): Answer {
  return MATCHES[name]?.(info, packet) ?? Doubt.other;
}

/** Whether a match counts the packet for other rules to ask about. */
export const talliesPackets = (name: string, info: Buffer): boolean =>
  name === "recent" && (info[RECENT.command] & (RECENT.set | RECENT.update)) !== 0;

/** Revision 2 moved it. */
const modeOf = (connmark: Buffer): number => connmark[14] || connmark[12];

/** Whether a match or a target looks at the packet's mark. */
export const readsMark = (name: string, info: Buffer): boolean =>
  name === "mark" || (name === "CONNMARK" && modeOf(info) === CONNMARK.save);

export interface TargetAction {
  readonly name: string;
  readonly value?: number;
  readonly list?: string;
}

function connectionMarkAction(info: Buffer, packet: Packet): TargetAction | undefined {
  if (!isTracked(packet)) return undefined;
  const mode = modeOf(info);
  if (mode === CONNMARK.restore) return { name: "mark", value: packet.connectionMark };
  return { name: "connection mark", value: mode === CONNMARK.set ? info.readUInt32LE() : undefined };
}

/** What a target does, as far as it matters here, in the words of rule.ts. */
export function actionOfTarget(target: string, info: Buffer, packet: Packet, ipv6: boolean): TargetAction | undefined {
  if (target === "CT") return info[0] & 1 ? { name: "notrack" } : { name: "zone", value: info.readUInt16LE(2) };
  if (target === "MARK") return { name: "mark", value: info.readUInt32LE() };
  if (target === "CONNMARK") return connectionMarkAction(info, packet);
  if (["DNAT", "SNAT", "NETMAP", "REDIRECT"].includes(target)) return { name: "nat" };
  if (target === "DSCP" || target === "TOS") return { name: "dscp" };
  if (["TTL", "HL", "ECN"].includes(target)) return { name: "edit" };
  if (target === "TCPOPTSTRIP")
    return {
      name: "edit",
      value: info.readUInt32LE() & (1 << OptionKind.timestamps) ? OptionKind.timestamps : undefined,
    };
  if (target === "SET") {
    const [added, deleted] = [info.readUInt16LE(), info.readUInt16LE(4)];
    return { name: "lists", list: ipsetId(added === NO_IPSET ? deleted : added) };
  }
  if (target === "REJECT")
    return { name: "drop", value: info[0] === REJECT_WITH_RESET[ipv6 ? "ipv6" : "ipv4"] ? RESETS : undefined };
  const name = {
    TPROXY: "tproxy",
    SYNPROXY: "synproxy",
    NOTRACK: "notrack",
    NFQUEUE: "queue",
  }[target];
  return name === undefined ? undefined : { name };
}
