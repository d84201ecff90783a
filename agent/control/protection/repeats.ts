import type { Steps } from "../../base/steps.js";
import type { Detour } from "../../drivers/detour.js";
import { ABSENT } from "../../wire/options.js";
import { ACK, ECE, SYN } from "../../wire/segment.js";
import { annexedSyns, type HeldHandshake, heldAcks, type Offer } from "../../xdp/held-handshakes.js";
import type { KernelView } from "../../xdp/kernel-view.js";
import { frameFor, headerFor } from "./client-frames.js";

/** Of one ACK, as tcp_synack_retries. The client's answer is a new ACK, so only silence uses these up. */
const MOST_REPEATS = 5;
/**
 * The ages at which Linux repeats a request of a crowded queue, and then one at which the last repeat has been answered.
 * The first is beyond a spell of bpf/kernel/egress.h, whose trial a repeat must not sway.
 */
const ANNEX_AGES_MS = [1050, 3000, 7000, 9000];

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
function synAckFor(held: HeldHandshake, offer?: Offer): Uint8Array {
  const header = headerFor(held, held.acknowledgment - 1, SYN | ACK | (offer?.ecn ? ECE : 0));
  header.window = offer?.window ?? header.window;
  header.ecn = offer?.tos ?? 0; // it is written as the whole byte
  header.options.mss = offer?.mss ?? ABSENT;
  header.options.windowScale = offer?.windowScale ?? ABSENT;
  header.options.sackPermitted = offer?.sack ?? false;
  return frameFor(held.flow, held, header, { hopLimit: offer?.hopLimit });
}
