import { type Dialled, type DialRequest, dial } from "../drivers/raw-socket-driver.js";
import type { ClientStream, CloseReason, HandshakeReport, StreamHandler } from "../tcp/stream/stream.js";
import { Socket } from "./socket.js";

/** A connection that we opened. */
export class ClientSocket extends Socket {
  readonly #stream: ClientStream;

  constructor({ stream, setReferenced, finished }: Dialled, allowHalfOpen: boolean) {
    super(stream, { allowHalfOpen, throwsUnheardErrors: true, setReferenced, socketClosed: finished });
    this.#stream = stream;
  }

  /** What the SYN carried, and what came back. */
  get handshake(): HandshakeReport {
    return this.#stream.handshake();
  }
}

export interface OpenRequest extends DialRequest {
  readonly data?: string | Uint8Array;
  readonly allowHalfOpen: boolean;
  readonly signal?: AbortSignal;
}

export interface Opening {
  readonly socket: ClientSocket;
  /** Why the handshake did not end; the socket is destroyed then. */
  readonly failure?: CloseReason;
}

/** Holds the engine's calls back until the program that awaits the socket has had its turn to add listeners. */
class Gate implements StreamHandler {
  private handler: StreamHandler | undefined;
  private closeReason: CloseReason | undefined;

  constructor(private readonly settle: (failure?: CloseReason) => void) {}

  onEstablished(): void {
    this.settle();
  }

  onReadable(): void {
    this.handler?.onReadable();
  }

  onWritable(): void {
    this.handler?.onWritable();
  }

  onClose(reason: CloseReason): void {
    this.closeReason = reason;
    this.settle(reason === "closed" ? undefined : reason);
    this.handler?.onClose(reason);
  }

  open(handler: StreamHandler): void {
    const missed = this.closeReason;
    this.handler = handler;
    handler.onReadable();
    handler.onWritable();
    if (missed) handler.onClose(missed);
  }
}

/** Resolves when the handshake has ended or failed. It rejects only if this host cannot even try. */
export async function openSocket({ data, allowHalfOpen, signal, ...request }: OpenRequest): Promise<Opening> {
  let settle: (failure?: CloseReason) => void;
  const settled = new Promise<CloseReason | undefined>((resolve) => {
    settle = resolve;
  });
  const gate = new Gate((failure) => settle(failure));
  const socket = new ClientSocket(dial(request, gate), allowHalfOpen);
  const giveUp = (): void => settle("aborted");
  if (data !== undefined) socket.write(data);
  signal?.addEventListener("abort", giveUp);
  const failure = await settled;
  signal?.removeEventListener("abort", giveUp);
  if (failure) socket.resetAndDestroy();
  else setImmediate(() => gate.open(new Socket.Handler(socket)));
  return { socket, failure };
}
