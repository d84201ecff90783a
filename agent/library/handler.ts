import { createServer as createHttpServer, type RequestListener } from "node:http";
import type { Server as NetServer } from "node:net";
import type { Duplex } from "node:stream";
import { UsageError } from "../control/usage-error.js";
import { type Closable, NodeServer } from "./node-server.js";
import type { Socket } from "./socket.js";

/** gRPC destroys what is left after this long. The server's own `drainTimeout` comes first. */
const GRPC_GRACE_MS = 2 ** 31 - 1;

/** Its type has no call signature, so that a function of the socket is still inferred as one. */
interface ExpressApplication {
  readonly listen: unknown;
  readonly use: unknown;
  readonly route: unknown;
}

interface KoaApplication {
  callback(): RequestListener;
}

/** What a gRPC server's `createConnectionInjector` returns. */
interface GrpcInjector {
  injectConnection(connection: Duplex): void;
  drain(graceTimeMs: number): void;
}

/** A function of the socket, any of Node's TCP servers, an Express or Koa application, or a gRPC connection injector. */
export type ConnectionHandler =
  ((socket: Socket) => void) | NetServer | ExpressApplication | KoaApplication | GrpcInjector;

/** How a server gives its sockets to one kind of handler. */
export interface Handover {
  readonly take: (socket: Socket) => void;
  readonly allowHalfOpen?: boolean;
  /** The server is about to listen. */
  begin?(server: Closable): void;
  /** Asks these connections to finish. It is called again and again until they have. */
  windDown?(sockets: Iterable<Socket>): void;
  /** The server has closed. */
  end?(server: Closable): void;
}

const hasMethods = (value: object, ...names: string[]): boolean =>
  names.every((name) => typeof Reflect.get(Object(value), name) === "function");

function toGrpc(injector: GrpcInjector): Handover {
  let draining = false;
  return {
    take: (socket) => injector.injectConnection(socket),
    begin: () => {
      draining = false;
    },
    windDown: () => {
      if (!draining) injector.drain(GRPC_GRACE_MS);
      draining = true;
    },
  };
}

export function handoverTo(handler: ConnectionHandler): Handover {
  if (typeof handler === "function") {
    const isExpress = hasMethods(handler, "handle", "use");
    return isExpress ? NodeServer.of(createHttpServer(handler as unknown as RequestListener)) : { take: handler };
  }
  if (hasMethods(handler, "callback", "use"))
    return NodeServer.of(createHttpServer((handler as KoaApplication).callback()));
  if (hasMethods(handler, "injectConnection", "drain")) return toGrpc(handler as GrpcInjector);
  if (hasMethods(handler, "emit", "prependListener")) return NodeServer.of(handler as NetServer);
  throw new UsageError(
    "TFOCTL_BAD_OPTIONS",
    "createServer cannot hand connections to this handler.",
    "Give a function, a Node server, an Express or Koa application, or a gRPC connection injector. With Fastify, await app.ready() and give app.server.",
  );
}
