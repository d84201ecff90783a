import { Access, AccessKey, EndpointKey, ListenerFlag, ListenerSettings, Settings, SipKey } from "../abi/settings.js";
import { ADDRESS_BYTES, inPrefix, type Prefix } from "../wire/address.js";
import type { KeyRing, ListenerPlan } from "./plan.js";

export interface SlottedListener extends ListenerPlan {
  /** Below MAX_LISTENERS. It indexes the listener's counters and gauges, and stays the same across reloads. */
  readonly slot: number;
}

export interface TcpctKeys {
  readonly issuing: number;
  /** By selector bit; undefined where no secret is live. */
  readonly secrets: readonly (Uint8Array | undefined)[];
}

/** All that XDP is told. */
export interface FrontSettings {
  readonly listeners: readonly SlottedListener[];
  /** Ports with no listener any more, whose connections go on. */
  readonly retiredPorts: readonly number[];
  readonly keys: KeyRing;
  readonly newerKeys?: number;
  readonly tcpct: TcpctKeys;
  readonly synCookieKey: Uint8Array;
  readonly hashKey: Uint8Array;
  /** SettingsFlag bits. */
  readonly flags: number;
  readonly mtu: Readonly<Record<ListenerPlan["mode"], number>>;
}

export interface MapEntry {
  readonly key: Uint8Array;
  readonly value: number;
}

export const fillsQueue = (listener: ListenerPlan): boolean => listener.fillSynQueue && listener.synCookies === "auto";

function flagsOf(listener: ListenerPlan): number {
  const set: Record<keyof typeof ListenerFlag, boolean> = {
    LISTENER_KERNEL: listener.mode === "kernel",
    LISTENER_FAST_OPEN: listener.fastOpen,
    LISTENER_COOKIELESS: listener.cookieless,
    LISTENER_ALWAYS_STATELESS: listener.synCookies === "always",
    LISTENER_HAS_ALLOW: listener.allow.length > 0,
    LISTENER_HAS_DENY: listener.deny.length > 0,
    LISTENER_TCPCT: listener.tcpct !== undefined,
    LISTENER_TCPCT_IN_ALWAYS: listener.tcpct?.inAlways ?? false,
    LISTENER_ACCELERATED_OPEN: (listener.tcpct?.synAckDataLimit ?? 0) > 0,
    LISTENER_SAFE_HTTP: listener.synData === "safe-http",
    LISTENER_FILLS_QUEUE: fillsQueue(listener),
  };
  const names = Object.keys(set) as (keyof typeof ListenerFlag)[];
  return names.reduce((flags, name) => (set[name] ? flags | ListenerFlag[name] : flags), 0);
}

function encodeListener(into: Buffer, listener: SlottedListener, mtu: number): void {
  const values: Record<keyof typeof ListenerSettings.at, number> = {
    flags: flagsOf(listener),
    maxPending: listener.maxPending,
    maxPendingPerSource: listener.maxPendingPerSource,
    maxConnections: listener.maxConnections,
    maxTransactions: listener.tcpct?.maxTransactions ?? 0,
    pressureSynRate: listener.pressureSynRate,
    pressureHalfOpen: listener.pressureHalfOpen,
    mtu,
    mss: listener.mss ?? 0,
  };
  const start = Settings.at.listeners + listener.slot * ListenerSettings.size;
  for (const [field, offset] of Object.entries(ListenerSettings.at)) {
    into.writeUInt32LE(values[field as keyof typeof values], start + offset);
  }
}

let lastGeneration = 0;

