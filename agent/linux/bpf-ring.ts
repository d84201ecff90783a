import { checkBpf, libbpf } from "./libbpf-calls.js";
import { BpfMap } from "./libbpf-map.js";
import { libc } from "./libc.js";
import { MemoryMap } from "./memory-map.js";

const BPF_MAP_TYPE_RINGBUF = 27;
const HEADER_BYTES = 8;
const BUSY = 1 << 31;
const DISCARDED = 1 << 30;

const pageBytes: () => number = libc.func("int getpagesize()");

export function createRingBuffer(name: string, bytes: number): BpfMap {
  return new BpfMap(checkBpf("bpf_map_create", libbpf().createMap(BPF_MAP_TYPE_RINGBUF, name, 0, 0, bytes, null)));
}

/** Reads a BPF ring buffer in place, without libbpf's call into JavaScript for each record. */
export class RingBufferReader {
  /** Read-only. The data is mapped twice in a row, so no record wraps. */
  readonly bytes: Uint8Array;
  private readonly mappings: MemoryMap[];
  private readonly words: Int32Array;
  private readonly consumer: BigUint64Array;
  private readonly dataOffset = pageBytes();
  private position: bigint;

  constructor(
    map: BpfMap,
    private readonly size: number,
  ) {
    const consumerPage = new MemoryMap(pageBytes(), map.fd);
    const producerAndData = new MemoryMap(pageBytes() + 2 * size, map.fd, pageBytes(), "read-only");
    this.mappings = [consumerPage, producerAndData];
    this.consumer = new BigUint64Array(consumerPage.buffer);
    this.position = Atomics.load(this.consumer, 0);
    this.bytes = new Uint8Array(producerAndData.buffer);
    this.words = new Int32Array(producerAndData.buffer);
  }

  /** Calls back with the offset in `bytes` of up to `limit` records, then gives their room back. */
  read(onRecord: (offset: number) => void, limit: number): void {
    const start = Number(BigInt.asIntN(32, this.position));
    const waiting = (Atomics.load(this.words, 0) - start) | 0;
    let done = 0;
    for (let count = 0; done < waiting && count < limit; count++) {
      const offset = this.dataOffset + ((start + done) & (this.size - 1));
      const header = Atomics.load(this.words, offset >> 2);
      if (header & BUSY) break;
      if (!(header & DISCARDED)) onRecord(offset + HEADER_BYTES);
      done += ((header & ~DISCARDED) + HEADER_BYTES + 7) & ~7;
    }
    this.position += BigInt(done);
    Atomics.store(this.consumer, 0, this.position);
  }

  close(): void {
    for (const mapping of this.mappings) mapping.release();
  }
}
