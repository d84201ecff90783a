import type { EngineListener } from "../tcp/host.js";
import type { Prefix } from "../wire/address.js";

/** A listener with everything resolved: what XDP and the engine need to serve it. Its `name` is its identity. */
export interface ListenerPlan extends Omit<EngineListener, "slot" | "accept"> {
  readonly mode: "engine" | "kernel";
  readonly addresses: readonly Uint8Array[];
  /** For a kernel listener on all addresses: the families in which it covers whatever is local, on any device. */
  readonly wildcard?: readonly (4 | 6)[];
  readonly port: number;
  readonly cookieless: boolean;
  readonly synCookies: "auto" | "always";
  readonly pressureSynRate: number;
  readonly pressureHalfOpen: number;
  readonly fillSynQueue: boolean;
  readonly allow: readonly Prefix[];
  readonly deny: readonly Prefix[];
}

/** Fast Open keys of 16 bytes. All verify, the first issues, and the second is the kernel's backup. */
export type KeyRing = readonly Uint8Array[];

export type XdpMode = "auto" | "native" | "generic";
