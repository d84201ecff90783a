import { setTimeout as delay } from "node:timers/promises";
import { TfoctlError } from "../base/error.js";
import { hasErrorCode, SystemError, type Watch, watchReadable } from "../linux/libc.js";
import { type FrameReceiver, Xsk } from "../linux/xsk.js";
import { type Memory, memoryOf } from "../wire/memory.js";
import type { HookLayout } from "./geometry.js";

/** Long enough to spread a turn's system calls thin, and short enough that the first answer does not wait. */
export const BATCH = 256;
const BUSY_RETRIES = 100;
const BUSY_RETRY_MS = 20;

export interface PacketSink {
  beginBatch(): void;
  /** A Verdict and then a whole frame, valid only during the call, and not to be written to. */
  onPacket(memory: Memory, offset: number, length: number): void;
  endBatch(): void;
}

function bindRefusal(error: SystemError, { deviceName, geometry }: HookLayout, queue: number): TfoctlError {
  let remedy = "Check that the kernel has CONFIG_XDP_SOCKETS, and run `tfoctl doctor`.";
  if (geometry.delivery === "zero-copy") remedy = "Set zero_copy = false.";
  if (error.code === "EBUSY") remedy = "Another AF_XDP program holds that queue: stop it.";
  if (error.code === "ENOBUFS" || error.code === "ENOMEM") remedy = "Free some memory, or grant CAP_IPC_LOCK.";
  const problem = `No AF_XDP socket could be bound to queue ${queue} of ${deviceName} (${error.message}).`;
  return new TfoctlError("TFOCTL_BIND_FAILED", problem, remedy, { cause: error });
}

export async function bindQueue(hook: HookLayout, queue: number, transmitFrames: number): Promise<Xsk> {
  const { delivery, ...frames } = hook.geometry;
  const forceCopy = delivery !== "zero-copy";
  for (let attempt = 0; ; attempt++) {
    try {
      return new Xsk({ ...frames, interfaceIndex: hook.deviceIndex, queue, transmitFrames, forceCopy });
    } catch (error) {
      // The kernel lets go of a dead process's queue a moment after the process has gone.
      if (hasErrorCode(error, "EBUSY") && attempt < BUSY_RETRIES) await delay(BUSY_RETRY_MS);
      else throw error instanceof SystemError ? bindRefusal(error, hook, queue) : error;
    }
  }
}

/** Reads one queue's socket when it is ready. */
export class ReceiveQueue implements FrameReceiver {
  readonly memory: Memory;
  private readonly watch: Watch;

  constructor(
    readonly socket: Xsk,
    private readonly sink: PacketSink,
  ) {
    this.memory = memoryOf(socket.bytes);
    this.watch = watchReadable(socket.fd, () => this.read());
  }

  onFrame(offset: number, length: number): void {
    this.sink.onPacket(this.memory, offset, length);
  }

  read(): void {
    this.sink.beginBatch();
    if (this.socket.receive(this, BATCH) === 0) this.socket.takeError();
    this.sink.endBatch();
  }

  readAll(onPacket: PacketSink["onPacket"]): void {
    this.socket.receive(
      { onFrame: (offset, length) => onPacket(this.memory, offset, length) },
      Number.MAX_SAFE_INTEGER,
    );
  }

  close(): void {
    this.watch.close();
    this.socket.close();
  }
}
