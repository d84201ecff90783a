import { feedStarved, roomToWrite } from "../buffers/back-pressure.js";
import {
  type Connection,
  ON_ACCEPT,
  ON_CLOSE,
  ON_ESTABLISHED,
  ON_READABLE,
  ON_WRITABLE,
  RELEASED,
  WANTS_ROOM,
} from "../connection/connection.js";
import { detach, fail } from "../connection/lifecycle.js";
import { CLOSED } from "../connection/state.js";
import type { Core } from "../core.js";
import { Event } from "../counters.js";
import { ConnectionStream } from "./connection-stream.js";

/** The only place from which the engine calls the application. */
export function dispatchEvents(core: Core): void {
  if (core.starved.size > 0) feedStarved(core);
  for (let connection = core.eventful.shift(); connection !== undefined; connection = core.eventful.shift()) {
    const { events } = connection;
    connection.events = 0;
    try {
      deliver(connection, events);
    } catch (error) {
      fail(connection, error);
      if (events & ON_CLOSE) connection.notify(ON_CLOSE);
    }
  }
}

/** Any call may abort the stream, which takes its handler away. */
function deliver(connection: Connection, events: number): void {
  const { receiver } = connection;
  if (events & ON_ACCEPT) accept(connection);
  if (events & ON_ESTABLISHED) connection.handler?.onEstablished();
  if (events & (ON_ACCEPT | ON_READABLE) && (receiver.readable > 0 || receiver.finished) && !connection.has(RELEASED)) {
    connection.handler?.onReadable();
  }
  if (events & ON_WRITABLE && hasAwaitedRoom(connection)) {
    connection.flags &= ~WANTS_ROOM;
    connection.handler?.onWritable();
  }
  if (events & ON_CLOSE) {
    const { handler } = connection;
    detach(connection);
    handler?.onClose(connection.closeReason);
  }
}

function accept(connection: Connection): void {
  if (connection.state === CLOSED || connection.listener === undefined) return;
  connection.core.count(Event.connection_accepted);
  const handler = connection.listener.settings.accept(new ConnectionStream(connection));
  const aborted = connection.state === CLOSED || connection.handshake?.transaction?.abandoned;
  if (!aborted) connection.handler = handler;
}

function hasAwaitedRoom(connection: Connection): boolean {
  if (!connection.has(WANTS_ROOM) || connection.state === CLOSED || connection.sender.finished) return false;
  return roomToWrite(connection) > 0;
}
