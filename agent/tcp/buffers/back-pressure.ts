import { type Connection, ON_WRITABLE, WANTS_ROOM } from "../connection/connection.js";
import type { Core } from "../core.js";
import { Event } from "../counters.js";
import { NEVER } from "../support/clock.js";
import { Alarm } from "../support/timer-wheel.js";

/** Those who hold the memory may have become slow by then, and so have to give way. */
const RETRY_MS = 250;

function capacityOf(connection: Connection): number {
  const { sender, core } = connection;
  return sender.capacity(core.sendShares.allowance(connection), core.budget.tight);
}

/** What `write` would take now. Where that is nothing, the handler is told once there is room again. */
export function roomToWrite(connection: Connection): number {
  const { sender, core } = connection;
  const wanted = capacityOf(connection) - sender.queued;
  // A full buffer is emptied by this connection's ACKs, but the budget by anybody's.
  if (wanted > 0 && sender.affordable(core.budget) === 0 && !core.sendShares.makeRoom(connection, 1)) {
    core.starved.add(connection);
  } else {
    core.starved.remove(connection);
    if (wanted > 0) return Math.min(wanted, sender.affordable(core.budget));
  }
  connection.flags |= WANTS_ROOM;
  return 0;
}

/** After an ACK. Waiting for a quarter of the buffer keeps the writes large. */
export function offerRoom(connection: Connection): void {
  if (4 * connection.sender.queued <= 3 * capacityOf(connection)) connection.notify(ON_WRITABLE);
}

/** The writers that wait for the budget, in the order in which they began to. */
export class StarvedWriters {
  private readonly waiting = new Set<Connection>();
  private readonly alarm = new Alarm(() => this.retry());

  constructor(private readonly core: Core) {}

  get canBeFed(): boolean {
    return this.waiting.size > 0 && this.core.budget.sending.freeChunks > 0;
  }

  add(connection: Connection): void {
    if (this.waiting.has(connection)) return;
    this.core.count(Event.buffer_starved);
    this.waiting.add(connection);
    if (this.waiting.size === 1) this.setAlarm();
  }

  remove(connection: Connection): void {
    const { waiting } = this;
    if (waiting.size > 0 && waiting.delete(connection) && waiting.size === 0) this.core.wheel.set(this.alarm, NEVER);
  }

  /** Wakes one for each free chunk. */
  feed(): void {
    let chunks = this.core.budget.sending.freeChunks;
    for (const connection of this.waiting) {
      if (chunks-- <= 0) return;
      this.remove(connection);
      connection.notify(ON_WRITABLE);
    }
  }

  private retry(): void {
    for (const connection of this.waiting) connection.notify(ON_WRITABLE);
    this.setAlarm();
  }

  private setAlarm(): void {
    this.core.wheel.set(this.alarm, this.core.clock.afterMillis(RETRY_MS));
  }
}
