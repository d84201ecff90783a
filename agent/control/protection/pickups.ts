import { isDeepStrictEqual } from "node:util";
import { PICKUP_RING_BYTES, Pickup } from "../../abi/protection.js";
import { now } from "../../base/clock.js";
import type { Steps } from "../../base/steps.js";
import { RingBufferReader } from "../../linux/bpf-ring.js";
import {
  changeTracked,
  findTracked,
  forgetTracked,
  type TrackedFlow,
  TrackedState,
  TrackedStatus,
  trackingSetting,
} from "../../linux/conntrack.js";
import { type KernelView, readFlow, type SeenFlow } from "../../xdp/kernel-view.js";

/** An ACK may be that long on its way from XDP to TCP. */
const ARRIVAL_MS = 50;
const BATCH = 256;
const ANSWERED = TrackedStatus.replied | TrackedStatus.assured;
/** An entry in one of these is left over from an earlier connection or SYN, once a stateless handshake has ended. */
const LEFT_OVER: readonly number[] = [
  TrackedState.synSent,
  TrackedState.synReceived,
  TrackedState.timeWait,
  TrackedState.close,
];
/** By Linux's number for the state of a socket whose server may still speak: conntrack's, and its timeout's name. */
const OPEN_STATES: Record<number, readonly [number, string] | undefined> = {
  1: [TrackedState.established, "established"],
  8: [TrackedState.closeWait, "close_wait"],
};

/** Marks the entry as answered and open, if the flow's connection is. Returns whether it did. */
export function completeEntry(view: KernelView, flow: SeenFlow, { status }: TrackedFlow): boolean {
  const [state, timeout] = OPEN_STATES[view.probeLater(flow)?.state ?? 0] ?? [];
  if (state) changeTracked(flow, { status: status | ANSWERED, state }, trackingSetting(`tcp_timeout_${timeout}`));
  return state !== undefined;
}

/** For a stateless handshake that made no connection. Returns whether an entry was in its way, which is now gone. */
export function removeObstacle(flow: SeenFlow): boolean {
  const entry = findTracked(flow);
  // The handshake's own entry has seen no answer.
  const isOlder =
    entry !== undefined && (LEFT_OVER.includes(entry.state) || (entry.status & TrackedStatus.replied) !== 0);
  if (isOlder) forgetTracked(flow);
  return isOlder;
}

/**
 * Tells connection tracking what the SYN and the SYN-ACK of a stateless handshake would have. Without that, a flow stays
 * new to the firewall until its server speaks, and one that meets an older entry stays invalid.
 */
export class Pickups {
  private readonly ring: RingBufferReader;
  private young: Buffer[] = [];

  constructor(private readonly view: KernelView) {
    this.ring = new RingBufferReader(view.front.map("pickups"), PICKUP_RING_BYTES);
  }

  *complete(): Steps<void> {
    const records = this.young.splice(0);
    for (let more = true; more; ) {
      const before = records.length;
      this.ring.read((at) => records.push(Buffer.from(this.ring.bytes.subarray(at, at + Pickup.size))), BATCH);
      more = records.length === before + BATCH && records.length * Pickup.size < PICKUP_RING_BYTES;
      yield;
    }
    if (records.length === 0 || trackingSetting("count") === 0) return;
    const { at } = Pickup;
    for (const record of records) {
      if (((now() - record.readUInt32LE(at.since)) | 0) < ARRIVAL_MS) this.young.push(record);
      else
        this.completeFlow(
          readFlow(record, at.flow, record.readUInt32LE(at.interfaceIndex)),
          record.readUInt32LE(at.listener),
        );
      yield;
    }
  }

  close(): void {
    this.ring.close();
  }

  private completeFlow(flow: SeenFlow, slot: number): void {
    const { state = 0, socket, used } = this.view.probeLater(flow) ?? {};
    if (OPEN_STATES[state]) {
      if (!used) this.view.noteUsed(flow);
      const entry = findTracked(flow);
      const isComplete = !entry || (entry.status & TrackedStatus.replied && !LEFT_OVER.includes(entry.state));
      if (!isComplete) completeEntry(this.view, flow, entry);
    } else if (socket && !used && !this.view.watches(slot).some((watch) => isDeepStrictEqual(watch.flow, flow))) {
      // The last guard does this for its samples, and must find the entry to know why one failed.
      removeObstacle(flow);
    }
  }
}
