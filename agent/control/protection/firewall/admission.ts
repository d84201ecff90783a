import type { Steps } from "../../../base/steps.js";
import type { InboundFlow } from "../../../linux/conntrack.js";
import { narrowAddress } from "../../../linux/link.js";
import { dropsSomeClients, effectsNamed } from "./contrast.js";
import { travel } from "./journey.js";
import { type Device, type Packet, TcpFlag, TrackingState } from "./packet.js";
import type { Rulebook } from "./rulebook.js";

/** What the firewall would do to one client's SYN. In doubt, it has a list of clients that the agent cannot read. */
export type Admission = "admitted" | "blocked" | "in_doubt";

function* admissionBy(book: Rulebook, anyone: Packet, client: Uint8Array): Steps<Admission> {
  const own = yield* travel(book, { ...anyone, client });
  if (own.passes) return dropsSomeClients(own) ? "in_doubt" : "admitted";
  // The agent does not follow an edit. And a port that seems closed to all may be rewritten before the firewall.
  const isUnderstood = effectsNamed(own, "edit", "nat", "redir").length === 0 && (yield* travel(book, anyone)).passes;
  return isUnderstood ? "blocked" : "in_doubt";
}

/** `devices` are those that the flow may have come in by. */
export function* admissionOf(book: Rulebook, flow: InboundFlow, devices: readonly Device[]): Steps<Admission> {
  const syn = {
    local: { address: flow.local, bits: 128 },
    port: flow.localPort,
    outbound: false,
    flags: TcpFlag.syn,
    state: TrackingState.new,
  };
  const found = new Set<Admission>();
  for (const device of devices) found.add(yield* admissionBy(book, { ...syn, device }, narrowAddress(flow.remote)));
  return found.size === 1 ? [...found][0] : "in_doubt";
}
