import { type Connection, ON_WRITABLE, WANTS_ROOM } from "../connection/connection.js";
import type { Core } from "../core.js";
import { Event } from "../counters.js";

/** What `write` would take now. Where that is nothing, the handler is told once there is room again. */
export function roomToWrite(connection: Connection): number {
  const { sender, core } = connection;
  const room = sender.room(core.budget);
  if (room > 0) return room;
  connection.flags |= WANTS_ROOM;
  // A full buffer is emptied by this connection's ACKs, but the budget by anybody's.
  if (sender.queued < sender.capacity(core.budget) && !core.starved.has(connection)) {
    core.count(Event.buffer_starved);
    core.starved.add(connection);
    core.budget.rationAmong(core.flows.size - core.timeWait.size);
    core.reclaimer.start();
  }
  return 0;
}

/** After an ACK. Waiting for a quarter of the buffer keeps the writes large. */
export function offerRoom(connection: Connection): void {
  const { sender, core } = connection;
  if (4 * sender.queued <= 3 * sender.capacity(core.budget)) connection.notify(ON_WRITABLE);
}

export function canFeedStarved(core: Core): boolean {
  return core.starved.size > 0 && core.budget.sending.freeChunks > 0;
}

/** Wakes writers in the order in which they began to wait, one for each free chunk. */
export function feedStarved(core: Core): void {
  let chunks = core.budget.sending.freeChunks;
  for (const connection of core.starved) {
    if (chunks-- <= 0) return;
    core.starved.delete(connection);
    connection.notify(ON_WRITABLE);
  }
}
