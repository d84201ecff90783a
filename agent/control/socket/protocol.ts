import type { StreamInfo } from "../../tcp/stream/stream.js";
import type { TracedHandshake } from "../../workers/contract.js";
import type { KeyReport } from "../keys/schedule.js";
import type { MetricSamples } from "../metrics/catalogue.js";
import type { Status } from "../status.js";

// A client sends one request as a line of JSON. The agent sends any number of events, one result or error, and closes.

export const MAX_REQUEST_BYTES = 4096;
export const MAX_CONNECTIONS_LISTED = 100_000;
export const MAX_TRACE_SAMPLING = 1_000_000;

/** A selection of connections, as its flags were written. */
export interface Where {
  readonly port?: number;
  readonly from?: string;
}

export interface TraceSettings {
  readonly every: number;
  readonly frames: boolean;
}

/** A request with a selection has a name of its own, since an older agent would pass over a field that it does not know. */
export type Request =
  | { readonly command: "status" }
  | { readonly command: "metrics" }
  | { readonly command: "samples" }
  | { readonly command: "reload" }
  | { readonly command: "keys" }
  | { readonly command: "rotate" }
  | { readonly command: "upgrade" }
  | { readonly command: "stop"; readonly now: boolean }
  | { readonly command: "conns"; readonly limit: number }
  | { readonly command: "conns_where"; readonly limit: number; readonly where: Where }
  | { readonly command: "kill"; readonly where: Where }
  | ({ readonly command: "trace" } & TraceSettings)
  | ({ readonly command: "trace_where"; readonly where: Where } & TraceSettings);

export interface Results {
  status: Status;
  metrics: string;
  samples: MetricSamples[];
  reload: ReloadReport;
  keys: KeyReport;
  rotate: KeyReport;
  upgrade: UpgradeReport;
  stop: StopReport;
  conns: StreamInfo[];
  conns_where: StreamInfo[];
  kill: StopReport;
  /** Comes only when the agent stops. */
  trace: null;
  trace_where: null;
}

/** Listeners by their `listen` value. */
export interface ReloadReport {
  readonly added: readonly string[];
  readonly changed: readonly string[];
  readonly removed: readonly string[];
  readonly warnings: readonly string[];
}

export interface UpgradeReport {
  /** The two versions. */
  readonly from: string;
  readonly to: string;
  /** Of the new agent. */
  readonly pid: number;
  /** Those of engine listeners that went on in it. */
  readonly connections: number;
  /** How long the engines stood still. */
  readonly pauseMs: number;
}

export interface StopReport {
  /** Connections that had not finished. */
  readonly reset: number;
}

export type TraceEvent =
  | { readonly tracing: true }
  | { readonly handshake: TracedHandshake }
  | { readonly frame: { readonly time: number; readonly length: number; readonly base64: string } }
  /** Events left out since the last one, because the client read too slowly. */
  | { readonly lost: number };

export interface WireError {
  readonly code: `TFOCTL_${string}`;
  readonly problem: string;
  readonly remedy: string;
  readonly usage?: boolean;
}

export type Reply = { readonly event: TraceEvent } | { readonly result: unknown } | { readonly error: WireError };
