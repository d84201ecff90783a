import { SYN_COOKIE_MSS } from "./cookies.js";
import { address, array, defines, enumeration, struct, u8, u16, u32, u64 } from "./layout.js";
import { Sender } from "./routing.js";
import { FlowKey } from "./verdict.js";

export const WATCHES_PER_LISTENER = 64;
export const MAX_SPARED_SOURCES = 4096;
export const MAX_CHALLENGES = 256;
export const MAX_LEARNED_MTUS = 8192;
/** Those below are for servers, so the agent judges the firewall only for the others. */
export const LEAST_CLIENT_PORT = 1024;
export const MAX_HELD_ACKS = 4096;
export const MAX_ANNEXED_SYNS = 8192;
export const PICKUP_RING_BYTES: number = 1 << 19;
export const MAX_LOCAL_PREFIXES = 65536;
export const MAX_CEDED_PREFIXES = 1 << 17;
export const MAX_BARRED_PREFIXES = 65536;

export const WatchStage = enumeration("watch_stage", {
  free: "Unused. Only XDP takes it, and only the agent frees one that has an outcome",
  claimed: "XDP is filling it in",
  offered: "A spared source's SYN went to the kernel",
  acknowledged: "The handshake's last ACK went to the kernel",
  connected: "The handshake became a connection",
});

export const Proof = enumeration("proof", {
  weak: "A forger guesses such an ACK within half an hour, at the rate at which segments came",
  good: "Not within half an hour",
  sure: "Not within a day",
});

/** The value of `held_acks`: the last ACK of a stateless handshake, which the host may have lost. */
export const HeldAck = struct("held_ack", {
  interfaceIndex: u32,
  sequence: u32,
  acknowledgment: u32,
  timestamp: u32,
  timestampEcho: u32,
  hasTimestamps: u16,
  /** The agent writes this: how often it has repeated the SYN-ACK. */
  repeats: u16,
  /** The device that the route leaves by, or ROUTED_BY_HOST. */
  outlet: u32,
  /** The next hop's MAC address and the device's, as in a frame. */
  macs: array(u16, 6),
});

/** A sampled handshake of a kernel listener, which XDP and the agent follow until they know what became of it. */
export const Watch = struct("watch", {
  stage: u32,
  /** When it reached that stage, in CLOCK_MONOTONIC milliseconds. */
  since: u32,
  interfaceIndex: u32,
  flow: FlowKey,
  /** 1 if the kernel answered the SYN, and 0 if XDP did. */
  trial: u16,
  /** A Proof that the source is real. */
  proof: u16,
  /** Unless it is a trial. */
  lastAck: HeldAck,
});

export const Answer = enumeration("answer", {
  none: "The client has reported no duplicate",
  right: "It has reported the challenge's byte",
  wrong: "It has reported another",
});

/** The value of `challenges`. The agent writes the sequence number of the byte that it sends, and XDP the Answer. */
export const Challenge = struct("challenge", { sequence: u32, answer: u32 });

/** A record of the ring buffer `calls`, by which XDP wakes the agent: a watch has begun, or a socket needs priming. */
export const Call = struct("call", { flow: FlowKey, interfaceIndex: u32, wantsPriming: u32 });

/** A record of the ring buffer `pickups`: a verified ACK went to the kernel at `since`, in CLOCK_MONOTONIC milliseconds. */
export const Pickup = struct("pickup", {
  flow: FlowKey,
  interfaceIndex: u32,
  since: u32,
  listener: u32,
  /** 1 if the flow was in `used_flows` before. */
  wasUsed: u32,
});

/** The value of `annexed_syns`: a SYN that got a cookie, though Linux would have had a place for it. */
export const AnnexedSyn = struct("annexed_syn", {
  awaited: HeldAck,
  /** Tells its socket's SYN queue from others. */
  queue: u64,
  /** When it came, in CLOCK_MONOTONIC milliseconds. */
  since: u32,
  /** The rest are of its SYN-ACK. */
  mss: u16,
  window: u16,
  windowScale: u8,
  sack: u8,
  ecn: u8,
  hopLimit: u8,
  tos: u8,
});

