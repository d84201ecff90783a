import { address, array, be16, defines, enumeration, struct, u8, u16, u32, u64 } from "./layout.js";
import { MAX_LISTENERS } from "./ledger.js";

/** Three epochs for each of four secrets. */
export const MAX_FAST_OPEN_KEYS = 12;
export const MAX_FLOWS = 1 << 20;
export const MAX_QUEUES = 256;
/** For one configuration. The maps hold two, the live one and the one being written. */
export const MAX_ENDPOINTS = 4096;
export const MAX_ACCESS_RULES = 65536;

export const ListenerFlag = {
  LISTENER_KERNEL: 1,
  LISTENER_FAST_OPEN: 2,
  LISTENER_COOKIELESS: 4,
  LISTENER_ALWAYS_STATELESS: 8,
  /** Sources that match no rule are denied. */
  LISTENER_HAS_ALLOW: 16,
  LISTENER_HAS_DENY: 32,
  LISTENER_TCPCT: 64,
  LISTENER_TCPCT_IN_ALWAYS: 128,
  LISTENER_ACCELERATED_OPEN: 256,
  LISTENER_SAFE_HTTP: 512,
  /** Under pressure, the kernel still gets the SYNs that its queue has room for. */
  LISTENER_FILLS_QUEUE: 1024,
} as const;

export const SettingsFlag = {
  /** A virtual link: a checksum that covers only the pseudo-header is a sender's pending offload. */
  SETTINGS_PARTIAL_CHECKSUMS: 1,
  /** Some interface is a bond, or has a served device on top of it. */
  SETTINGS_STACKED: 1 << 15,
} as const;

/** A SipHash key: its 16 bytes, which C reads as two little-endian words. */
export const SipKey = struct("sip_key", { k0: u64, k1: u64 });

export const ListenerSettings = struct("listener_settings", {
  flags: u32,
  maxPending: u32,
  maxPendingPerSource: u32,
  maxConnections: u32,
  maxTransactions: u32,
  /** Pressure begins above this many SYNs a second without a valid cookie, or this many half-open connections. */
  pressureSynRate: u32,
  pressureHalfOpen: u32,
  /** The link's MTU, or less where the engine's frames are smaller. The MSS in a SYN-ACK follows from it. */
  mtu: u32,
  /** The largest MSS to offer, or 0. */
  mss: u32,
});

/**
 * The whole configuration, as the one value of a map that is never changed once published. A new one replaces it
 * inside a map of maps, so each packet sees all of the old or all of the new.
 */
export const Settings = struct("settings", {
  /** Selects this configuration's entries in `endpoints` and `access_rules`. */
  bank: u32,
  /** Differs from that of every earlier configuration, and is never 0. */
  generation: u32,
  flags: u32,
  fastOpenKeyCount: u32,
  /** Bit N: key N is of a later epoch than the first, so its cookie is handed back rather than replaced. */
  newerFastOpenKeys: u32,
  /** The selector bit of the TCPCT secret that issues cookies. */
  tcpctIssuing: u16,
  /** Bit N: the TCPCT secret with selector bit N verifies. */
  tcpctLive: u16,
  /** The first issues. The second is the kernel's backup, so only those two verify for a kernel listener. */
  fastOpenKeys: array(SipKey, MAX_FAST_OPEN_KEYS),
  tcpctSecrets: array(SipKey, 2),
  synCookieKey: SipKey,
  /** Keys the hashes that pick buckets and slots. It lasts as long as the agent. */
  hashKey: SipKey,
  listeners: array(ListenerSettings, MAX_LISTENERS),
  /** Bit (port & 7) of byte (port >> 3): a listener has this port, or had it and its connections remain. */
  ports: array(u8, 8192),
});

/** The key of `endpoints`; its value is the listener's slot as a u32. */
export const EndpointKey = struct("endpoint_key", { address, port: be16, bank: u16 });

/** The key of the trie `access_rules`. `prefixBits` counts `bank` and `listener`, then the address's bits. */
export const AccessKey = struct("access_key", { prefixBits: u32, bank: u16, listener: u16, address });

/** The u32 value of `access_rules`. Allowed prefixes inside a denied one are left out, so the longest match decides. */
export const Access = enumeration("access", { allow: "The source may connect", deny: "It may not" });

export const settingsConstants = defines({
  MAX_FAST_OPEN_KEYS,
  MAX_FLOWS,
  MAX_QUEUES,
  MAX_ENDPOINTS,
  MAX_ACCESS_RULES,
  ...ListenerFlag,
  ...SettingsFlag,
});
