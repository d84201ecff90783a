import { isDeepStrictEqual } from "node:util";
import { PICKUP_RING_BYTES, Pickup } from "../../abi/protection.js";
import { now } from "../../base/clock.js";
import type { Steps } from "../../base/steps.js";
import { RingBufferReader } from "../../linux/bpf-ring.js";
import { trackingSetting } from "../../linux/conntrack.js";
import { type KernelView, readFlow } from "../../xdp/kernel-view.js";
import { isOpen, type TrackedEntries } from "./tracked-entries.js";

/** An ACK may be that long on its way from XDP to TCP. */
const ARRIVAL_MS = 50;
const BATCH = 256;

/**
 * Sees to the conntrack entry of each stateless handshake. Without that, a flow stays new to the firewall until its
 * server speaks, and one that meets an older entry stays invalid.
 */
export class Pickups {
  private readonly ring: RingBufferReader;
  private young: Buffer[] = [];

  constructor(
    private readonly view: KernelView,
    private readonly entries: TrackedEntries,
  ) {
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
    for (const record of records) {
      if (((now() - record.readUInt32LE(Pickup.at.since)) | 0) < ARRIVAL_MS) this.young.push(record);
      else this.completeFlow(record);
      yield;
    }
  }

  close(): void {
    this.ring.close();
  }

  private completeFlow(record: Buffer): void {
    const word = (field: keyof typeof Pickup.at): number => record.readUInt32LE(Pickup.at[field]);
    const flow = readFlow(record, Pickup.at.flow, word("interfaceIndex"));
    const { state = 0, socket, used } = this.view.probeLater(flow) ?? {};
    if (isOpen(state)) {
      if (!used) this.view.changeUse(flow, "remember");
      this.entries.complete(flow);
      return;
    }
    const hasComeAndGone = used && !word("wasUsed");
    // The last guard does this for its samples, and must find the entry to know why one failed.
    const isWatched = (): boolean =>
      this.view.watches(word("listener")).some((watch) => isDeepStrictEqual(watch.flow, flow));
    if (socket && !hasComeAndGone && !isWatched()) this.entries.removeOld(flow);
  }
}
