import { STATELESS_WINDOW } from "../../abi/verdict.js";
import type { Steps } from "../../base/steps.js";
import type { Detour } from "../../drivers/detour.js";
import { endpointsOf } from "../../wire/endpoints.js";
import { LinkHeader } from "../../wire/link.js";
import { memoryOf } from "../../wire/memory.js";
import { ABSENT } from "../../wire/options.js";
import { ACK, ECE, Header, SYN } from "../../wire/segment.js";
import { writeHeaders } from "../../wire/write-frame.js";
import { annexedSyns, type HeldHandshake, heldAcks, type Offer } from "../../xdp/held-handshakes.js";
import type { KernelView } from "../../xdp/kernel-view.js";

/** Of one ACK, as tcp_synack_retries. The client's answer is a new ACK, so only silence uses these up. */
const MOST_REPEATS = 5;
/**
 * The ages at which Linux repeats a request of a crowded queue, and then one at which the last repeat has been answered.
 * The first is beyond a spell of bpf/kernel/egress.h, whose trial a repeat must not sway.
 */
const ANNEX_AGES_MS = [1050, 3000, 7000, 9000];
/** For a client that has been reached before. It also satisfies a peer that checks for its neighbour (RFC 5082). */
const HOP_LIMIT = 255;
const FRAME_BYTES = 128;

/** Repeats the SYN-ACK of each handshake that has made no connection, so that the client sends its last ACK again. */
export function* repeatSynAcks(view: KernelView, sender: Detour): Steps<void> {
  const repeat = (held: HeldHandshake, most: number, offer?: Offer): void => {
    // A flow that leads to the listening socket has no connection.
    if (held.repeats < most && view.probeLater(held.flow)?.socket) {
      held.countRepeat();
      sender.send(held.outlet, synAckFor(held, offer));
    } else held.release();
  };
  for (const held of heldAcks(view.front)) {
    repeat(held, MOST_REPEATS);
    yield;
  }
  for (const [held, offer] of annexedSyns(view.front)) {
    if (offer.ageMs >= ANNEX_AGES_MS[held.repeats]) repeat(held, ANNEX_AGES_MS.length - 1, offer);
    yield;
  }
}

/** A client that has agreed the options already needs no `offer`: it only acknowledges this (RFC 9293 section 3.10.7.4). */
function synAckFor({ flow, sequence, acknowledgment, timestamps, macs }: HeldHandshake, offer?: Offer): Uint8Array {
  const header = new Header();
  header.start(acknowledgment - 1, sequence, SYN | ACK | (offer?.ecn ? ECE : 0));
  header.window = offer?.window ?? STATELESS_WINDOW;
  header.ecn = offer?.tos ?? 0; // it is written as the whole byte
  header.options.mss = offer?.mss ?? ABSENT;
  header.options.windowScale = offer?.windowScale ?? ABSENT;
  header.options.sackPermitted = offer?.sack ?? false;
  if (timestamps) header.options.setTimestamps(timestamps.echo, timestamps.value);
  const link = Object.assign(new LinkHeader(), { hopLimit: offer?.hopLimit ?? HOP_LIMIT });
  const endpoints = endpointsOf(flow.remote, flow.remotePort, flow.local, flow.localPort);
  const frame = memoryOf(new Uint8Array(FRAME_BYTES));
  const end = writeHeaders(frame, 0, { link, endpoints }, header, 0);
  frame.bytes.set(macs);
  return frame.bytes.subarray(0, end);
}