/**
 * The key of two tries. `ceded_prefixes` has the local addresses on which a listener leaves every SYN to the kernel, and
 * `barred_prefixes` the clients to whom the firewall lets no SYN-ACK out.
 */
export const ListenerPrefix = struct("listener_prefix", { prefixBits: u32, listener: u32, address });

export const Sparing = enumeration("sparing", {
  none: "Not spared",
  on_trial: "The kernel answers its SYNs, and XDP watches what becomes of those",
  blocked: "The kernel answers its SYNs, and would not serve it, so XDP watches nothing of it",
});

/** The key of `spared_sources`, whose value is a Sparing: those whose last stateless handshake with this listener came to nothing. */
export const SparedSource = struct("spared_source", { address, listener: u32 });

/** The key of the trie `local_prefixes`. A kernel listener's wildcard applies to these. */
export const LocalPrefix = struct("local_prefix", { prefixBits: u32, address });

export const EgressState = enumeration("egress_state", {
  absent: "The host has no TC egress hook",
  skipped: "A client has answered a SYN-ACK that skipped them, so only answers to repeated SYNs pass them",
  on_trial: "Answers pass them and skip them by turns",
  needed: "Only answers that passed them have reached a client",
});

/** Whether a kernel listener's stateless answers must pass TC egress. The agent begins a trial, and XDP ends it. */
export const Egress = struct("egress", {
  state: u32,
  /** When the trial began, in CLOCK_MONOTONIC milliseconds. */
  since: u32,
  /** How many of the courier's spells have had a verified handshake, and the last of them. */
  courierSpells: u32,
  lastSpell: u32,
});

/** Where both ways work, lone clients meet the courier's so many times in a row once in 256 trials. */
export const CONVINCING_SPELLS = 8;

export const Holding = enumeration("holds", {
  nothing: "The kernel has no socket for the flow, though it may have a listening one",
  time_wait: "A connection that has ended",
  handshake: "A handshake that has not ended, ordinary or fast",
  connection: "A connection",
});

export const Use = enumeration("use", {
  keep: "Leaves `used_flows` as it is",
  remember: "Puts the flow there, as one that has a connection",
  remember_closed: "The same, for a connection that has ended",
  forget: "Takes it out",
});

/** The frame that the agent runs `tfoctl_probe` on. It fills in `flow`, `prime`, `use` and its part of `needsLinuxCookie`; the program does the rest. */
export const Probe = struct("probe", {
  flow: FlowKey,
  /** Whether to have the kernel make a SYN cookie on the listening socket first. */
  prime: u8,
  use: u8,
  /** Whether `used_flows` had it as one that has had a connection. */
  used: u8,
  holding: u8,
  /** Linux's number for the state of the socket. */
  state: u8,
  acceptQueueFull: u8,
  /** Only Linux's own SYN cookie can make a connection on this socket. */
  needsLinuxCookie: u8,
  /** It has TCP_SAVE_SYN. */
  savesSyn: u8,
  /** Tells one listening socket from another; 0 if the flow leads to none. */
  socket: u64,
  /** The sockets in its SO_REUSEPORT group, or 1. */
  groupSize: u32,
  halfOpen: u32,
  pending: u32,
  /** Kernel ticks since Linux last made a SYN cookie on this socket or its group. */
  primedAge: u32,
  sender: Sender,
});

/** Linux takes its cookies for two minutes after it made one. The rest of that time is for the ACK to arrive. */
export const PRIMED_SECONDS = 100;

/** No SYN cookie can record a smaller one. */
export const LEAST_COOKIE_MSS: number = SYN_COOKIE_MSS[0];

export const protectionConstants = defines({
  WATCHES_PER_LISTENER,
  MAX_SPARED_SOURCES,
  MAX_CHALLENGES,
  MAX_LEARNED_MTUS,
  LEAST_CLIENT_PORT,
  MAX_HELD_ACKS,
  MAX_ANNEXED_SYNS,
  PICKUP_RING_BYTES,
  MAX_LOCAL_PREFIXES,
  MAX_CEDED_PREFIXES,
  MAX_BARRED_PREFIXES,
  PRIMED_SECONDS,
  LEAST_COOKIE_MSS,
  CONVINCING_SPELLS,
});
