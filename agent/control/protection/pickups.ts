import { PICKUP_RING_BYTES, Pickup } from "../../abi/protection.js";
import { now } from "../../base/clock.js";
import type { Steps } from "../../base/steps.js";
import { RingBufferReader } from "../../linux/bpf-ring.js";
import { changeTracked, findTracked, TrackedState, TrackedStatus } from "../../linux/conntrack.js";
import { readSysctl } from "../../linux/sysctl.js";
import { type KernelView, readFlow, type SeenFlow } from "../../xdp/kernel-view.js";

/** An ACK may be that long on its way from XDP to TCP. */
const ARRIVAL_MS = 50;
const BATCH = 256;
const ANSWERED = TrackedStatus.replied | TrackedStatus.assured;
const ENDED: readonly number[] = [TrackedState.timeWait, TrackedState.close];
/** By Linux's number for the state of a socket whose server may still speak: conntrack's, and its timeout's name. */
const OPEN_STATES: Record<number, readonly [number, string] | undefined> = {
  1: [TrackedState.established, "established"],
  8: [TrackedState.closeWait, "close_wait"],
};

const setting = (name: string): number => Number(readSysctl(`net.netfilter.nf_conntrack_${name}`) ?? 0);

/**
 * Tells connection tracking what the SYN and the SYN-ACK of a stateless handshake would have. Without that, a flow stays
 * new to the firewall until its server speaks, and one on the ports of an earlier connection stays closed and expires.
 * Only the entries of open connections are touched.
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
    if (records.length === 0 || setting("count") === 0) return;
    for (const record of records) {
      if (((now() - record.readUInt32LE(Pickup.at.since)) | 0) < ARRIVAL_MS) this.young.push(record);
      else this.completeFlow(readFlow(record, Pickup.at.flow, record.readUInt32LE(Pickup.at.interfaceIndex)));
      yield;
    }
  }

  close(): void {
    this.ring.close();
  }

  private completeFlow(flow: SeenFlow): void {
    const openState = (): (typeof OPEN_STATES)[number] => OPEN_STATES[this.view.probeLater(flow)?.state ?? 0];
    const entry = openState() && findTracked(flow);
    if (!entry || (entry.status & TrackedStatus.replied && !ENDED.includes(entry.state))) return;
    // The connection may have ended while the entry was read.
    const [state, timeout] = openState() ?? [];
    if (state) changeTracked(flow, { status: entry.status | ANSWERED, state }, setting(`tcp_timeout_${timeout}`));
  }
}
