import { isDeepStrictEqual } from "node:util";
import type { Steps } from "../../../base/steps.js";
import type { InboundFlow } from "../../../linux/conntrack.js";
import { narrowAddress } from "../../../linux/link.js";
import { dropsOnly, dropsWhen, effectsNamed, missedBy } from "./contrast.js";
import { type Journey, travel } from "./journey.js";
import { type Device, Doubt, type Packet, TcpFlag, TrackingState } from "./packet.js";
import type { Rulebook } from "./rulebook.js";

/** Whether the host would serve one client without the agent. In doubt, that hangs on a list or a count that cannot be read. */
export type Admission = "admitted" | "blocked" | "in_doubt";

/** The latest, since a flood aims at one endpoint. */
const ofAnyone = new WeakMap<Rulebook, { syn: Packet; journey: Journey }>();

function* journeyOfAnyone(book: Rulebook, syn: Packet): Steps<Journey> {
  const known = ofAnyone.get(book);
  const journey = known && isDeepStrictEqual(known.syn, syn) ? known.journey : yield* travel(book, syn);
  ofAnyone.set(book, { syn, journey });
  return journey;
}

/** Whether the rules do something to this client that they do not to all, or let only others past a drop. */
function singlesOut(own: Journey, anyone: Journey): boolean {
  return (
    effectsNamed(own, "drop", "early drop", "mark", "connection mark").some(missedBy(anyone)) ||
    dropsOnly(own, anyone).some(({ doubt }) => doubt === Doubt.none)
  );
}

function* admissionBy(book: Rulebook, syn: Packet, client: Uint8Array, amidStrays: boolean): Steps<Admission> {
  const [own, anyone] = [yield* travel(book, { ...syn, client }), yield* journeyOfAnyone(book, syn)];
  // The agent does not follow an edit. And a port that seems closed to all may be rewritten before the firewall.
  if (!own.passes)
    return anyone.passes && effectsNamed(own, "edit", "nat", "redir").length === 0 ? "blocked" : "in_doubt";
  const ack = yield* travel(book, { ...syn, client, flags: TcpFlag.ack });
  if (amidStrays && dropsWhen(ack, (doubt) => doubt === Doubt.sharedRate)) return "blocked";
  const isExplained =
    singlesOut(own, anyone) || dropsWhen(ack, (doubt) => doubt === Doubt.client || doubt >= Doubt.sharedCount);
  return isExplained ? "in_doubt" : "admitted";
}

/** `devices` are those that the flow may have come in by. `amidStrays`, forged segments may use up a limit for all. */
export function* admissionOf(
  book: Rulebook,
  flow: InboundFlow,
  devices: readonly Device[],
  amidStrays = false,
): Steps<Admission> {
  const local = { address: flow.local, bits: 128 };
  const syn = { local, port: flow.localPort, outbound: false, flags: TcpFlag.syn, state: TrackingState.new };
  const found = new Set<Admission>();
  for (const device of devices)
    found.add(yield* admissionBy(book, { ...syn, device }, narrowAddress(flow.remote), amidStrays));
  return found.size === 1 ? [...found][0] : "in_doubt";
}
