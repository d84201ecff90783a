import { setTimeout as delay } from "node:timers/promises";
import { TfoctlError } from "../base/error.js";
import { hasErrorCode, SystemError, type Watch, watchReadable } from "../linux/libc.js";
import { type FrameReceiver, Xsk } from "../linux/xsk.js";
import { type Memory, memoryOf } from "../wire/memory.js";
import type { Geometry } from "./geometry.js";

/** Long enough to spread a turn's system calls thin, and short enough that the first answer does not wait. */
const BATCH = 256;
/** A GSO packet of 64 KiB with its headers and the verdict. */
const LARGEST_PACKET = 66 * 1024;
const BUSY_RETRIES = 100;
const BUSY_RETRY_MS = 20;

export interface PacketSink {
  beginBatch(): void;
  /** A Verdict and then a whole frame, valid only during the call. */
  onPacket(memory: Memory, offset: number, length: number): void;
  endBatch(): void;
}

function bindRefusal(error: SystemError, geometry: Geometry, queue: number): TfoctlError {
  const name = geometry.interfaceName;
  let remedy = "Check that the kernel has CONFIG_XDP_SOCKETS, and run `tfoctl doctor`.";
  if (error.code === "EBUSY") remedy = "Another AF_XDP program holds that queue: stop it.";
  if (error.code === "ENOBUFS" || error.code === "ENOMEM") remedy = "Free some memory, or grant CAP_IPC_LOCK.";
  if (error.code === "EINVAL" && geometry.multiBuffer) {
    remedy = `Generic mode on a virtual link needs Linux 6.6 to take offloaded segments: set xdp_mode = "native".`;
  }
  const problem = `No AF_XDP socket could be bound to queue ${queue} of ${name} (${error.message}).`;
  return new TfoctlError("TFOCTL_BIND_FAILED", problem, remedy, { cause: error });
}

export async function bindQueue(geometry: Geometry, queue: number, transmitFrames: number): Promise<Xsk> {
  for (let attempt = 0; ; attempt++) {
    try {
      return new Xsk({ ...geometry, queue, transmitFrames });
    } catch (error) {
      // The kernel lets go of a dead process's queue a moment after the process has gone.
      if (hasErrorCode(error, "EBUSY") && attempt < BUSY_RETRIES) await delay(BUSY_RETRY_MS);
      else throw error instanceof SystemError ? bindRefusal(error, geometry, queue) : error;
    }
  }
}

/** Reads one queue's socket when it is ready, and joins packets that came in parts. */
export class ReceiveQueue implements FrameReceiver {
  readonly memory: Memory;
  oversized = 0;
  private readonly watch: Watch;
  private joined: Memory | undefined;
  private joinedLength = 0;

  constructor(
    readonly socket: Xsk,
    private readonly sink: PacketSink,
  ) {
    this.memory = memoryOf(socket.bytes);
    this.watch = watchReadable(socket.fd, () => this.onReadable());
  }

  onFrame(offset: number, length: number, continues: boolean): void {
    if (continues || this.joinedLength > 0) this.join(offset, length, continues);
    else this.sink.onPacket(this.memory, offset, length);
  }

  close(): void {
    this.watch.close();
    this.socket.close();
  }

  private onReadable(): void {
    this.sink.beginBatch();
    if (this.socket.receive(this, BATCH) === 0) this.socket.takeError();
    this.sink.endBatch();
  }

  private join(offset: number, length: number, continues: boolean): void {
    this.joined ??= memoryOf(new Uint8Array(LARGEST_PACKET));
    const end = this.joinedLength + length;
    if (end <= LARGEST_PACKET)
      this.joined.bytes.set(this.memory.bytes.subarray(offset, offset + length), this.joinedLength);
    this.joinedLength = continues ? end : 0;
    if (continues) return;
    if (end <= LARGEST_PACKET) this.sink.onPacket(this.joined, 0, end);
    else this.oversized++;
  }
}
