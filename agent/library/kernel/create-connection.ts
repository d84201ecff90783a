import net, { type NetConnectOpts, type TcpNetConnectOpts } from "node:net";
import { addAbortSignal } from "node:stream";
import { type KernelCalls, loadKernelCalls, whyNoKernelCalls } from "../platform.js";
import { Dialler } from "./dialler.js";
import { waitForFirstWrite } from "./first-write.js";
import { StandIn } from "./stand-in.js";
import { type Ends, handleOf, type TcpHandle } from "./tcp-handle.js";

type Callback = (error?: Error | null) => void;
type Chunk = { chunk: string | Uint8Array; encoding: BufferEncoding };

const bytesOf = ({ chunk, encoding }: Chunk): Uint8Array =>
  typeof chunk === "string" ? Buffer.from(chunk, encoding) : chunk;

/** Has node:net check the options, so that bad ones throw as they do there, and makes a handle of the kind it uses. */
function newHandle(options: TcpNetConnectOpts): TcpHandle {
  const trial = new net.Socket().connect({ ...options, lookup: () => {} });
  const Handle = handleOf(trial).constructor as new (socketType: 0) => TcpHandle;
  trial.destroy();
  return new Handle(0);
}

/** A net.Socket that opens in its own way. Once the handshake has ended, all that it does is net.Socket's. */
class FastOpenSocket extends net.Socket {
  declare connecting: boolean;
  /** Set until the handshake has ended. */
  #standIn: StandIn | undefined;
  readonly #givenUp = new AbortController();
  /** A stream has one write under way at most. Its callback must wait, or a `destroy` after it would lose the bytes. */
  #heldWrite: { readonly bytes: Uint8Array; readonly callback: Callback } | undefined;
  /** A shutdown during the handshake would abort it. */
  #heldEnd: Callback | undefined;
  #flight: Uint8Array | undefined;
  /** Written bytes that the handle has not counted. */
  #uncounted = 0;

  constructor({ signal, ...options }: TcpNetConnectOpts) {
    const handle = newHandle(options);
    super({ ...options, handle, manualStart: true } as net.SocketConstructorOpts);
    this.connecting = true;
    const standIn = new StandIn(handle);
    this.#standIn = standIn;
    // net.Socket's constructor would forget that an aborted signal has destroyed it, and we would connect.
    if (signal) addAbortSignal(signal, this);
    this.#open(options, standIn);
  }

  /** net.Socket's `bytesWritten` begins from this. */
  get _bytesDispatched(): number {
    return Reflect.get(net.Socket.prototype, "_bytesDispatched", this) + this.#uncounted;
  }

