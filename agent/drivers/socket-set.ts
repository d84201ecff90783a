import { sumTallies, type Tally } from "../base/tally.js";
import type { BpfMap } from "../linux/libbpf-map.js";
import type { HookLayout } from "./geometry.js";
import { bindQueue, type PacketSink, ReceiveQueue } from "./receive-queue.js";

const TRANSMIT_FRAMES = 2048;

interface HookSockets {
  hook: HookLayout;
  /** The first also transmits. */
  readonly queues: ReceiveQueue[];
}

/** One worker's AF_XDP sockets. Worker N of W has queues N, N + W, N + 2W and so on, of every device. */
export class SocketSet {
  private readonly byDevice = new Map<number, HookSockets>();
  /** What the sockets of departed devices had counted. */
  private closedCounts: Tally = { noFrame: 0, receiveRingFull: 0, transmitRefused: 0 };

  constructor(
    private readonly worker: number,
    private readonly workers: number,
    private readonly map: BpfMap,
    private readonly sink: PacketSink,
  ) {}

  get all(): ReceiveQueue[] {
    return [...this.byDevice.values()].flatMap(({ queues }) => queues);
  }

  /** The sockets that may transmit now, by the index of their interface. */
  transmitters(): Map<number, ReceiveQueue[]> {
    const found = new Map<number, ReceiveQueue[]>();
    for (const { hook, queues } of this.byDevice.values()) {
      if (!hook.transmits || queues.length === 0) continue;
      found.set(hook.interfaceIndex, [...(found.get(hook.interfaceIndex) ?? []), queues[0]]);
    }
    return found;
  }

  /** Takes the new description of each device, and closes the sockets of those that are not in it. */
  update(hooks: readonly HookLayout[]): void {
    for (const [device, sockets] of this.byDevice) {
      if (hooks.some((hook) => hook.deviceIndex === device && hook.firstSocket === sockets.hook.firstSocket)) continue;
      this.closedCounts = this.countsWith(sockets.queues);
      for (const queue of sockets.queues) queue.close();
      this.byDevice.delete(device);
    }
    for (const hook of hooks) {
      this.byDevice.set(hook.deviceIndex, { hook, queues: this.byDevice.get(hook.deviceIndex)?.queues ?? [] });
    }
  }

  /** Binds this worker's share of each device's queues, where it has not yet. */
  async bind(): Promise<void> {
    const { worker, workers } = this;
    for (const { hook, queues } of this.byDevice.values()) {
      // Where frames come by the inbox, one socket is enough, and it only transmits.
      const receives = hook.geometry.delivery !== "inbox";
      const end = receives ? hook.queues : Math.min(hook.queues, workers);
      for (let queue = worker + queues.length * workers; queue < end; queue += workers) {
        const socket = await bindQueue(hook, queue, queue === worker ? TRANSMIT_FRAMES : 0);
        queues.push(new ReceiveQueue(socket, this.sink));
        if (receives) this.map.set(hook.firstSocket + queue, socket.fd);
      }
    }
  }

  copyingDevices(): number[] {
    return [...this.byDevice].flatMap(([device, { queues }]) =>
      queues.some(({ socket }) => !socket.zeroCopy) ? device : [],
    );
  }

  counts(): Tally {
    return this.countsWith(this.all);
  }

  private countsWith(queues: readonly ReceiveQueue[]): Tally {
    return sumTallies([this.closedCounts, ...queues.map(({ socket }) => ({ ...socket.statistics() }))]);
  }
}
