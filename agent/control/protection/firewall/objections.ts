import type { Exposure } from "../exposure.js";
import { dropsBehind, dropsOnly, effectsNamed, metersOf, missedBy } from "./contrast.js";
import { type Effect, type Journey, listingOf } from "./journey.js";
import { Doubt, RESETS } from "./packet.js";

export const LOOSE_TRACKING = "net.netfilter.nf_conntrack_tcp_loose";

/** What the firewall sees of a client, in an ordinary handshake and in a stateless one. */
export interface Handshakes {
  /** The address and the port, worded for the operator. */
  readonly target: string;
  /** Conntrack does not pick a flow up from its ACK. */
  readonly strict: boolean;
  readonly syn: Journey;
  /** The segments that follow a SYN which the kernel saw. */
  readonly ack: Journey;
  /** The segments that follow one which it did not see, until the server sends something. */
  readonly statelessAck: Journey;
  /** The same two, with data. */
  readonly data: Journey;
  readonly statelessData: Journey;
  /** Whether sockets inherit a packet's mark, or a routing rule matches this one. */
  outlivesFirewall(mark: number | undefined): boolean;
  /** The rule that drops the server's segments where conntrack has not picked the flow up. */
  readonly dropsInvalidAnswers: Effect | undefined;
}

export function objection(
  { place }: Effect,
  reason: (place: string) => string,
  remedy: string,
  cause: Exposure["cause"] = "firewall",
): Exposure {
  return { cause, reason: reason(place), remedy: `${remedy} ${listingOf(place)}` };
}

function diverted({ target, syn }: Handshakes): Exposure | undefined {
  const [rule] = effectsNamed(syn, "nat", "redir", "tproxy", "synproxy");
  if (rule?.name === "synproxy") {
    const remedy = "Take the port out of that rule: SYNPROXY has no Fast Open.";
    return objection(rule, (place) => `SYNPROXY answers the SYNs for ${target}, at ${place}.`, remedy);
  }
  const remedy = "For a container, use the host's network or an engine listener with the container as its upstream.";
  return (
    rule && objection(rule, (place) => `Connections to ${target} may be sent elsewhere, by ${place}.`, remedy, "nat")
  );
}

function ackDropped({ target, strict, syn, ack, statelessAck }: Handshakes): Exposure | undefined {
  const afterSyn = new Set(dropsOnly(statelessAck, ack));
  const rule = dropsOnly(statelessAck, syn).find((drop) => afterSyn.has(drop));
  const remedy = `${strict ? `Run: sysctl -w ${LOOSE_TRACKING}=1, or accept` : "Accept"} the port ahead of that.`;
  const reason = (place: string): string =>
    `The firewall drops an ACK to ${target} whose SYN it did not see, by ${place}.`;
  return rule && objection(rule, reason, remedy);
}

/** Limits on SYNs, and checks of their form, are what a flood's defence may well bypass. A source's cap on connections is not. */
function synFiltered({ target, syn, statelessAck }: Handshakes): Exposure | undefined {
  const missed = missedBy(statelessAck);
  const mayLapse = ({ doubt }: Effect): boolean => doubt > Doubt.client && doubt !== Doubt.count;
  const limited = dropsBehind(syn, (exit) => mayLapse(exit) && missed(exit));
  const rule = dropsOnly(syn, statelessAck).find((drop) => !mayLapse(drop) && !limited.has(drop.id));
  const reason = (place: string): string =>
    `The firewall keeps clients from ${target} by their SYNs alone, at ${place}, which XDP's answer would bypass.`;
  return rule && objection(rule, reason, "Match `ct state new` there in place of the SYN flag.");
}

/** An ordinary connection has one packet that is new. */
function overcounted({ target, syn, ack, statelessAck }: Handshakes): Exposure | undefined {
  const rule = syn.passes ? metersOf(statelessAck).find(missedBy(ack)) : undefined;
  const reason = (place: string): string =>
    `The firewall limits new connections to ${target}, at ${place}, and would count a stateless handshake as several.`;
  const remedy = "Have the limit count and drop only SYNs, or accept the port ahead of it, as `ufw allow` does.";
  return rule && objection(rule, reason, remedy);
}

/** A segment that is only dropped comes again, and by then the agent has completed the connection's entry. */
function resetLater({ target, syn, data, statelessData }: Handshakes): Exposure | undefined {
  const changes = ({ doubt }: Effect): boolean => doubt === Doubt.segment || doubt === Doubt.count;
  const [afterSyn, afterChange] = [new Set(dropsOnly(statelessData, syn)), dropsBehind(statelessData, changes)];
  const resets = syn.passes ? dropsOnly(statelessData, data).filter(({ value }) => value === RESETS) : [];
  const rule = resets.find((each) => changes(each) || afterChange.has(each.id) || afterSyn.has(each));
  const reason = (place: string): string =>
    `The firewall may reset a connection to ${target} that it has let in, at ${place}, since each early segment of a stateless handshake is new.`;
  return rule && objection(rule, reason, "Drop there in place of the reset, or accept the port ahead of it.");
}

/** A mark that is saved, inherited or matched may choose the connection's route or its fate. */
function markedOtherwise({ target, syn, ack, statelessAck, outlivesFirewall }: Handshakes): Exposure | undefined {
  const isRead = [syn, statelessAck].some((journey) => effectsNamed(journey, "reads the mark").length > 0);
  const matters = ({ name, value }: Effect): boolean => name !== "mark" || isRead || outlivesFirewall(value);
  const marksOf = (journey: Journey): Effect[] => effectsNamed(journey, "mark", "connection mark").filter(matters);
  const [lost] = marksOf(syn).filter(missedBy(statelessAck));
  const [gained] = marksOf(statelessAck).filter(missedBy(syn)).filter(missedBy(ack));
  const rule = syn.passes ? (lost ?? gained) : undefined;
  const reason = (place: string): string =>
    `The firewall marks a connection to ${target} otherwise if it did not see the SYN, at ${place}.`;
  return rule && objection(rule, reason, "Match `ct state new` there in place of the SYN flag.");
}

/** The last guard cannot see this: the handshake does become a connection. */
function answersDropped({ target, strict, syn, dropsInvalidAnswers }: Handshakes): Exposure | undefined {
  if (!strict || !syn.passes || !dropsInvalidAnswers) return undefined;
  return objection(
    dropsInvalidAnswers,
    (place) => `The firewall drops the answers from ${target} on a connection whose SYN it did not see, by ${place}.`,
    `Run: sysctl -w ${LOOSE_TRACKING}=1, or accept the source port ahead of that.`,
  );
}

/** The first way in which the firewall may treat a client otherwise for not having seen its SYN. */
export function objectionTo(handshakes: Handshakes): Exposure | undefined {
  const checks = [diverted, ackDropped, synFiltered, overcounted, resetLater, markedOtherwise, answersDropped];
  return checks.map((check) => check(handshakes)).find(Boolean);
}
