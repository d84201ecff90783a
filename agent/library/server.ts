import { EventEmitter } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { AgeList } from "../base/age-list.js";
import { TfoctlError } from "../base/error.js";
import { millisecondsOf } from "../control/setup.js";
import type { Acceptor, Stream, StreamHandler } from "../tcp/stream/stream.js";
import { type ConnectionHandler, type Handover, handoverTo } from "./handler.js";
import type { ServerOptions } from "./options.js";
import { explainForWorker, requireServable } from "./refusals.js";
import { serverConfigOf } from "./server-config.js";
import { Attachment, type Member } from "./shared-agent.js";
import { Socket, type SocketOwner } from "./socket.js";
import { rethrowLater } from "./socket-error.js";
import { answerMadeUpClient } from "./understudy.js";
import { equipWrappers } from "./wrappers.js";

const DRAIN_POLL_MS = 20;

export interface ServerEvents {
  connection: [socket: Socket];
  listening: [];
  close: [];
  /** Nothing can be served any more, as when the interface is deleted. "close" follows. */
  error: [error: Error];
}

class AcceptedSocket extends Socket {
  older: AcceptedSocket | undefined;
  newer: AcceptedSocket | undefined;
}

export class Server extends EventEmitter<ServerEvents> {
  readonly #member: Member;
  readonly #attachment: Attachment;
  readonly #owner: SocketOwner;
  readonly #handover: Handover | undefined;
  /** Not a Set: its discarded tables would carry every closed socket through to V8's old generation. */
  readonly #sockets = new AgeList<AcceptedSocket>();
  #listening = false;
  /** Set from `listen` until "close". */
  #opened: Promise<void> | undefined;
  #closing: Promise<void> | undefined;
  #outOfTime = new AbortController();

  constructor(options: ServerOptions, handler?: ConnectionHandler) {
    super();
    const config = serverConfigOf({ ...options }, this.#acceptor());
    this.#member = { ...config, log: options.log, onDetached: (cause) => this.#detached(cause) };
    this.#attachment = Attachment.of(config.config.interface);
    this.#handover = handler ? handoverTo(handler) : undefined;
    if (this.#handover) this.on("connection", this.#handover.take);
    this.#owner = {
      allowHalfOpen: options.allowHalfOpen ?? this.#handover?.allowHalfOpen ?? false,
      throwsUnheardErrors: false,
      // The server keeps the process alive until its last socket has closed.
      setReferenced: () => {},
      socketClosed: (socket) => this.#sockets.remove(socket as AcceptedSocket),
    };
  }

  get listening(): boolean {
    return this.#listening;
  }

  /** How many sockets are open. */
  get connections(): number {
    return this.#sockets.size;
  }

  /** Resolves once traffic is served. After a failure or a close it may be called again. */
  async listen(): Promise<this> {
    if (this.#opened) {
      throw new TfoctlError("TFOCTL_ALREADY_LISTENING", "This server is already open.", "Await close() first.");
    }
    requireServable(this.#member.config);
    equipWrappers();
    this.#handover?.begin?.(this);
    this.#outOfTime = new AbortController();
    this.#opened = this.#attachment.join(this.#member);
    try {
      await this.#opened;
    } catch (error) {
      this.#opened = undefined;
      this.#handover?.end?.(this);
      throw explainForWorker(error);
    }
    this.#listening = !this.#closing;
    this.emit("listening");
    return this;
  }

  /** Stops accepting, waits up to `drainTimeout` for the connections to finish, and resets what is left. */
  close(): Promise<void> {
    this.#closing ??= this.#drain().finally(() => {
      this.#closing = undefined;
      this.#closed();
    });
    return this.#closing;
  }

  /** As `close`, without the wait. It also ends the wait of a `close` under way. */
  destroy(): Promise<void> {
    this.#outOfTime.abort();
    return this.close();
  }

  /** The Prometheus text of `tfoctl metrics`, for every server on this interface. */
  async metrics(): Promise<string> {
    const { agent } = this.#attachment;
    if (agent) return agent.metrics();
    throw new TfoctlError("TFOCTL_NOT_LISTENING", "This server is not listening.", "Await listen() first.");
  }

  #acceptor(): Acceptor {
    const understudy = (): Acceptor => new Server({ listen: ":1" }, answerMadeUpClient).#acceptor();
    return Object.assign((stream: Stream) => this.#accept(stream), { understudy });
  }

  #accept(stream: Stream): StreamHandler {
    const socket = new AcceptedSocket(stream, this.#owner);
    this.#sockets.add(socket);
    try {
      this.emit("connection", socket);
    } catch (error) {
      socket.resetAndDestroy();
      rethrowLater(error);
    }
    return new Socket.Handler(socket);
  }

  async #drain(): Promise<void> {
    this.#listening = false;
    const { signal } = this.#outOfTime;
    const limit = millisecondsOf(this.#member.config.drain_timeout);
    const timer = setTimeout(() => this.#outOfTime.abort(), limit);
    const deadline = new Promise<void>((resolve) =>
      signal.aborted ? resolve() : signal.addEventListener("abort", () => resolve()),
    );
    try {
      await this.#attachment.stopAccepting(this.#member);
      while (this.#sockets.size > 0 && !signal.aborted) {
        this.#handover?.windDown?.(this.#openSockets());
        await sleep(DRAIN_POLL_MS);
      }
    } finally {
      this.#resetSockets();
      await this.#attachment.leave(this.#member, deadline).finally(() => clearTimeout(timer));
    }
  }

  *#openSockets(): Iterable<Socket> {
    for (let socket = this.#sockets.oldest; socket; socket = socket.newer) yield socket;
  }

  #resetSockets(): void {
    for (const socket of this.#openSockets()) socket.resetAndDestroy();
  }

  #detached(cause: Error | undefined): void {
    this.#listening = false;
    this.#resetSockets();
    if (cause) process.nextTick(() => this.emit("error", cause));
    if (!this.#closing) process.nextTick(() => this.#closed());
  }

  #closed(): void {
    if (!this.#opened) return;
    this.#opened = undefined;
    this.#handover?.end?.(this);
    this.emit("close");
  }
}

/** Makes a server on the engine. Bad options throw here; what the host refuses rejects `listen`. */
export function createServer(options: ServerOptions, handler?: ConnectionHandler): Server {
  return new Server(options, handler);
}