export function encodeSettings(settings: FrontSettings, bank: number): Buffer {
  const { at } = Settings;
  const value = Buffer.alloc(Settings.size);
  value.writeUInt32LE(bank, at.bank);
  value.writeUInt32LE(++lastGeneration, at.generation);
  value.writeUInt32LE(settings.flags, at.flags);
  value.writeUInt32LE(settings.keys.length, at.fastOpenKeyCount);
  value.writeUInt32LE(settings.newerKeys ?? 0, at.newerFastOpenKeys);
  for (const [index, key] of settings.keys.entries()) value.set(key, at.fastOpenKeys + index * SipKey.size);
  value.writeUInt16LE(settings.tcpct.issuing, at.tcpctIssuing);
  for (const [bit, secret] of settings.tcpct.secrets.entries()) {
    if (!secret) continue;
    value.set(secret, at.tcpctSecrets + bit * SipKey.size);
    value[at.tcpctLive] |= 1 << bit;
  }
  value.set(settings.synCookieKey, at.synCookieKey);
  value.set(settings.hashKey, at.hashKey);
  for (const listener of settings.listeners) encodeListener(value, listener, settings.mtu[listener.mode]);
  for (const port of [...settings.listeners.map((listener) => listener.port), ...settings.retiredPorts]) {
    value[at.ports + (port >> 3)] |= 1 << (port & 7);
  }
  return value;
}

function unspecifiedAddress(family: 4 | 6): Uint8Array {
  return new Uint8Array(16).fill(family === 4 ? 0xff : 0, 10, 12);
}

export function endpointEntries(listeners: readonly SlottedListener[], bank: number): MapEntry[] {
  return listeners.flatMap((listener) =>
    [...listener.addresses, ...(listener.wildcard ?? []).map(unspecifiedAddress)].map((address) => {
      const key = Buffer.alloc(EndpointKey.size);
      key.set(address, EndpointKey.at.address);
      key.writeUInt16BE(listener.port, EndpointKey.at.port);
      key.writeUInt16LE(bank, EndpointKey.at.bank);
      return { key, value: listener.slot };
    }),
  );
}

/** Sorts by first address and then by length, so that a prefix comes straight before those inside it. */
function sortKey({ address, bits }: Prefix): string {
  const codes: number[] = [];
  for (let at = 0; at < ADDRESS_BYTES; at++)
    codes.push(address[at] & (0xff00 >> Math.max(0, Math.min(8, bits - 8 * at))));
  return String.fromCharCode(...codes, bits);
}

/** Deny wins, while a trie gives the longest match: so an allowed prefix inside a denied one is left out. */
function effectiveAllow({ allow, deny }: ListenerPlan): readonly Prefix[] {
  if (allow.length === 0 || deny.length === 0) return allow;
  const rules = [...deny, ...allow].map((prefix, index) => ({
    prefix,
    key: sortKey(prefix),
    denies: index < deny.length,
  }));
  rules.sort((one, other) => (one.key < other.key ? -1 : Number(one.key > other.key)));
  const kept: Prefix[] = [];
  let denied: Prefix | undefined;
  for (const { prefix, denies } of rules) {
    if (denied && inPrefix(prefix.address, denied)) continue;
    if (denies) denied = prefix;
    else kept.push(prefix);
  }
  return kept;
}

export function accessEntries(listeners: readonly SlottedListener[], bank: number): MapEntry[] {
  const scopeBits = (AccessKey.at.address - AccessKey.at.bank) * 8;
  return listeners.flatMap((listener) => {
    const keys = new DataView(new ArrayBuffer((listener.allow.length + listener.deny.length) * AccessKey.size));
    let used = 0;
    const entry = (prefix: Prefix, value: number): MapEntry => {
      const start = used++ * AccessKey.size;
      const key = new Uint8Array(keys.buffer, start, AccessKey.size);
      keys.setUint32(start + AccessKey.at.prefixBits, scopeBits + prefix.bits, true);
      keys.setUint16(start + AccessKey.at.bank, bank, true);
      keys.setUint16(start + AccessKey.at.listener, listener.slot, true);
      key.set(prefix.address, AccessKey.at.address);
      return { key, value };
    };
    return [
      ...effectiveAllow(listener).map((prefix) => entry(prefix, Access.code.allow)),
      ...listener.deny.map((prefix) => entry(prefix, Access.code.deny)),
    ];
  });
}
