import { countFlow } from "../abi/ledger.js";
import { FlowKey, FlowState } from "../abi/verdict.js";
import type { BpfMap } from "../linux/libbpf-map.js";
import type { Flow } from "../tcp/host.js";

const BATCH = 256;
const KEY_WORDS = FlowKey.size / 4;
const STATE_WORDS = FlowState.size / 4;

class KeyBatch {
  readonly bytes = new Uint8Array(BATCH * FlowKey.size);
  readonly view = new DataView(this.bytes.buffer);
  readonly words = new Int32Array(this.bytes.buffer);
  /** Each key's FlowState, in a batch that adds. */
  readonly states = new Int32Array(BATCH * STATE_WORDS);
  count = 0;

  /** The index of the key that equals `other`'s key number `wanted`, or -1. */
  indexOf(other: KeyBatch, wanted: number): number {
    for (let index = 0; index < this.count; index++) {
      // From the end, where the ports tell keys apart soonest.
      let word = KEY_WORDS - 1;
      while (word >= 0 && this.words[index * KEY_WORDS + word] === other.words[wanted * KEY_WORDS + word]) word--;
      if (word < 0) return index;
    }
    return -1;
  }

  remove(index: number): void {
    this.count--;
    this.words.copyWithin(index * KEY_WORDS, this.count * KEY_WORDS, (this.count + 1) * KEY_WORDS);
    this.states.copyWithin(index * STATE_WORDS, this.count * STATE_WORDS, (this.count + 1) * STATE_WORDS);
  }

  /** Runs a batch call to the end, stepping over each key that it stops at. Returns how many those were. */
  drain(call: (keys: Uint8Array, count: number, states: Int32Array) => number): number {
    let failed = 0;
    for (let done = 0; done < this.count; ) {
      const keys = done === 0 ? this.bytes : this.bytes.subarray(done * FlowKey.size);
      done += call(keys, this.count - done, done === 0 ? this.states : this.states.subarray(done * STATE_WORDS));
      if (done < this.count) failed++;
      done++;
    }
    this.count = 0;
    return failed;
  }
}

/** Keeps XDP's `flows` map in step with an engine, with at most two system calls a turn. */
export class FlowPublisher {
  /** Flows that the map would not take. Their segments draw a reset from XDP. */
  failures = 0;
  private readonly opened = new KeyBatch();
  private readonly closed = new KeyBatch();

  constructor(
    private readonly map: BpfMap,
    private readonly ledger: Int32Array,
    private readonly ownerQueue: number,
  ) {}

  open(flow: Flow, firstAck: number, ackRange: number): void {
    const { opened } = this;
    const state = opened.count * STATE_WORDS;
    opened.states[state + FlowState.at.ownerQueue / 4] = this.ownerQueue;
    opened.states[state + FlowState.at.firstAck / 4] = firstAck;
    opened.states[state + FlowState.at.ackRange / 4] = ackRange;
    flow.writeKey(opened.view, opened.count * FlowKey.size);
    countFlow(this.ledger, opened.view, opened.count * FlowKey.size, 1);
    if (++opened.count === BATCH) this.publish();
  }

  close(flow: Flow): void {
    const { opened, closed } = this;
    flow.writeKey(closed.view, closed.count * FlowKey.size);
    countFlow(this.ledger, closed.view, closed.count * FlowKey.size, -1);
    // Deletions go first, so a flow that came and went within one turn must not be added after them.
    const unpublished = opened.indexOf(closed, closed.count);
    if (unpublished >= 0) opened.remove(unpublished);
    else if (++closed.count === BATCH) this.publish();
  }

  publish(): void {
    if (this.closed.count > 0) this.closed.drain(this.deleteKeys);
    if (this.opened.count > 0) this.failures += this.opened.drain(this.addKeys);
  }

  private readonly deleteKeys = (keys: Uint8Array, count: number): number => this.map.deleteMany(keys, count);
  private readonly addKeys = (keys: Uint8Array, count: number, states: Int32Array): number =>
    this.map.setMany(keys, states, count);
}
