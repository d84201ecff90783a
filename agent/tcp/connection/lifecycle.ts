import type { Core } from "../core.js";
import { Event } from "../counters.js";
import type { CloseReason } from "../stream/stream.js";
import { NEVER } from "../support/clock.js";
import {
  type Connection,
  HAD_BARE_SYN,
  HOLDS_CONNECTION_GAUGE,
  LOST_DATA,
  ON_ACCEPT,
  ON_CLOSE,
  OWES_RESET,
  WANTS_ROOM,
  WAS_ESTABLISHED,
} from "./connection.js";
import { CLOSED, SYN_SENT } from "./state.js";

// How a connection ends, and gives back everything that it holds.

export function close(connection: Connection, reason: CloseReason): void {
  if (connection.state === CLOSED) return;
  const { core, receiver } = connection;
  connection.state = CLOSED;
  connection.closeReason = reason;
  if (reason !== "closed") receiver.acksOwed = 0;
  receiver.reassembly = undefined;
  connection.handshake?.release(connection);
  connection.handshake = undefined;
  if (connection.has(HOLDS_CONNECTION_GAUGE)) connection.listener?.connections.add(-1);
  connection.sender.dropQueue(core.budget);
  dropScoreboard(connection);
  core.wheel.set(connection.deadlines, NEVER);
  core.closing.remove(connection);
  core.starved.remove(connection);
  if (connection.has(HOLDS_CONNECTION_GAUGE)) core.arbiter.noteChange();
  if (reason === "timed_out") connection.trial?.onPathFailed(connection);
  const inTimeWait = !core.withdraw(connection);
  rememberHandshake(connection, inTimeWait);

  if (owesUnread(connection)) awaitReader(connection);
  else if (connection.handler === undefined) detach(connection);
  else connection.notify(ON_CLOSE);
}

/** What was acknowledged is still delivered, unless it is the engine itself that gives the connection up. */
function owesUnread(connection: Connection): boolean {
  const { receiver, closeReason, handler, events } = connection;
  if (receiver.readable === 0 || closeReason === "aborted") return false;
  if (!connection.has(WAS_ESTABLISHED)) return closeReason === "closed" && handler !== undefined;
  return handler !== undefined || (events & ON_ACCEPT) !== 0;
}

function awaitReader(connection: Connection): void {
  connection.core.flowless.add(connection);
  restartUnreadTimeout(connection);
  if (connection.has(WANTS_ROOM) && !connection.sender.finished) failWrite(connection);
}

/** The application does not know yet that the stream was cut, and so must not hold on to it for ever. */
export function restartUnreadTimeout({ core, deadlines, closeReason }: Connection): void {
  if (closeReason !== "closed") core.wheel.set(deadlines, core.clock.afterMillis(deadlines.userTimeoutMs));
}

/** A writer hears of the cut at once, as from write(2): it may be waiting for that write before it reads again. */
export function failWrite(connection: Connection): void {
  if (connection.closeReason === "closed" || !connection.core.flowless.has(connection)) return;
  connection.notify(ON_CLOSE);
  connection.core.wake();
}

/** Ends a connection so that another can have what it held. */
export function evict(connection: Connection, event: Event): void {
  connection.core.count(event);
  if (connection.state === CLOSED) giveUpUnread(connection);
  else abort(connection, "aborted");
  discardUnread(connection);
  connection.core.wake();
}

/**
 * An ordinary handshake may stand in for a SYN with data that fell back, or that a bare SYN overtook. If that SYN comes
 * after the close, it must not deliver its data again (RFC 7413 section 2.1). One that was overtaken is merely late, so
 * TIME-WAIT is guard enough against it.
 */
function rememberHandshake(connection: Connection, inTimeWait: boolean): void {
  const { core, endpoints, receiver, listener } = connection;
  if (!listener?.settings.fastOpen || !connection.has(WAS_ESTABLISHED) || connection.opened === "fast_open") return;
  if (!(inTimeWait && connection.has(HAD_BARE_SYN)))
    core.replayMemory.note(endpoints, receiver.initial, core.clock.seconds);
}

/** Closes, and tells the peer with a reset (RFC 9293 section 3.10.5). */
export function abort(connection: Connection, reason: CloseReason): void {
  if (connection.state === CLOSED) return;
  if (connection.state !== SYN_SENT && connection.handshake?.transaction === undefined) {
    connection.flags |= OWES_RESET;
    connection.schedule();
  }
  close(connection, reason);
}

/**
 * Both FINs are acknowledged. TIME-WAIT falls to whoever closed first, but under TCPCT always to the Initiator
 * (RFC 6013 section 5).
 */
export function finish(connection: Connection, closedFirst: boolean): void {
  if (connection.has(LOST_DATA)) {
    abort(connection, "aborted");
    return;
  }
  if (connection.tcpct?.initiator ?? closedFirst) connection.core.timeWait.enter(connection);
  close(connection, "closed");
}

/** Nobody will hear of this connection again, so what is unread goes. */
export function detach(connection: Connection): void {
  const { core } = connection;
  connection.handler = undefined;
  discardUnread(connection);
  if (core.flowless.size > 0 && core.flowless.delete(connection)) core.wheel.set(connection.deadlines, NEVER);
}

export function discardUnread(connection: Connection): void {
  const { receiver } = connection;
  // A stream that was cut short must not look as if it had ended.
  if (receiver.readable > 0) receiver.finished = false;
  receiver.readable = 0;
  receiver.dropQueue(connection.core.budget);
}

export function dropScoreboard(connection: Connection): void {
  const { sender } = connection;
  if (sender.scoreboard !== undefined) connection.core.scoreboards.give(sender.scoreboard);
  sender.scoreboard = undefined;
}

/** An exception ends the connection that raised it, and nothing else. */
export function fail(connection: Connection, error: unknown): void {
  const { core, endpoints } = connection;
  core.count(Event.fault);
  const fields = { local: endpoints.local, remote: endpoints.remote, error: describe(error) };
  core.host.warn(fields, "A connection was reset after a fault");
  abort(connection, "aborted");
  if (core.flowless.has(connection)) giveUpUnread(connection);
}

/** Ends the wait for a handler to read the last bytes of a closed connection. */
export function giveUpUnread(connection: Connection): void {
  if (connection.closeReason === "closed") connection.closeReason = "aborted";
  discardUnread(connection);
  connection.notify(ON_CLOSE);
}

export function describe(error: unknown): string {
  return error instanceof Error ? (error.stack ?? error.message) : String(error);
}

/** Whether the table can take one more flow, at the cost of the oldest TIME-WAIT if need be. */
export function makeRoomForFlow(core: Core): boolean {
  // While the link takes no frames, closed connections would pile up behind their last segment.
  if (core.sendable.length > 2 * core.limits.flows) core.sendable.retain((waiting) => waiting.state !== CLOSED);
  return core.flows.size < core.limits.flows || core.timeWait.evictOldest();
}
