import { array, defines, s32, struct, u32, u64 } from "./layout.js";
import { Egress, WATCHES_PER_LISTENER, Watch } from "./protection.js";
import { FlowKey } from "./verdict.js";

export const MAX_LISTENERS = 256;
/** Sources share a bucket by a keyed hash. A collision can only cost a fast open, never a connection. */
export const SOURCE_BUCKETS = 1 << 18;
/** At four bits each they stay in a CPU's cache, which `flows` does not, and 100,000 flows leave five in six empty. */
const FLOW_BUCKET_BITS = 19;
const FULL_BUCKET = 15;
/** One page of totals in front of the buckets, so that an agent with few flows or none reads no other. */
const FLOW_GROUPS = 1024;

/**
 * Engines change their gauges with Atomics, so a limit holds across workers; XDP reads them to turn SYNs back. It fills
 * two cache lines, of which a flood's short path reads only the first.
 */
export const ListenerLoad = struct("listener_load", {
  /** Ordinary handshakes in SYN-RECEIVED. */
  halfOpen: s32,
  /** PendingFastOpenRequests (RFC 7413 section 4.2), with those that were reset and still hold their place. */
  pending: s32,
  /** Connections handed to the service and not yet closed or in TIME-WAIT. */
  connections: s32,
  /** Connections that a worker took beyond the limit, and for which another has yet to make one give way. */
  overdrawn: s32,
  /** TCPCT accelerated opens in progress. */
  transactions: s32,
  /** Engines that have paused Fast Open for handshake loss (RFC 7413 section 7.2). */
  pausedBy: s32,
  /** XDP writes this: CLOCK_MONOTONIC milliseconds, modulo 2^32, until which it is under pressure; 0 for never. */
  pressureUntil: u32,
  /** XDP writes this: about when it last issued a SYN cookie, on the same clock; 0 for never. */
  lastSynCookie: u32,
  /** XDP writes this: the StatelessReason that last extended `pressureUntil`. */
  pressureReason: u32,
  /** XDP writes this: as `lastSynCookie`, for Linux's own kind of cookie alone. */
  lastLinuxCookie: u32,
  /** XDP sets this when it could not answer because the socket would not take Linux's cookie. The agent clears it. */
  wantsPriming: u32,
  /** The agent writes these: how many entries the listener has in `ceded_prefixes`, `barred_prefixes` and `spared_sources`. */
  cededPrefixes: u32,
  barredPrefixes: u32,
  sparedSources: u32,
  /** The agent writes this: the MSS that the firewall clamps a kernel listener's handshakes to, or 0. */
  firewallMss: u32,
  /** The agent sets this while the firewall marks or rewrites a kernel listener's SYN-ACKs, which must then pass it. */
  firewallEdits: u32,
  /** XDP writes this: as `lastSynCookie`, for a kernel listener's SYN to a group's MAC address. The agent clears it. */
  lastGroupSyn: u32,
  /** The same, for a SYN that went to the kernel because only that can route its answer. */
  lastUnknownWay: u32,
  /** The agent sets this while a connection's mark routes a kernel listener's SYN-ACKs, back by their SYN's interface. */
  routedByConnection: u32,
  /** As `lastGroupSyn`, for a SYN that only the kernel can answer, and that found its SYN queue full. */
  lastOverrun: u32,
  /** The same, for one whose socket a program picks among some that answer differently. */
  lastMixedGroup: u32,
  /** XDP writes this: as `lastSynCookie`, for an ACK that it put in `held_acks`. */
  lastHeldAck: u32,
  /** The same, for one that it dropped because the accept queue was full. */
  lastStall: u32,
  /** The agent sets this while the firewall has one limit for all clients' SYNs or connections. */
  firewallLimitsSyns: u32,
  /** XDP writes this: as `lastSynCookie`, for a SYN that found the kernel's queue full under pressure. */
  lastFullQueue: u32,
  /** The same, for a SYN that it put in `annexed_syns`. */
  lastAnnexedSyn: u32,
  /** As `lastGroupSyn`, for one of many deferred SYNs whose repeats met the firewall's limit. */
  lastRushAtLimit: u32,
  /** As `lastSynCookie`, for one of many segments that belonged to no connection. */
  lastStrayRush: u32,
  /** The agent writes this: how many entries the listener has in `challenges`. */
  challenges: u32,
  /** The agent sets this while the firewall strips the timestamps of a kernel listener's segments, either way. */
  firewallStripsTimestamps: u32,
  unused: array(u32, 2),
});

