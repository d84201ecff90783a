import { PARCEL_RING_BYTES, Parcel } from "../abi/routing.js";
import { FlowKey } from "../abi/verdict.js";
import { RingBufferReader } from "../linux/bpf-ring.js";
import type { BpfMap } from "../linux/libbpf-map.js";
import { watchReadable } from "../linux/libc.js";

/** Then the loop runs its other work. */
const BATCH = 64;

/**
 * Takes the replies that XDP cannot send itself to `send`; see bpf/routing/courier.h. `reopen` first gets the FlowKey of
 * one whose flow conntrack may remember.
 */
export function startCourier(
  parcels: BpfMap,
  send: (outlet: number, frame: Uint8Array) => void,
  reopen?: (flow: Uint8Array, interfaceIndex: number) => void,
): { close(): void } {
  const reader = new RingBufferReader(parcels, PARCEL_RING_BYTES);
  const view = new DataView(reader.bytes.buffer);
  const deliver = (parcel: number): void => {
    const reopenedOn = view.getUint32(parcel + Parcel.at.reopenedOn, true);
    if (reopenedOn)
      reopen?.(reader.bytes.subarray(parcel + Parcel.at.flow, parcel + Parcel.at.flow + FlowKey.size), reopenedOn);
    const start = parcel + Parcel.at.frame;
    const frame = reader.bytes.subarray(start, start + view.getUint32(parcel + Parcel.at.frameBytes, true));
    send(view.getUint32(parcel + Parcel.at.outlet, true), frame);
  };
  const watch = watchReadable(parcels.fd, () => reader.read(deliver, BATCH));
  return {
    close: () => {
      watch.close();
      reader.close();
    },
  };
}
