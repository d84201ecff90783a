import { roomToWrite } from "../buffers/back-pressure.js";
import {
  ABANDONED,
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
  if (core.starved.canBeFed) core.starved.feed();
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
    connection.handler = undefined;
    handler?.onClose(connection.closeReason);
    detach(connection);
  }
}

function accept(connection: Connection): void {
  const { core, listener, receiver } = connection;
  if (listener === undefined || (connection.state === CLOSED && receiver.readable === 0)) return;
  core.count(Event.connection_accepted);
  const handler = listener.settings.accept(new ConnectionStream(connection));
  if (connection.has(ABANDONED)) return;
  connection.handler = handler;
  if (connection.state === CLOSED && receiver.readable === 0) connection.notify(ON_CLOSE);
}

function hasAwaitedRoom(connection: Connection): boolean {
  if (!connection.has(WANTS_ROOM) || connection.state === CLOSED || connection.sender.finished) return false;
  return roomToWrite(connection) > 0;
}
