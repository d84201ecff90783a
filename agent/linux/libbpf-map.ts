import { constants } from "node:os";
import koffi from "koffi";
import { checkBpf, libbpf } from "./libbpf-calls.js";
import { close, errno, SystemError, type Watch, watchReadable } from "./libc.js";

const BPF_MAP_TYPE_HASH = 1;
const BPF_MAP_TYPE_ARRAY = 2;
const NOT_FOUND = -constants.errno.ENOENT;

/** koffi does not keep the arguments of an asynchronous call from being collected. */
const inFlight = new Set<ArrayBufferView>();

type Key = ArrayBufferView | number;
const bytesOf = (value: Key): ArrayBufferView => (typeof value === "number" ? Uint32Array.of(value) : value);

/** A map by its descriptor, which is valid in every thread. A number as key or value stands for a u32. */
export class BpfMap {
  private readonly batchCount = new Uint32Array(1);

  constructor(readonly fd: number) {}

  static createArray(name: string, valueBytes: number, entries: number): BpfMap {
    const fd = libbpf().createMap(BPF_MAP_TYPE_ARRAY, name, 4, valueBytes, entries, null);
    return new BpfMap(checkBpf("bpf_map_create", fd));
  }

  static createHash(name: string, keyBytes: number, valueBytes: number, entries: number): BpfMap {
    const fd = libbpf().createMap(BPF_MAP_TYPE_HASH, name, keyBytes, valueBytes, entries, null);
    return new BpfMap(checkBpf("bpf_map_create", fd));
  }

  set(key: Key, value: Key): void {
    checkBpf("bpf_map_update_elem", libbpf().update(this.fd, bytesOf(key), bytesOf(value), 0));
  }

  /**
   * For a map of maps. The kernel returns once no program still uses the old inner map, which takes an RCU grace
   * period, so the call is made off the event loop.
   */
  setInnerMap(index: number, inner: BpfMap): Promise<void> {
    return new Promise((resolve, reject) => {
      const words = Uint32Array.of(index, inner.fd);
      inFlight.add(words);
      libbpf().update.async(this.fd, words, words.subarray(1), 0, (error: unknown, result: number) => {
        inFlight.delete(words);
        if (error || result < 0) reject(error ?? new SystemError("bpf_map_update_elem", -result));
        else resolve();
      });
    });
  }

  /** Fills `into`, or returns false if the key is absent. */
  get(key: Key, into: ArrayBufferView): boolean {
    const result = libbpf().lookup(this.fd, bytesOf(key), into);
    return result !== NOT_FOUND && checkBpf("bpf_map_lookup_elem", result) === 0;
  }

  /** Of a hash table that has at most `most`. A walk from key to key would start again whenever its last one had gone. */
  keys(keyBytes: number, valueBytes: number, most: number): Buffer[] {
    if (libbpf().nextKey(this.fd, null, Buffer.alloc(keyBytes)) === NOT_FOUND) return [];
    const [keys, values] = [keyBytes, valueBytes].map((bytes) => Buffer.allocUnsafe(most * bytes));
    this.batchCount[0] = most;
    const result = libbpf().lookupBatch(this.fd, null, new Uint32Array(1), keys, values, this.batchCount, null);
    if (result !== NOT_FOUND) checkBpf("bpf_map_lookup_batch", result);
    return Array.from({ length: this.batchCount[0] }, (_, index) =>
      keys.subarray(index * keyBytes, (index + 1) * keyBytes),
    );
  }

  /** Adds up a per-CPU value of `words` u64 counters. */
  sumPerCpu(index: number, words: number): number[] {
    const perCpu = new BigUint64Array(words * checkBpf("libbpf_num_possible_cpus", libbpf().possibleCpus()));
    this.get(index, perCpu);
    const sums = new Array<number>(words).fill(0);
    for (const [cell, value] of perCpu.entries()) sums[cell % words] += Number(value);
    return sums;
  }

  delete(key: Key): void {
    const result = libbpf().delete(this.fd, bytesOf(key));
    if (result !== NOT_FOUND) checkBpf("bpf_map_delete_elem", result);
  }

  /** Returns how many were set; the kernel stops at the first failure. */
  setMany(keys: Uint8Array, values: ArrayBufferView, count: number): number {
    this.batchCount[0] = count;
    libbpf().updateBatch(this.fd, keys, values, this.batchCount, null);
    return this.batchCount[0];
  }

  /** Returns how many were deleted; the kernel stops at the first key that is absent. */
  deleteMany(keys: Uint8Array, count: number): number {
    this.batchCount[0] = count;
    libbpf().deleteBatch(this.fd, keys, this.batchCount, null);
    return this.batchCount[0];
  }

  /** Only for a map that was created here; an object closes its own. */
  close(): void {
    close(this.fd);
  }
}

const RecordCallback = koffi.pointer(koffi.proto("int", ["void *", "void *", "size_t"]));

/** libbpf reads until the ring is empty, which a flood can keep it from ever being. */
const RECORDS_PER_TURN = 32;
/** libbpf takes the record as read, and returns. */
const STOP_READING = -1;

/** Reads a ring buffer map from the event loop. A record's bytes are valid only during the callback. */
export function readRingBuffer(map: BpfMap, onRecord: (record: Uint8Array) => void): Pick<Watch, "close"> {
  let left = 0;
  const callback = koffi.register((_context: bigint, data: bigint, size: number): number => {
    onRecord(new Uint8Array(koffi.view(data, size)));
    return --left > 0 ? 0 : STOP_READING;
  }, RecordCallback);
  const ring = libbpf().openRing(map.fd, callback, null, null);
  if (!ring) {
    const error = new SystemError("ring_buffer__new", errno());
    koffi.unregister(callback);
    throw error;
  }
  const watch = watchReadable(map.fd, () => {
    left = RECORDS_PER_TURN;
    libbpf().consumeRing(ring);
  });
  return {
    close: () => {
      watch.close();
      libbpf().closeRing(ring);
      koffi.unregister(callback);
    },
  };
}
