import type { Origin } from "../control/config/faults.js";
import { type Config, KNOWN_KEYS } from "../control/config/schema.js";
import { checkConfig } from "../control/setup.js";
import { UsageError } from "../control/usage-error.js";
import type { Acceptor } from "../tcp/stream/stream.js";
import type { ServerOptions } from "./options.js";

const toSnakeCase = (key: string): string => key.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
const toCamelCase = (key: string): string => key.replace(/_(.)/g, (_, letter) => letter.toUpperCase());

export const OPTIONS_ORIGIN: Origin = { spell: toCamelCase };

/** The settings that each server has for itself, although the file has them at the top. */
const OWN_KEYS = ["listener", "drain_timeout", "workers", "interface"];

export interface ServerConfig {
  /** With this server's listener alone. */
  readonly config: Config;
  /** The interface's settings that the program gave, rather than left to their defaults. */
  readonly chosen: readonly (keyof Config)[];
}

function snakeCased(value: unknown): unknown {
  if (typeof value !== "object" || value === null || Array.isArray(value)) return value;
  const given = Object.entries(value).filter(([, member]) => member !== undefined);
  return Object.fromEntries(given.map(([key, member]) => [toSnakeCase(key), snakeCased(member)]));
}

function refuseProxySettings(options: ServerOptions): void {
  const refusals = {
    upstream: "upstream" in options,
    proxyProtocol: "proxyProtocol" in options,
    mode: (options.mode ?? "engine") !== "engine",
    workers: ![undefined, 1, "auto"].includes(options.workers),
  };
  const refused = Object.entries(refusals).find(([, applies]) => applies)?.[0];
  if (refused === undefined) return;
  const problem = `${refused} does not apply here: createServer hands each connection to a handler on this thread.`;
  throw new UsageError("TFOCTL_BAD_CONFIG", problem, "Remove it, or use `tfoctl run`.");
}

/** Checks a server's options by the rules of the configuration file. */
export function serverConfigOf(options: ServerOptions, accept: Acceptor): ServerConfig {
  refuseProxySettings(options);
  const { log: _log, allowHalfOpen: _allowHalfOpen, tcpct, ...rest } = options;
  const table = typeof tcpct === "boolean" ? { enabled: tcpct } : tcpct;
  const entries = Object.entries(snakeCased({ ...rest, tcpct: table }) as object);
  const isTopLevel = ([key]: [string, unknown]): boolean => key !== "listener" && KNOWN_KEYS[""].includes(key);
  const top = Object.fromEntries(entries.filter(isTopLevel));
  const listener = { ...Object.fromEntries(entries.filter((entry) => !isTopLevel(entry))), upstream: accept };
  const config = checkConfig({ log_level: "warn", ...top, workers: 1, listener: [listener] }, OPTIONS_ORIGIN);
  return { config, chosen: Object.keys(top).filter((key) => !OWN_KEYS.includes(key)) as (keyof Config)[] };
}
