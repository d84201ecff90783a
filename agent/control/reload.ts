import { isDeepStrictEqual } from "node:util";
import type { Config } from "./config/schema.js";
import type { ReloadReport } from "./socket/protocol.js";
import { UsageError } from "./usage-error.js";

/** Each of these is fixed when the agent attaches, starts its workers or opens its outputs. */
export const RESTART_KEYS = [
  "interface",
  "xdp_mode",
  "workers",
  "buffer_memory",
  "control_socket",
  "log_format",
] as const;

export function requireNoRestart(running: Config, wanted: Config): void {
  const changes = RESTART_KEYS.filter((key) => running[key] !== wanted[key]).map(
    (key) => `${key} (from ${JSON.stringify(running[key])} to ${JSON.stringify(wanted[key])})`,
  );
  if (changes.length === 0) return;
  const problem = `A restart is needed to change ${changes.join(" and ")}.`;
  throw new UsageError("TFOCTL_NEEDS_RESTART", problem, "Restart the agent, or undo that and reload again.");
}

export function compareListeners(before: Config, after: Config): Omit<ReloadReport, "warnings"> {
  const byName = (config: Config) => new Map(config.listener.map((listener) => [listener.listen, listener]));
  const [old, now] = [byName(before), byName(after)];
  return {
    added: [...now.keys()].filter((name) => !old.has(name)),
    changed: [...now.keys()].filter((name) => old.has(name) && !isDeepStrictEqual(old.get(name), now.get(name))),
    removed: [...old.keys()].filter((name) => !now.has(name)),
  };
}
