import { STATELESS_WINDOW } from "../../abi/verdict.js";
import type { Steps } from "../../base/steps.js";
import type { Detour } from "../../drivers/detour.js";
import { hasErrorCode } from "../../linux/libc.js";
import { endpointsOf } from "../../wire/endpoints.js";
import { LinkHeader } from "../../wire/link.js";
import { memoryOf } from "../../wire/memory.js";
import { ACK, Header, SYN } from "../../wire/segment.js";
import { writeHeaders } from "../../wire/write-frame.js";
import type { HeldHandshake, KernelView } from "../../xdp/kernel-view.js";

/** Of one ACK, as tcp_synack_retries. The client's answer is a new ACK, so only silence uses these up. */
const MOST_REPEATS = 5;
/** It also satisfies a peer that checks for its neighbour (RFC 5082). */
const HOP_LIMIT = 255;
const FRAME_BYTES = 128;

/** Repeats the SYN-ACK of each handshake whose last ACK made no connection, so that the client sends that again. */
export function* repeatSynAcks(view: KernelView, sender: Detour): Steps<void> {
  for (const held of view.heldAcks()) {
    if (held.repeats < MOST_REPEATS && awaitsConnection(view, held)) {
      held.countRepeat();
      sender.send(held.outlet, synAckFor(held));
    } else held.release();
    yield;
  }
}

function awaitsConnection(view: KernelView, { flow }: HeldHandshake): boolean {
  try {
    return view.probe(flow).socket !== 0n;
  } catch (error) {
    if (hasErrorCode(error, "ENODEV")) return false;
    throw error;
  }
}

/** The client has agreed the options already, and only acknowledges this (RFC 9293 section 3.10.7.4). */
function synAckFor({ flow, sequence, acknowledgment, timestamps, macs }: HeldHandshake): Uint8Array {
  const header = new Header();
  header.start(acknowledgment - 1, sequence, SYN | ACK);
  header.window = STATELESS_WINDOW;
  if (timestamps) header.options.setTimestamps(timestamps.echo, timestamps.value);
  const link = Object.assign(new LinkHeader(), { hopLimit: HOP_LIMIT });
  const endpoints = endpointsOf(flow.remote, flow.remotePort, flow.local, flow.localPort);
  const frame = memoryOf(new Uint8Array(FRAME_BYTES));
  const end = writeHeaders(frame, 0, { link, endpoints }, header, 0);
  frame.bytes.set(macs);
  return frame.bytes.subarray(0, end);
}
