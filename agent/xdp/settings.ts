import { Access, AccessKey, EndpointKey, ListenerFlag, ListenerSettings, Settings, SipKey } from "../abi/settings.js";
import type { Prefix } from "../wire/address.js";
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

export function endpointEntries(listeners: readonly SlottedListener[], bank: number): MapEntry[] {
  return listeners.flatMap((listener) =>
    listener.addresses.map((address) => {
      const key = Buffer.alloc(EndpointKey.size);
      key.set(address, EndpointKey.at.address);
      key.writeUInt16BE(listener.port, EndpointKey.at.port);
      key.writeUInt16LE(bank, EndpointKey.at.bank);
      return { key, value: listener.slot };
    }),
  );
}

/** The prefix cut to `bits`, in a form that compares by value. */
function truncated({ address }: Prefix, bits: number): string {
  return `${bits}/${BigInt(`0x${Buffer.from(address).toString("hex")}`) >> BigInt(128 - bits)}`;
}

/** Deny wins, while a trie gives the longest match: so an allowed prefix inside a denied one is left out. */
function effectiveAllow({ allow, deny }: ListenerPlan): Prefix[] {
  const denied = new Set(deny.map((prefix) => truncated(prefix, prefix.bits)));
  const lengths = [...new Set(deny.map((prefix) => prefix.bits))];
  return allow.filter((prefix) => !lengths.some((bits) => bits <= prefix.bits && denied.has(truncated(prefix, bits))));
}

export function accessEntries(listeners: readonly SlottedListener[], bank: number): MapEntry[] {
  const scopeBits = (AccessKey.at.address - AccessKey.at.bank) * 8;
  return listeners.flatMap((listener) => {
    const entry = (prefix: Prefix, value: number): MapEntry => {
      const key = Buffer.alloc(AccessKey.size);
      key.writeUInt32LE(scopeBits + prefix.bits, AccessKey.at.prefixBits);
      key.writeUInt16LE(bank, AccessKey.at.bank);
      key.writeUInt16LE(listener.slot, AccessKey.at.listener);
      key.set(prefix.address, AccessKey.at.address);
      return { key, value };
    };
    return [
      ...effectiveAllow(listener).map((prefix) => entry(prefix, Access.code.allow)),
      ...listener.deny.map((prefix) => entry(prefix, Access.code.deny)),
    ];
  });
}
