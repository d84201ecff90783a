import { MessageChannel, type MessagePort } from "node:worker_threads";
import { type Memory, memoryOf } from "../wire/memory.js";
import type { PacketSink } from "./receive-queue.js";

const BATCH_BYTES = 128 * 1024;
const MOST_BYTES_WAITING = 8 * 1024 * 1024;
const LENGTH_BYTES = 4;

/** One worker's part of the mesh. */
export interface MeshEnd {
  readonly worker: number;
  /** To each other worker, by its number. */
  readonly ports: readonly (MessagePort | undefined)[];
  /** For each worker, the bytes posted to it and not yet read; shared by all. */
  readonly waiting: Int32Array;
}

export function createMesh(workers: number): MeshEnd[] {
  const waiting = new Int32Array(new SharedArrayBuffer(workers * 4));
  const ports = Array.from({ length: workers }, () => new Array<MessagePort | undefined>(workers).fill(undefined));
  for (let from = 0; from < workers; from++) {
    for (let to = from + 1; to < workers; to++)
      ({ port1: ports[from][to], port2: ports[to][from] } = new MessageChannel());
  }
  return ports.map((own, worker) => ({ worker, ports: own, waiting }));
}

/**
 * XDP can redirect a packet only to the socket of the queue that it came in on. When that is not the owner's, as
 * with an ICMP error or a changed RSS table, the packet is carried across here, one message for each batch.
 */
export class WorkerMesh {
  forwarded = 0;
  dropped = 0;
  private batch: Memory | undefined;
  private used = 0;
  private destination = 0;

  constructor(
    private readonly end: MeshEnd,
    private readonly sink: PacketSink,
  ) {
    for (const port of end.ports) port?.on("message", (packets: Uint8Array) => this.deliver(memoryOf(packets)));
  }

  forward(owner: number, memory: Memory, offset: number, length: number): void {
    if (owner !== this.destination || this.used + LENGTH_BYTES + length > BATCH_BYTES) this.flush();
    if (Atomics.load(this.end.waiting, owner) > MOST_BYTES_WAITING) {
      this.dropped++;
      return;
    }
    this.batch ??= memoryOf(new Uint8Array(BATCH_BYTES));
    this.batch.view.setUint32(this.used, length, true);
    this.batch.bytes.set(memory.bytes.subarray(offset, offset + length), this.used + LENGTH_BYTES);
    this.used += LENGTH_BYTES + length;
    this.destination = owner;
    this.forwarded++;
  }

  flush(): void {
    if (!this.batch || this.used === 0) return;
    const packets = this.batch.bytes.slice(0, this.used);
    Atomics.add(this.end.waiting, this.destination, this.used);
    this.end.ports[this.destination]?.postMessage(packets);
    this.used = 0;
  }

  close(): void {
    for (const port of this.end.ports) port?.removeAllListeners("message").close();
  }

  private deliver(packets: Memory): void {
    Atomics.sub(this.end.waiting, this.end.worker, packets.bytes.length);
    this.sink.beginBatch();
    for (let at = 0; at < packets.bytes.length; ) {
      const length = packets.view.getUint32(at, true);
      this.sink.onPacket(packets, at + LENGTH_BYTES, length);
      at += LENGTH_BYTES + length;
    }
    this.sink.endBatch();
  }
}
