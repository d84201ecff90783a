import { formatAddress } from "../wire/address.js";
import type { AttachmentStatus, ListenerStatistics, Statistics } from "../workers/contract.js";
import type { ServerStatus } from "./adoption/survey.js";
import type { UpstreamStatus } from "./health.js";
import type { KeyReport } from "./keys/schedule.js";
import type { ListenerProtection } from "./protection/protection.js";
import type { Published } from "./publisher.js";
import { addressFaultOf } from "./reach.js";

export interface ListenerStatus extends ListenerStatistics, Pick<ListenerProtection, "protected" | "whyUnprotected"> {
  readonly addresses: readonly string[];
  /** The settings are absent once the listener is retired. */
  readonly fastOpenEnabled?: boolean;
  readonly maxPending?: number;
  readonly upstream?: string;
  /** For a kernel listener. */
  readonly server?: ServerStatus;
}

/** A snapshot of the whole agent, as plain data. It holds no secret. */
export interface Status extends AttachmentStatus, Omit<Statistics, "listeners" | "upstreams"> {
  readonly state: "serving" | "draining" | "link_down" | "no_address";
  /** Of the agent that runs, which may not be the one installed. */
  readonly version: string;
  readonly pid: number;
  readonly uptimeSeconds: number;
  readonly listeners: readonly ListenerStatus[];
  readonly upstreams: readonly UpstreamStatus[];
  readonly keys: KeyReport;
  readonly rotations: number;
  readonly reloads: Reloads;
}

export interface Reloads {
  ok: number;
  failed: number;
  /** Why the latest reload failed, if it did. */
  lastError?: string;
}

export function describeListeners(
  statistics: Statistics,
  { setup, plan }: Published,
  servers: ReadonlyMap<string, ServerStatus> | undefined,
  protectionOf: (name: string) => ListenerProtection,
): ListenerStatus[] {
  return statistics.listeners.map((counts) => {
    const served = plan.listeners.find(({ name }) => name === counts.name);
    const config = served && setup.config.listener.find(({ listen }) => listen === counts.name);
    return {
      ...counts,
      addresses: served?.addresses.map(formatAddress) ?? [],
      ...protectionOf(counts.name),
      fastOpenEnabled: served?.fastOpen,
      maxPending: served?.maxPending,
      upstream: config?.mode === "engine" && typeof config.upstream === "string" ? config.upstream : undefined,
      server: servers?.get(counts.name),
    };
  });
}

export function stateOf(attachment: AttachmentStatus, listeners: readonly ListenerStatus[]): Status["state"] {
  if (!attachment.linkUp) return "link_down";
  return listeners.every(addressFaultOf) ? "no_address" : "serving";
}
