import type { Connection } from "../connection/connection.js";
import type { Core } from "../core.js";
import { Event } from "../counters.js";
import { NEVER } from "../support/clock.js";
import { Alarm } from "../support/timer-wheel.js";

const SWEEP_INTERVAL_MS = 10_000;

/** What was only SACKed can go without harm, since its sender still has it (RFC 2018 section 8). False if there is more. */
export function dropDataBeyondGap({ receiver, core }: Connection): boolean {
  if (receiver.readable > 0) return false;
  core.count(Event.out_of_order_reclaimed);
  receiver.reassembly = undefined;
  receiver.dropQueue(core.budget);
  return true;
}

/** Keeps data behind gaps that nobody fills from making the budget tight for ever. */
export class GapSweeper {
  private readonly alarm = new Alarm(() => this.sweep());

  constructor(private readonly core: Core) {}

  start(): void {
    const { wheel, clock } = this.core;
    if (this.alarm.deadline === NEVER) wheel.set(this.alarm, clock.afterMillis(SWEEP_INTERVAL_MS));
  }

  stop(): void {
    this.core.wheel.set(this.alarm, NEVER);
  }

  private sweep(): void {
    const { core } = this;
    if (!core.budget.tight) return;
    core.forEachConnection((connection) => {
      if (!connection.receiver.reassembly?.holdsData) return;
      if (core.receiveShares.lagOf(connection) < SWEEP_INTERVAL_MS || !dropDataBeyondGap(connection)) this.start();
    });
  }
}
