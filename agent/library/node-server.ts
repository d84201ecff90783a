import type { Http2Session } from "node:http2";
import type { Server as NetServer } from "node:net";
import type { TLSSocket } from "node:tls";
import type { Socket } from "./socket.js";
import { socketUnder } from "./wrappers.js";

/** What Fast Open adds to a TLS socket, and the addresses, which it would forget when it closes. */
const PASSED_THROUGH = [
  "localAddress",
  "localFamily",
  "localPort",
  "remoteAddress",
  "remoteFamily",
  "remotePort",
  "fastOpened",
  "tcpct",
] as const satisfies readonly (keyof Socket)[];

export interface Closable {
  close(): Promise<void>;
}

function passThrough(secure: TLSSocket): void {
  const socket = socketUnder(secure);
  if (!socket) return;
  for (const name of PASSED_THROUGH) Object.defineProperty(secure, name, { value: socket[name], configurable: true });
}

const nodeServers = new WeakMap<NetServer, NodeServer>();

/** A node:net, node:http, node:http2 or node:tls server, given sockets that it did not accept itself. */
export class NodeServer {
  /** Our servers that are open for it. */
  private readonly feeders = new Set<Closable>();
  private readonly sessions = new WeakMap<Socket, Http2Session>();
  private announced = false;

  static of(server: NetServer): NodeServer {
    const known = nodeServers.get(server) ?? new NodeServer(server);
    nodeServers.set(server, known);
    return known;
  }

  private constructor(private readonly server: NetServer & { allowHalfOpen?: boolean; closeIdleConnections?(): void }) {
    server.prependListener("secureConnection", passThrough);
    server.prependListener("session", (session: Http2Session) => {
      const socket = socketUnder(session.socket);
      if (socket) this.sessions.set(socket, session);
    });
    const ownClose = server.close;
    server.close = (callback) => {
      if (this.feeders.size === 0) return ownClose.call(server, callback);
      void this.closeAll((done) => ownClose.call(server, done)).then(() => callback?.(), callback);
      return server;
    };
  }

  get allowHalfOpen(): boolean | undefined {
    return this.server.allowHalfOpen;
  }

  readonly take = (socket: Socket): void => void this.server.emit("connection", socket);

  begin(feeder: Closable): void {
    this.feeders.add(feeder);
    // node:http enforces headersTimeout and requestTimeout only from this event on.
    if (!this.announced && !this.server.listening) this.server.emit("listening");
    this.announced = true;
  }

  /** A keep-alive connection between two requests has nothing to finish, and an HTTP/2 client is sent GOAWAY. */
  windDown(sockets: Iterable<Socket>): void {
    this.server.closeIdleConnections?.();
    for (const socket of sockets) this.sessions.get(socket)?.close();
  }

  end(feeder: Closable): void {
    this.feeders.delete(feeder);
  }

  private async closeAll(ownClose: (done: () => void) => void): Promise<void> {
    const closeOwn = (): Promise<void> => new Promise((resolve) => ownClose(resolve));
    this.announced = false;
    const ours = Promise.all([...this.feeders].map((feeder) => feeder.close()));
    // A port of its own stops accepting at once. Without one it would emit "close" at once, so it goes last.
    await (this.server.listening ? Promise.all([ours, closeOwn()]) : ours.then(closeOwn));
  }
}
