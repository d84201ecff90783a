import type { AddressInfo, SocketReadyState } from "node:net";
import { Duplex } from "node:stream";
import type { CloseReason, Stream, StreamHandler, StreamInfo } from "../tcp/stream/stream.js";
import { rethrowLater, socketError } from "./socket-error.js";

type Callback = (error?: Error | null) => void;

/** What keeps a socket's process alive, and hears of its end. */
export interface SocketOwner {
  readonly allowHalfOpen: boolean;
  /** If not, an error that has no listener only closes the socket: no client may be able to end a server's process. */
  readonly throwsUnheardErrors: boolean;
  setReferenced(referenced: boolean): void;
  socketClosed(socket: Socket): void;
}

/** A write that the engine has no room for yet. */
interface BlockedWrite {
  readonly bytes: Uint8Array;
  offset: number;
  readonly callback: Callback;
}

const MAX_READ_BYTES = 64 * 1024;
const DEFAULT_KEEP_ALIVE_MS = 7_200_000;
/** No encoding makes more bytes of one UTF-16 code unit. */
const MAX_BYTES_PER_CHARACTER = 3;
const encoded = Buffer.allocUnsafeSlow(48 * 1024);
/** "close" is emitted by hand, because net.Socket's has an argument. */
const DUPLEX_OPTIONS = { decodeStrings: false, emitClose: false };

/** A connection of the engine, which can stand wherever a net.Socket is wanted. */
export class Socket extends Duplex {
  bytesRead = 0;
  bytesWritten = 0;
  timeout: number | undefined;
  declare readonly autoSelectFamilyAttemptedAddresses: string[];
  #stream: Stream;
  #owner: SocketOwner;
  #timer: NodeJS.Timeout | undefined;
  #blocked: BlockedWrite | undefined;
  #wantsData = true;
  #pushedEnd = false;
  /** In good order. TCPCT's accelerated open and close get here without waiting for both sides to end. */
  #closed = false;
  /** The connection has failed, and the error waits until what arrived before it has been read. */
  #failure: CloseReason | undefined;

  /** The engine's side of a socket. */
  static readonly Handler: new (socket: Socket) => StreamHandler = class {
    constructor(private readonly socket: Socket) {}

    onEstablished(): void {
      try {
        this.socket.emit("established");
      } catch (error) {
        rethrowLater(error);
      }
    }

    onReadable(): void {
      try {
        this.socket.#pull();
      } catch (error) {
        rethrowLater(error);
      }
    }

    onWritable(): void {
      try {
        this.socket.#resumeWrite();
      } catch (error) {
        rethrowLater(error);
      }
    }

    onClose(reason: CloseReason): void {
      if (reason !== "closed") {
        this.socket.#failOnceRead(reason);
        return;
      }
      this.socket.#closed = true;
      this.onReadable();
      this.onWritable();
    }
  };

  constructor(stream: Stream, owner: SocketOwner) {
    super(DUPLEX_OPTIONS);
    this.allowHalfOpen = owner.allowHalfOpen;
    this.#stream = stream;
    this.#owner = owner;
    // With a read under way, the first bytes reach a "data" listener without being queued.
    this.read(0);
  }

  /** The SYN's data was accepted. Until `established`, it may be a replay or come from a forged address. */
  get fastOpened(): boolean {
    return this.#stream.fastOpened;
  }

  /** The connection uses TCP Cookie Transactions. */
  get tcpct(): boolean {
    return this.#stream.tcpct;
  }

  /** The handshake has ended. The event "established" tells when this turns true. */
  get established(): boolean {
    return this.#stream.established;
  }

  get localAddress(): string {
    return this.#stream.localAddress;
  }

  get localPort(): number {
    return this.#stream.localPort;
  }

  get localFamily(): "IPv4" | "IPv6" {
    return this.remoteFamily;
  }

  get remoteAddress(): string {
    return this.#stream.remoteAddress;
  }

  get remotePort(): number {
    return this.#stream.remotePort;
  }

  get remoteFamily(): "IPv4" | "IPv6" {
    return this.#stream.family === 4 ? "IPv4" : "IPv6";
  }

  /** Always false: a program never holds a socket that it cannot use yet. */
  get connecting(): boolean {
    return false;
  }

  get pending(): boolean {
    return false;
  }

  get bufferSize(): number {
    return this.writableLength;
  }

  /** Throws, as net.Socket's does on a socket that is connected. */
  connect(..._target: unknown[]): this {
    throw Object.assign(new Error("connect EISCONN"), { code: "EISCONN", syscall: "connect" });
  }

  get readyState(): SocketReadyState {
    if (this.readable) return this.writable ? "open" : "readOnly";
    return this.writable ? "writeOnly" : "closed";
  }

  address(): AddressInfo {
    return { address: this.localAddress, family: this.localFamily, port: this.localPort };
  }

  /** The connection's state and counters, as `tfoctl conns` shows them. */
  info(): StreamInfo {
    return this.#stream.info();
  }

  /** Resolves when the handshake has ended, and rejects if the connection ends first. */
  waitForHandshake(): Promise<void> {
    return new Promise((resolve, reject) => {
      const onClose = (): void => reject(this.errored ?? socketError("aborted", "read"));
      if (this.established) resolve();
      else if (this.destroyed) onClose();
      else this.once("established", resolve).once("error", reject).once("close", onClose);
    });
  }

