import { isDeepStrictEqual } from "node:util";
import { ADDRESS_BYTES, type Prefix } from "../wire/address.js";
import { namesOf } from "../xdp/interfaces.js";
import type { Config } from "./config/schema.js";
import type { Setup } from "./setup.js";
import type { ReloadReport } from "./socket/protocol.js";
import { UsageError } from "./usage-error.js";

/** Each of these is fixed when the agent attaches, starts its workers or opens its outputs. */
export const RESTART_KEYS = [
  "interface",
  "xdp_mode",
  "zero_copy",
  "workers",
  "buffer_memory",
  "control_socket",
  "log_format",
] as const;

export type FixedConfig = Pick<Config, (typeof RESTART_KEYS)[number]>;

export function requireNoRestart(running: FixedConfig, wanted: Config): void {
  const meaning = (config: FixedConfig, key: (typeof RESTART_KEYS)[number]): unknown =>
    key === "interface" ? new Set(namesOf(config.interface)) : config[key];
  const spell = (value: unknown): string => JSON.stringify(value) ?? "the default";
  const changes = RESTART_KEYS.filter((key) => !isDeepStrictEqual(meaning(running, key), meaning(wanted, key))).map(
    (key) => `${key} (from ${spell(running[key])} to ${spell(wanted[key])})`,
  );
  if (changes.length === 0) return;
  const problem = `A restart is needed to change ${changes.join(" and ")}.`;
  throw new UsageError("TFOCTL_NEEDS_RESTART", problem, "Restart the agent, or undo that and try again.");
}

export function compareListeners(before: Setup, after: Setup): Omit<ReloadReport, "warnings"> {
  // A list's file can change while the configuration does not.
  const byName = ({ config, listeners }: Setup) =>
    new Map(
      listeners.map(({ name, allow, deny }, index) => [name, [config.listener[index], packed(allow), packed(deny)]]),
    );
  const [old, now] = [byName(before), byName(after)];
  return {
    added: [...now.keys()].filter((name) => !old.has(name)),
    changed: [...now.keys()].filter((name) => old.has(name) && !isDeepStrictEqual(old.get(name), now.get(name))),
    removed: [...old.keys()].filter((name) => !now.has(name)),
  };
}

/** A long list compares far faster as one run of bytes. */
function packed(prefixes: readonly Prefix[]): Uint8Array {
  const bytes = new Uint8Array(prefixes.length * (ADDRESS_BYTES + 1));
  for (const [index, { address, bits }] of prefixes.entries()) {
    bytes.set(address, index * (ADDRESS_BYTES + 1));
    bytes[index * (ADDRESS_BYTES + 1) + ADDRESS_BYTES] = bits;
  }
  return bytes;
}
