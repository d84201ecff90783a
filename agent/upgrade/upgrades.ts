import type { UpgradeReport } from "../control/socket/protocol.js";
import type { Estate, Inheritance, OldAgent, Succession } from "../control/succession.js";
import type { WorkerPool } from "../workers/pool.js";
import { HandOver } from "./hand-over.js";
import { CHANNEL_VARIABLE } from "./messages.js";
import type { Supervision } from "./supervision.js";
import { TakeOver } from "./take-over.js";

/** This process's place in a line of agents. */
export class Upgrades implements Succession {
  private readonly arrival: TakeOver | undefined;

  constructor(private readonly supervision: Supervision) {
    const fd = process.env[CHANNEL_VARIABLE];
    delete process.env[CHANNEL_VARIABLE];
    this.arrival = fd ? new TakeOver(Number(fd), supervision) : undefined;
  }

  get inheritance(): Inheritance | undefined {
    return this.arrival?.inheritance;
  }

  /** Tells the old agent, if there is one, why this one cannot start. */
  refuse(error: unknown): void {
    this.arrival?.refuse(error);
  }

  async takeOver(pool: WorkerPool, settle: (estate: Estate) => Promise<void>): Promise<void> {
    await this.arrival?.run(pool, settle);
  }

  handOver(agent: OldAgent): Promise<UpgradeReport> {
    // The new agent starts with a copy of the keys, so none may change meanwhile.
    return agent.publisher.hold(() => agent.pool.tcpct.hold(() => new HandOver(agent, this.supervision).run()));
  }
}