  /** Emits "timeout" after this long without traffic, and closes nothing. 0 turns it off. */
  setTimeout(milliseconds: number, onTimeout?: () => void): this {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.timeout = milliseconds;
    if (milliseconds === 0 || this.destroyed) return onTimeout ? this.off("timeout", onTimeout) : this;
    this.#timer = setTimeout(emitTimeout, milliseconds, this).unref();
    return onTimeout ? this.once("timeout", onTimeout) : this;
  }

  /** Nagle's algorithm is off unless this turns it on. */
  setNoDelay(noDelay = true): this {
    this.#stream.setNoDelay(noDelay);
    return this;
  }

  setKeepAlive(enable = false, initialDelayMs = 0): this {
    this.#stream.setKeepAlive(enable ? initialDelayMs || DEFAULT_KEEP_ALIVE_MS : 0);
    return this;
  }

  ref(): this {
    this.#owner.setReferenced(true);
    return this;
  }

  unref(): this {
    this.#owner.setReferenced(false);
    return this;
  }

  /** Ends the socket, and destroys it once the engine has taken everything written. */
  destroySoon(): void {
    if (this.writable) this.end();
    if (this.writableFinished) this.destroy();
    else this.once("finish", this.destroy);
  }

  resetAndDestroy(): this {
    this.#stream.abort();
    return this.destroy();
  }

  override read(size?: number): ReturnType<Duplex["read"]> {
    const chunk = super.read(size);
    const failure = this.#failure;
    // A reader that wants more than is left would wait for ever.
    if (failure && (this.readableLength === 0 || (size && chunk === null))) process.nextTick(() => this.#fail(failure));
    return chunk;
  }

  override _read(): void {
    if (this.#wantsData) return;
    this.#wantsData = true;
    this.#pull();
  }

  override _write(chunk: Uint8Array | string, encoding: BufferEncoding, callback: Callback): void {
    if (typeof chunk !== "string") this.#send(chunk, chunk.length, callback);
    else if (chunk.length * MAX_BYTES_PER_CHARACTER > encoded.length) {
      this._write(Buffer.from(chunk, encoding), encoding, callback);
    } else this.#send(encoded, encoded.write(chunk, encoding), callback);
  }

  override _final(callback: Callback): void {
    this.#stream.end();
    callback();
  }

  override _destroy(error: Error | null, callback: Callback): void {
    const blocked = this.#blocked;
    this.#blocked = undefined;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    // A FIN after half a write would pass a cut message off as a whole one.
    // Nor may one tell the peer that bytes were taken which nobody read (RFC 9293 section 3.6.1).
    if (blocked || this.#stream.readable > 0) this.#stream.abort();
    else this.#stream.release();
    callback(error);
    if (blocked) process.nextTick(blocked.callback, error ?? socketError("aborted", "write"));
    process.nextTick(emitClose, this, this.#owner, error !== null);
  }

  #pull(): void {
    const stream = this.#stream;
    while (this.#wantsData && stream.readable > 0 && !this.destroyed) {
      // What a slow reader has not asked for stays in the engine, which then knows that it is unread.
      const wanted = this.readableFlowing ? MAX_READ_BYTES : this.readableHighWaterMark;
      const chunk = Buffer.allocUnsafe(Math.min(stream.readable, wanted));
      this.bytesRead += stream.read(chunk, 0, chunk.length);
      this.#timer?.refresh();
      // A listener may ask for more before `push` returns.
      this.#wantsData = false;
      if (this.push(chunk)) this.#wantsData = true;
    }
    if (!(stream.ended || this.#closed) || this.#pushedEnd || this.destroyed) return;
    this.#pushedEnd = true;
    this.push(null);
    // "end" is due even if nobody reads.
    this.read(0);
  }

  #send(bytes: Uint8Array, length: number, callback: Callback): void {
    const taken = this.#stream.write(bytes, 0, length);
    this.bytesWritten += length;
    this.#timer?.refresh();
    if (taken === length) callback();
    else {
      const rest = bytes.subarray(taken, length);
      this.#blocked = { bytes: bytes === encoded ? Buffer.from(rest) : rest, offset: 0, callback };
      if (this.#closed || this.#failure) this.#fail(this.#failure ?? "closed");
    }
  }

  #resumeWrite(): void {
    const blocked = this.#blocked;
    if (!blocked) return;
    blocked.offset += this.#stream.write(blocked.bytes, blocked.offset, blocked.bytes.length - blocked.offset);
    this.#timer?.refresh();
    if (blocked.offset === blocked.bytes.length) {
      this.#blocked = undefined;
      blocked.callback();
    } else if (this.#closed) this.#fail("closed");
  }

  #failOnceRead(reason: CloseReason): void {
    if (this.readableLength === 0 || this.#blocked || reason === "aborted") {
      this.#fail(reason);
      return;
    }
    this.#failure = reason;
    // A socket that nobody reads must still close. One with a full buffer waits, as in node:net.
    setImmediate(() => {
      if (this.readableFlowing === null && this.#wantsData) this.#fail(reason);
    });
  }

  #fail(reason: CloseReason): void {
    if (this.destroyed) return;
    if (!this.#owner.throwsUnheardErrors) this.on("error", ignore);
    this.destroy(socketError(reason, reason === "closed" ? "write" : "read"));
  }
}

function ignore(): void {}

function emitTimeout(socket: Socket): void {
  socket.emit("timeout");
}

function emitClose(socket: Socket, owner: SocketOwner, hadError: boolean): void {
  owner.socketClosed(socket);
  socket.emit("close", hadError);
}
