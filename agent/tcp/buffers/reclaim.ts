import { distance } from "../../wire/sequence.js";
import { Connection } from "../connection/connection.js";
import { abort } from "../connection/lifecycle.js";
import type { Core } from "../core.js";
import { Event } from "../counters.js";
import { NEVER } from "../support/clock.js";
import { Alarm } from "../support/timer-wheel.js";

const SWEEP_INTERVAL_MS = 1000;
/** A connection that has made no progress for this long gives its buffers up to those that need some. */
const RECLAIM_AFTER_MS = 10_000;

/** Takes buffers back from stalled connections. It runs only while the budget is short. */
export class Reclaimer {
  private readonly alarm = new Alarm(() => this.sweep());

  constructor(private readonly core: Core) {}

  start(): void {
    const { wheel, clock } = this.core;
    if (this.alarm.deadline === NEVER) wheel.set(this.alarm, clock.afterMillis(SWEEP_INTERVAL_MS));
  }

  stop(): void {
    this.core.budget.endRationing();
    this.core.wheel.set(this.alarm, NEVER);
  }

  private sweep(): void {
    const { budget, flows, starved } = this.core;
    const { tight } = budget;
    const writersWait = starved.size > 0;
    const stalledWriters: Connection[] = [];
    let youngGaps = false;
    for (const entry of flows) {
      if (!(entry instanceof Connection)) continue;
      if (writersWait && writerStalled(entry)) stalledWriters.push(entry);
      else if (tight && !dropStaleGap(entry)) youngGaps = true;
    }
    for (const connection of stalledWriters) {
      this.core.count(Event.buffer_reclaimed);
      abort(connection, "aborted");
    }
    if (!writersWait) budget.endRationing();
    if (writersWait || youngGaps) this.start();
  }
}

/** The user timeout restarts with every advance of SND.UNA, so what is left of it tells how long ago that was. */
function writerStalled({ sender, deadlines, handshake, core }: Connection): boolean {
  if (sender.queue === undefined || handshake !== undefined || deadlines.giveUp === NEVER) return false;
  return deadlines.userTimeoutMs - distance(core.clock.tick, deadlines.giveUp) >= RECLAIM_AFTER_MS;
}

/** The sender still has what was only SACKed (RFC 2018 section 8). False if a gap is too young to judge. */
function dropStaleGap({ receiver, core }: Connection): boolean {
  if (!receiver.reassembly?.holdsData || receiver.readable > 0) return true;
  if (distance(receiver.reassembly.advancedAt, core.clock.tick) < RECLAIM_AFTER_MS) return false;
  core.count(Event.out_of_order_reclaimed);
  receiver.reassembly = undefined;
  receiver.dropQueue(core.budget);
  return true;
}
