import { setTimeout as sleep } from "node:timers/promises";
import type { KernelCalls } from "../platform.js";
import { addressMethods, type Ends, type TcpHandle } from "./tcp-handle.js";

/**
 * Takes the place of a connection under a handle until the handshake has ended. node:tls and node:http2 write to the
 * handle from C++, so the only way to hold their first bytes, and to offer them to more than one address, is to give
 * them a socket pair to write to. The real socket then takes the same descriptor, and no later byte is copied.
 */
export class StandIn {
  ends: Partial<Ends> = {};
  /** Our end of the pair, once there is one. */
  private tap: { readonly kernel: KernelCalls; readonly fd: number } | undefined;
  private written: Buffer = Buffer.alloc(0);
  private ended = false;
  /** TCP's options, which the pair would refuse. */
  private readonly postponed = new Map<string, () => void>();
  private readonly overrides: Partial<TcpHandle> = {
    ...addressMethods(() => this.ends),
    setNoDelay: (enable) => this.postpone("noDelay", () => this.handle.setNoDelay(enable)),
    setKeepAlive: (enable, seconds) => this.postpone("keepAlive", () => this.handle.setKeepAlive(enable, seconds)),
  };

  constructor(private readonly handle: TcpHandle) {
    Object.assign(handle, this.overrides);
  }

  /** Makes the handle writable. */
  open(kernel: KernelCalls): void {
    const [theirs, fd] = kernel.socketPair();
    this.tap = { kernel, fd };
    this.handle.open(theirs);
  }

  /** All that was written to the handle and not yet passed on. */
  collect(): Buffer {
    if (!this.tap) return this.written;
    const { bytes, ended } = this.tap.kernel.receiveAll(this.tap.fd);
    this.ended = ended;
    if (bytes.length > 0) this.written = Buffer.concat([this.written, bytes]);
    return this.written;
  }

  /** Puts the connection under the handle, which then owns `fd`. The kernel already has the first `sent` bytes. */
  async giveWayTo(fd: number, sent: number, signal: AbortSignal): Promise<void> {
    const { handle, tap } = this;
    this.written = this.written.subarray(sent);
    if (tap) {
      // libuv must not be watching the descriptor when it changes, either to write or to read.
      while (!this.flush(tap.kernel, fd)) await sleep(1, undefined, { signal });
      if (this.ended) tap.kernel.endWriting(fd);
      handle.readStop();
      tap.kernel.renumber(fd, handle.fd);
      if (handle.reading) handle.readStart();
    } else handle.open(fd);
    for (const name of Object.keys(this.overrides)) Reflect.deleteProperty(handle, name);
    for (const apply of this.postponed.values()) apply();
  }

  close(): void {
    this.tap?.kernel.close(this.tap.fd);
    this.tap = undefined;
  }

  private flush(kernel: KernelCalls, fd: number): boolean {
    if (this.collect().length > 0) this.written = this.written.subarray(kernel.sendSome(fd, this.written));
    return this.written.length === 0 && this.handle.writeQueueSize === 0;
  }

  private postpone(option: string, apply: () => void): number {
    this.postponed.set(option, apply);
    return 0;
  }
}
