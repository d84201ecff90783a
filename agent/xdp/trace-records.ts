import { FastOpenResult, XdpDrop } from "../abi/counters.js";
import { StatelessReason, TRACE_SNAP_BYTES, TraceAction, TraceRecord } from "../abi/trace.js";
import { FlowKey } from "../abi/verdict.js";
import { ADDRESS_BYTES, formatAddress, formatEndpoint } from "../wire/address.js";
import { memoryOf } from "../wire/memory.js";

export interface XdpTraceRecord {
  readonly slot: number;
  readonly local: string;
  readonly remote: string;
  readonly action: string;
  readonly reason: string | undefined;
  readonly fastOpen: string | undefined;
  /** The request, then the reply, where they were captured. */
  readonly frames: readonly { readonly length: number; readonly bytes: Uint8Array }[];
}

/** Copies all that it needs, since the ring buffer takes `record` back. */
export function decodeTraceRecord(record: Uint8Array): XdpTraceRecord {
  const { view } = memoryOf(record);
  const { at } = TraceRecord;
  const endpoint = (address: number, port: number): string => {
    const bytes = record.subarray(at.flow + address, at.flow + address + ADDRESS_BYTES);
    return formatEndpoint(formatAddress(bytes), view.getUint16(at.flow + port));
  };
  const frame = (start: number, lengthAt: number): XdpTraceRecord["frames"] => {
    const length = view.getUint16(lengthAt, true);
    return length === 0 ? [] : [{ length, bytes: record.slice(start, start + Math.min(length, TRACE_SNAP_BYTES)) }];
  };
  const action = TraceAction.names[record[at.action]];
  const reason = (action === "dropped" ? XdpDrop : StatelessReason).names[record[at.reason]];
  return {
    slot: view.getUint16(at.listener, true),
    local: endpoint(FlowKey.at.localAddress, FlowKey.at.localPort),
    remote: endpoint(FlowKey.at.remoteAddress, FlowKey.at.remotePort),
    action,
    reason: reason === "none" ? undefined : reason,
    fastOpen: FastOpenResult.names[record[at.fastOpen]],
    frames: [...frame(at.request, at.requestLength), ...frame(at.reply, at.replyLength)],
  };
}