  override _write(chunk: string | Uint8Array, encoding: BufferEncoding, callback: Callback): void {
    if (this.#standIn) this.#hold(bytesOf({ chunk, encoding }), callback);
    else super._write(chunk, encoding, callback);
  }

  override _writev(chunks: Chunk[], callback: Callback): void {
    if (this.#standIn) this.#hold(Buffer.concat(chunks.map(bytesOf)), callback);
    else super._writev?.(chunks, callback);
  }

  override _final(callback: Callback): void {
    if (this.#standIn) this.#heldEnd = callback;
    else super._final(callback);
  }

  override _destroy(error: Error | null, callback: Callback): void {
    super._destroy(error, callback);
    if (!this.#standIn) return;
    this.#givenUp.abort();
    this.#standIn.close();
    this.#standIn = undefined;
    const closed = new Error("Socket closed before the connection was established");
    this.#heldWrite?.callback(error ?? Object.assign(closed, { code: "ERR_SOCKET_CLOSED_BEFORE_CONNECTION" }));
  }

  #hold(bytes: Uint8Array, callback: Callback): void {
    this.#heldWrite = { bytes, callback };
    this.#uncounted = bytes.length;
  }

  async #open(options: TcpNetConnectOpts, standIn: StandIn): Promise<void> {
    const { signal } = this.#givenUp;
    try {
      const kernel = await loadKernelCalls();
      const dialler = new Dialler(kernel, options, {
        signal,
        report: (event, ...details) => this.emit(event, ...details),
        firstFlight: (ends) => this.#firstFlight(kernel, standIn, ends),
      });
      Object.assign(this, { autoSelectFamilyAttemptedAddresses: dialler.attempts });
      const { fd, sent } = await dialler.dial();
      const ofHeldWrite = this.#flight === this.#heldWrite?.bytes ? sent : 0;
      try {
        signal.throwIfAborted();
        await standIn.giveWayTo(fd, sent - ofHeldWrite, signal);
      } catch (error) {
        kernel.close(fd);
        throw error;
      }
      // Outside the promise, so that a listener's exception is an uncaught one, as in node:net.
      process.nextTick(() => this.#opened(ofHeldWrite));
    } catch (error) {
      if (!signal.aborted) this.destroy(error as Error);
    }
  }

  async #firstFlight(kernel: KernelCalls, standIn: StandIn, ends: Ends): Promise<Uint8Array> {
    standIn.ends = ends;
    if (this.#flight) return this.#flight;
    if (!this.#heldWrite && !this.#heldEnd) {
      // Most clients write only after "connect", so it has to come before the SYN.
      this.#givenUp.signal.throwIfAborted();
      standIn.open(kernel);
      process.nextTick(() => this.#announce());
      await waitForFirstWrite(() => this.#heldWrite !== undefined || standIn.collect().length > 0);
    }
    const native = standIn.collect();
    this.#flight = native.length > 0 ? native : (this.#heldWrite?.bytes ?? native);
    return this.#flight;
  }

  #announce(): void {
    if (!this.connecting) return;
    this.connecting = false;
    this.emit("connect");
    this.emit("ready");
    if (!this.isPaused()) this.read(0);
  }

  #opened(sent: number): void {
    if (!this.#standIn) return;
    const [write, end] = [this.#heldWrite, this.#heldEnd];
    this.#standIn.close();
    this.#standIn = this.#heldWrite = this.#heldEnd = this.#flight = undefined;
    this.#uncounted = sent;
    // The addresses that net.Socket has kept may be those of an attempt that failed.
    Object.assign(this, { _peername: null, _sockname: null });
    if (this.timeout) this.setTimeout(this.timeout);
    // While `connecting`, net.Socket keeps these for the "connect" that follows.
    if (write && sent < write.bytes.length)
      super._write(write.bytes.subarray(sent), "buffer" as BufferEncoding, write.callback);
    else write?.callback();
    if (end) super._final(end);
    this.#announce();
  }
}

/**
 * As `net.createConnection`, with the first write in the SYN once the kernel has a cookie for the server. That data may
 * arrive twice, and "connect" may then come before the server has answered. It needs no privilege, and gives plain TCP
 * where there is no Fast Open.
 */
export function createConnection(options: NetConnectOpts, onConnect?: () => void): net.Socket;
export function createConnection(port: number, host?: string, onConnect?: () => void): net.Socket;
export function createConnection(portOrPath: number | string, onConnect?: () => void): net.Socket;
export function createConnection(...args: unknown[]): net.Socket {
  const [first, host] = args;
  const given = typeof first === "object" ? first : { port: first, host: typeof host === "string" ? host : undefined };
  const options = { ...given } as TcpNetConnectOpts & { path?: string };
  const isPath = options.path || (typeof first === "string" && !(Number(first) >= 0));
  if (isPath || options.fd !== undefined || whyNoKernelCalls()) return Reflect.apply(net.createConnection, net, args);
  const socket = new FastOpenSocket(options);
  const onConnect = args.at(-1);
  if (typeof onConnect === "function") socket.once("connect", onConnect as () => void);
  return options.timeout ? socket.setTimeout(options.timeout) : socket;
}
