import type { Route } from "../../../linux/route.js";
import type { Exposure } from "../exposure.js";
import { dropsOnly, effectsNamed, missedBy } from "./contrast.js";
import type { Effect, Journey } from "./journey.js";
import { objection } from "./objections.js";
import { type Device, Doubt } from "./packet.js";

/** What the firewall would do to a SYN-ACK on its way out by one device. XDP's own never meets it. */
export interface SynAcks {
  readonly target: string;
  readonly arrival: Device;
  /** The kernel's. */
  readonly ordinary: Journey;
  /** XDP's, if the agent gives it to the kernel. Conntrack knows no flow for it. */
  readonly handedOver: Journey;
  /** The marks that it inherits from its SYN. */
  readonly inherited: readonly Effect[];
  /** The routes may have the agent hand it over. */
  readonly routedByHost: boolean;
  /** The agent hands over all of the listener's, for the sake of other rules. */
  readonly alwaysHandedOver: boolean;
  /** What an edit of the DSCP is: needed, since it may choose the route; worth handing it over; or not worth that. */
  readonly dscp: "needed" | "wanted" | "waived";
  routesChosenBy(mark: number): readonly Route[];
}

export interface SynAckVerdict {
  /** It must pass the firewall, to be edited or marked there. */
  readonly needsFirewall: boolean;
  /** Its connection's mark routes it, which XDP can follow only for a SYN that came from that route's gateway. */
  readonly routedByConnection: boolean;
  readonly exposure: Exposure | undefined;
}

function dropped(target: string, rule: Effect): Exposure {
  return objection(
    rule,
    (place) =>
      `The SYN-ACKs from ${target} must pass the firewall, which drops one whose SYN it did not see, by ${place}.`,
    "Accept the source port ahead of that.",
  );
}

function notReproduced(target: string, rule: Effect): Exposure {
  const verb = rule.name === "mark" ? "routes" : "edits";
  return objection(
    rule,
    (place) =>
      `The firewall ${verb} the SYN-ACKs from ${target} by what it knows of their connection or socket, at ${place}.`,
    "Make that an output rule that matches only addresses and ports, or take the port out of it.",
  );
}

export function judgeSynAck(synAcks: SynAcks): SynAckVerdict {
  const { target, arrival, ordinary, handedOver, inherited, routesChosenBy } = synAcks;
  const routesOf = ({ value }: Effect): readonly Route[] => (value ? routesChosenBy(value) : []);
  const steers = (mark: Effect): boolean => routesOf(mark).length > 0;
  const edits = synAcks.dscp === "needed" ? ["edit", "dscp"] : ["edit"];
  const changesIn = (journey: Journey): Effect[] => [
    ...effectsNamed(journey, ...edits),
    ...effectsNamed(journey, "mark").filter(steers),
  ];
  const changes = changesIn(ordinary);
  const wanted =
    synAcks.dscp === "wanted" ? effectsNamed(ordinary, "dscp").filter(({ doubt }) => doubt <= Doubt.client) : [];
  const missed = missedBy(handedOver);
  const needsFirewall = [...changes, ...wanted].some((change) => !missed(change));
  const handsOver = needsFirewall || synAcks.alwaysHandedOver;
  // A connection's mark that only leads back to where its SYN came from needs no help: XDP answers by that gateway.
  const leadsBack = (change: Effect): boolean =>
    !handsOver &&
    change.name === "mark" &&
    routesOf(change).every(({ hops }) => hops.some(({ device }) => device === arrival.index));
  const ofConnection = [...changes.filter(missed), ...inherited.filter(steers)];
  const lost =
    ofConnection.find((change) => !leadsBack(change)) ??
    // An unknown condition may ask for the server's socket, which is not the agent's.
    changes.find((change) => !missed(change) && change.doubt > Doubt.client) ??
    (handsOver ? changesIn(handedOver).find(missedBy(ordinary)) : undefined);
  const [drop] = handsOver || lost || synAcks.routedByHost ? dropsOnly(handedOver, ordinary) : [];
  const exposure = drop ? dropped(target, drop) : lost && notReproduced(target, lost);
  return { needsFirewall, routedByConnection: ofConnection.length > 0, exposure };
}
