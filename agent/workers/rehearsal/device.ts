import type { HookLayout } from "../../drivers/geometry.js";
import { bindQueue, type PacketSink, ReceiveQueue } from "../../drivers/receive-queue.js";
import { type FrameReceiver, NO_DEVICE, XDP_HEADROOM } from "../../linux/xsk.js";
import type { XskRing } from "../../linux/xsk-ring.js";
import type { Memory } from "../../wire/memory.js";

const FRAMES = 512;
export const DEVICE_MTU = 1500;
const NOWHERE: HookLayout = {
  deviceIndex: NO_DEVICE,
  deviceName: "no device",
  interfaceIndex: NO_DEVICE,
  firstSocket: 0,
  queues: 1,
  transmits: true,
  geometry: { delivery: "copy", frameBytes: 2048, receiveFrames: FRAMES, spareFrames: 0 },
};

/** Stands at the kernel's end of the rings of an AF_XDP socket that is bound to nothing. */
export class StandInDevice {
  readonly memory: Memory;
  private readonly rx: XskRing;
  private readonly tx: XskRing;
  private readonly fill: XskRing;
  private readonly completion: XskRing;

  private constructor(readonly queue: ReceiveQueue) {
    this.memory = queue.memory;
    [this.rx, this.tx, this.fill, this.completion] = queue.socket.mapRings();
  }

  static async open(sink: PacketSink): Promise<StandInDevice> {
    return new StandInDevice(new ReceiveQueue(await bindQueue(NOWHERE, 0, FRAMES), sink));
  }

  /** Where to write a packet for the engine, or -1. */
  reserve(): number {
    const { fill } = this;
    return fill.available() === 0 ? -1 : fill.words[fill.ahead(0)] + XDP_HEADROOM;
  }

  commit(offset: number, length: number): void {
    const { rx } = this;
    const word = rx.next();
    rx.words[word] = offset;
    rx.words[word + 2] = length;
    this.fill.next();
  }

  /** Has the engine read what was committed. */
  deliver(): void {
    if (this.rx.backlog() === 0) return;
    this.rx.publishProduced();
    this.queue.read();
  }

  /** Takes the frames that the engine has sent. */
  collect(receiver: FrameReceiver): void {
    const { tx, completion } = this;
    for (let left = tx.available(); left > 0; left--) {
      const word = tx.next();
      receiver.onFrame(tx.words[word], tx.words[word + 2]);
      completion.words[completion.next()] = tx.words[word];
    }
    tx.publishConsumed();
    completion.publishProduced();
  }
}
