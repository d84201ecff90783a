import { Doubt, type Packet, TrackingState } from "./packet.js";

// The matches and targets of legacy iptables. iptables-nft keeps many of them in the same binary form,
// which is in the host's byte order.

/** Whether a condition holds, or the Doubt that leaves it open. */
export type Answer = boolean | number;

const CONNTRACK = { flags: 146, inverted: 148, states: 150, byState: 1, untracked: 1 << 8 } as const;
const ADDRESS_TYPE_LOCAL = 1 << 2;

function both(one: Answer, other: Answer): Answer {
  if (one === false || other === false) return false;
  return one === true ? other : one;
}

function matchTcp(info: Buffer, packet: Packet): Answer {
  const inverted = (bit: number): boolean => (info[11] & bit) !== 0;
  const range = (side: number): Answer => {
    const [low, high] = [info.readUInt16LE(4 * side), info.readUInt16LE(4 * side + 2)];
    const isOurs = (side === 0) === packet.outbound;
    if (!isOurs && (low > 0 || high < 0xffff)) return Doubt.other;
    return (packet.port >= low && packet.port <= high) !== inverted(1 << side);
  };
  const flags = ((packet.flags & info[9]) === info[10]) !== inverted(4);
  return both(both(range(0), range(1)), both(flags, info[8] === 0 || Doubt.other));
}

function matchPorts(info: Buffer, packet: Packet): Answer {
  const [side, count] = info;
  if (side === (packet.outbound ? 1 : 0)) return Doubt.other;
  let found = false;
  for (let index = 0; index < count; index++) {
    const low = info.readUInt16LE(2 + 2 * index);
    if (info[32 + index]) index++;
    found ||= packet.port >= low && packet.port <= info.readUInt16LE(2 + 2 * index);
  }
  return found !== Boolean(info[47]);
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

const MATCHES: Record<string, (info: Buffer, packet: Packet) => Answer> = {
  tcp: matchTcp,
  multiport: matchPorts,
  conntrack: matchTracking,
  addrtype: matchAddressType,
  state: (info, { state }) => (info.readUInt32LE() & state) !== 0,
  comment: () => true,
};

export function answerMatch(name: string, info: Buffer, packet: Packet): Answer {
  return MATCHES[name]?.(info, packet) ?? Doubt.other;
}

/** The nftables statement that does what a target does, as far as it matters here. */
export function statementOf(target: string, info: Buffer): string | undefined {
  if (target === "CT") return info[0] & 1 ? "notrack" : undefined;
  if (["DNAT", "SNAT", "NETMAP", "REDIRECT"].includes(target)) return "nat";
  return { REJECT: "reject", TPROXY: "tproxy", SYNPROXY: "synproxy", NOTRACK: "notrack" }[target];
}
