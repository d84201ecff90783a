import type { PoolInheritance } from "../workers/contract.js";
import type { WorkerPool } from "../workers/pool.js";
import type { RefusalCounts } from "./client-limit.js";
import type { KeyState } from "./keys/schedule.js";
import type { Publisher } from "./publisher.js";
import type { FixedConfig } from "./reload.js";
import type { UpgradeReport } from "./socket/protocol.js";
import type { Reloads } from "./status.js";

// What an agent and an upgrade know of each other. agent/upgrade has the steps.

/** What the new agent needs before it can start. */
export interface Inheritance {
  readonly config: FixedConfig;
  readonly metricsListen: string | undefined;
  /** Only random ones: the others follow from their files. */
  readonly keys: KeyState | undefined;
  readonly pool: PoolInheritance;
}

/** What the old agent has counted, outside its pool. */
export interface History {
  readonly uptimeMs: number;
  readonly rotations: number;
  readonly reloads: Reloads;
  readonly refusals: Record<"control" | "metrics", RefusalCounts>;
  readonly droppedLogLines: Record<"rate_limit" | "unwritable", number>;
}

/** What the old agent gives up last, when there is no way back. */
export interface Estate {
  readonly history: History;
  readonly sockets: ReadonlyMap<"control" | "metrics" | "adopter", number>;
}

export interface OldAgent {
  readonly pool: WorkerPool;
  readonly publisher: Publisher;
  /** Aborts when the agent is told to stop. */
  readonly stopping: AbortSignal;
  /** From this call on, the agent changes nothing on the host, not even when it closes. */
  resign(): void;
  estate(): Promise<Estate>;
}

export interface Succession {
  /** Set in a process that an upgrade has started. */
  readonly inheritance: Inheritance | undefined;
  /** Resolves once the pool serves, and the old agent has been told so. */
  takeOver(pool: WorkerPool, settle: (estate: Estate) => Promise<void>): Promise<void>;
  handOver(agent: OldAgent): Promise<UpgradeReport>;
}
