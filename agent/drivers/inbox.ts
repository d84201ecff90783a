import { Verdict } from "../abi/verdict.js";
import { createRingBuffer, RingBufferReader } from "../linux/bpf-ring.js";
import type { BpfMap } from "../linux/libbpf-map.js";
import { type Watch, watchReadable } from "../linux/libc.js";
import { type Memory, memoryOf } from "../wire/memory.js";
import { BATCH, type PacketSink } from "./receive-queue.js";

/** As much as an AF_XDP socket's receive frames. */
export const INBOX_BYTES = 8 << 20;
const LENGTH_BYTES = 4;

/** The frames that XDP copies to this worker because AF_XDP cannot carry them; see bpf/inbox.h. */
export class Inbox {
  readonly map: BpfMap;
  private readonly watch: Watch;
  /** Mapped at the first frame, which on most NICs never comes. */
  private mapped: { readonly reader: RingBufferReader; readonly memory: Memory } | undefined;

  constructor(
    private readonly sink: PacketSink,
    private readonly bytes: number,
  ) {
    this.map = createRingBuffer("tfoctl_inbox", bytes);
    this.watch = watchReadable(this.map.fd, () => this.onReadable());
  }

  readAll(onPacket: PacketSink["onPacket"]): void {
    this.read({ onPacket }, Number.MAX_SAFE_INTEGER);
  }

  close(): void {
    this.watch.close();
    this.mapped?.reader.close();
    this.map.close();
  }

  private onReadable(): void {
    this.sink.beginBatch();
    this.read(this.sink, BATCH);
    this.sink.endBatch();
  }

  private read(sink: Pick<PacketSink, "onPacket">, limit: number): void {
    if (!this.mapped) {
      const reader = new RingBufferReader(this.map, this.bytes);
      this.mapped = { reader, memory: memoryOf(reader.bytes) };
    }
    const { reader, memory } = this.mapped;
    reader.read((record) => {
      sink.onPacket(memory, record + LENGTH_BYTES, Verdict.size + memory.view.getUint32(record, true));
    }, limit);
  }
}
