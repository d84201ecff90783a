import { resolve } from "node:path";
import type { ProxyService } from "../proxy/service.js";
import { type Prefix, parsePrefix } from "../wire/address.js";
import type { HandlerService, ServedListener } from "../workers/contract.js";
import { type AccessLists, readAccessFiles } from "./config/access-file.js";
import { configError, type KeyPath, type Origin } from "./config/faults.js";
import type { Config, EngineListenerConfig, ListenerConfig } from "./config/schema.js";
import { validateConfig } from "./config/validate.js";
import { type Binding, MAX_SOCKET_PATH_BYTES, parseBinding, parseDuration, parseUpstream } from "./config/values.js";
import { readFixedKeys, readSecrets } from "./keys/files.js";
import type { KeySource } from "./keys/schedule.js";

/** A listener that waits only for the interface's addresses. */
export interface ListenerSetup extends Omit<ServedListener, "addresses" | "port"> {
  readonly binding: Binding;
  /** Whether to turn Fast Open on in the server's own socket. */
  readonly adopt: boolean;
}

/** A configuration with its files read: all that can fail without touching the kernel. */
export interface Setup {
  /** Its paths are absolute. */
  readonly config: Config;
  readonly keys: KeySource;
  readonly listeners: readonly ListenerSetup[];
}

/** What a user who may not read the key file can know. */
export type KeylessSetup = Omit<Setup, "keys">;

/** `document` is shaped like the file. In place of an upstream, a listener may have an Acceptor. */
export async function setupFromObject(document: unknown, origin: Origin = {}): Promise<Setup> {
  const config = checkConfig(document, origin);
  return { config, listeners: await readListeners(config), keys: await readKeySource(config) };
}

/** Validates, and makes each path absolute. */
export function checkConfig(document: unknown, origin: Origin): Config {
  const config = validateConfig(document, origin);
  const absolute = (path: string): string => resolve(origin.directory ?? "", path);
  const socketPath = (path: string, key: KeyPath): string => {
    if (Buffer.byteLength(absolute(path)) <= MAX_SOCKET_PATH_BYTES) return absolute(path);
    const problem = `is longer than the ${MAX_SOCKET_PATH_BYTES} bytes that a socket's path may have`;
    throw configError([{ path: key, problem, remedy: "Choose a shorter path, such as one in /run." }], origin);
  };
  config.control_socket = socketPath(config.control_socket, ["control_socket"]);
  for (const key of ["secret_file", "key_file"] as const) {
    const path = config.keys[key];
    if (path !== undefined) config.keys[key] = absolute(path);
  }
  for (const [index, listener] of config.listener.entries()) {
    for (const key of ["allow_file", "deny_file"] as const) {
      const path = listener[key];
      if (path !== undefined) listener[key] = absolute(path);
    }
    if (listener.mode !== "engine" || typeof listener.upstream !== "string") continue;
    const upstream = checked(parseUpstream(listener.upstream));
    if ("path" in upstream) listener.upstream = `unix:${socketPath(upstream.path, ["listener", index, "upstream"])}`;
  }
  return config;
}

export async function readKeySource({ keys }: Config): Promise<KeySource> {
  const periodMs = millisecondsOf(keys.rotate_every);
  if (keys.key_file) return { kind: "key_file", file: keys.key_file, keys: await readFixedKeys(keys.key_file) };
  if (!keys.secret_file) return { kind: "random", periodMs };
  return { kind: "secret_file", file: keys.secret_file, periodMs, secrets: await readSecrets(keys.secret_file) };
}

/** `excuse` may forgive an address list that cannot be read. */
export async function readListeners(config: Config, excuse?: (error: unknown) => void): Promise<ListenerSetup[]> {
  const fromFiles = await readAccessFiles(config.listener, excuse);
  return config.listener.map((listener, index) => {
    const shared = sharedSettings(listener, fromFiles[index]);
    if (listener.mode === "kernel") return { ...shared, ...KERNEL_LISTENER };
    return { ...shared, ...engineSettings(listener), service: serviceOf(listener) };
  });
}

/** For a value that the schema has already parsed once. */
export function checked<Value>(value: Value | undefined): Value {
  if (value === undefined) throw new Error("A setting escaped validation");
  return value;
}

export function millisecondsOf(duration: string): number {
  return checked(parseDuration(duration));
}

function sharedSettings(listener: ListenerConfig, fromFiles: AccessLists) {
  const prefixes = (list: readonly string[]): Prefix[] => list.map((each) => checked(parsePrefix(each)));
  return {
    name: listener.listen,
    mode: listener.mode,
    binding: checked(parseBinding(listener.listen)),
    fastOpen: listener.fast_open,
    adopt: listener.mode === "kernel" && listener.fast_open && listener.adopt,
    synData: listener.syn_data,
    maxPending: listener.max_pending,
    maxPendingPerSource: listener.max_pending_per_source,
    synCookies: listener.syn_cookies,
    pressureSynRate: listener.pressure_syn_rate,
    pressureHalfOpen: listener.pressure_half_open,
    fillSynQueue: listener.mode === "kernel" && listener.fill_syn_queue,
    mss: listener.mss,
    allow: prefixes(listener.allow).concat(fromFiles.allow),
    deny: prefixes(listener.deny).concat(fromFiles.deny),
  };
}

function engineSettings({ tcpct, ...listener }: EngineListenerConfig) {
  return {
    cookieless: listener.cookieless,
    resetHoldMs: millisecondsOf(listener.reset_hold),
    earlyResponse: listener.early_response,
    maxConnections: listener.max_connections,
    userTimeoutMs: millisecondsOf(listener.user_timeout),
    keepAliveMs: millisecondsOf(listener.keep_alive),
    tcpct: tcpct?.enabled
      ? {
          inAlways: tcpct.in_always,
          timestampBits: tcpct.extend_ts,
          synAckDataLimit: tcpct.syn_ack_data_limit,
          maxTransactions: tcpct.max_transactions,
        }
      : undefined,
  };
}

/** The engine's settings at values that ask for nothing. */
const KERNEL_LISTENER: ReturnType<typeof engineSettings> = {
  cookieless: false,
  resetHoldMs: 0,
  earlyResponse: true,
  maxConnections: 2 ** 31 - 1,
  userTimeoutMs: 0,
  keepAliveMs: 0,
  tcpct: undefined,
};

function serviceOf({ upstream, proxy_protocol, keep_alive }: EngineListenerConfig): ProxyService | HandlerService {
  if (typeof upstream === "function") return { kind: "handler", accept: upstream };
  const place = checked(parseUpstream(upstream));
  return {
    kind: "proxy",
    upstream: "path" in place ? { kind: "unix", path: place.path } : { kind: "tcp", ...place },
    proxyProtocol: proxy_protocol,
    keepAliveMs: millisecondsOf(keep_alive),
  };
}