/** One memory-mapped value that XDP and every worker share, so that no limit costs a system call. */
export const Ledger = struct("ledger", {
  listeners: array(ListenerLoad, MAX_LISTENERS),
  sourcePending: array(s32, SOURCE_BUCKETS),
  /** How many published flows fall in each bucket. XDP looks in `flows` only where this is not 0. */
  flowCounts: array(u32, (1 << FLOW_BUCKET_BITS) / 8),
  flowGroups: array(s32, FLOW_GROUPS),
  /** Report one handshake in this many; 0 reports none. */
  traceEvery: u32,
  /** XDP sets word N when the TCPCT secret with selector bit N has verified a cookie. */
  tcpctVerified: array(u32, 2),
  /** What XDP needs for Linux's cookie and cannot read from a socket: CONFIG_HZ, and net.core.rmem_max. */
  ticksPerSecond: u32,
  largestReceiveBuffer: u32,
  /** The agent sets this while the host would lose, or misjudge, the request that the TC program gives an ACK. */
  hostLosesRequests: u32,
  /** XDP writes this: as `lastSynCookie`, for any cookie that the TC program must finish. Without one, that skips all. */
  lastKernelCookie: u32,
  /** The agent writes this once the host tracks connections: how long it remembers one that has closed. */
  closedFlowMs: u32,
  /** The agent writes this: how many entries `learned_mtus` has. */
  learnedMtus: u32,
  unused: u32,
  usedFlowKey: array(u64, 2),
  egress: Egress,
  watches: array(Watch, MAX_LISTENERS * WATCHES_PER_LISTENER),
});

export const ledgerConstants = defines({ MAX_LISTENERS, SOURCE_BUCKETS, FLOW_BUCKET_BITS });

/** The index of a listener's gauge in an Int32Array over the ledger; `field` is one of `ListenerLoad.at`. */
export function loadIndex(slot: number, field: number): number {
  return (Ledger.at.listeners + slot * ListenerLoad.size + field) >> 2;
}

export function sourceIndex(bucket: number): number {
  return (Ledger.at.sourcePending >> 2) + bucket;
}

/**
 * Counts the FlowKey at `offset` in or out. A bucket that fills up stays full. That costs only a look-up, so the hash
 * needs no key.
 */
export function countFlow(ledger: Int32Array, key: DataView, offset: number, change: 1 | -1): void {
  const addressEnd = key.getInt32(offset + FlowKey.at.remoteAddress + 12, true);
  const port = key.getUint16(offset + FlowKey.at.remotePort, true);
  const bucket = Math.imul(Math.imul(addressEnd, 0x9e3779b1) ^ port, 0x9e3779b1) >>> (32 - FLOW_BUCKET_BITS);
  const index = (Ledger.at.flowCounts >> 2) + (bucket >> 3);
  Atomics.add(ledger, (Ledger.at.flowGroups >> 2) + (bucket % FLOW_GROUPS), change);
  const shift = 4 * (bucket & 7);
  for (let word = ledger[index]; ((word >> shift) & FULL_BUCKET) !== FULL_BUCKET; ) {
    const found = Atomics.compareExchange(ledger, index, word, (word + (change << shift)) | 0);
    if (found === word) return;
    word = found;
  }
}
