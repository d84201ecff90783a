import { SystemError } from "../../../linux/libc.js";
import type { Link } from "../../../linux/link.js";
import { type BaseChain, Ruleset, readBaseChains } from "../../../linux/nftables.js";
import { readSysctl } from "../../../linux/sysctl.js";
import { isIpv4, type Prefix, parsePrefix } from "../../../wire/address.js";
import { liesOn } from "../../../xdp/interfaces.js";
import { formatPrefix } from "../coverage.js";
import type { Exposure } from "../exposure.js";
import { type Journey, listingOf, travel } from "./journey.js";
import { type Device, Doubt, type Packet, TcpFlag, TrackingState } from "./packet.js";

export const LOOSE_TRACKING = "net.netfilter.nf_conntrack_tcp_loose";
/** With more addresses than this, each family is judged as one. */
const MOST_PREFIXES = 256;

/** What the host's rules mean for one kernel listener's stateless handshakes. */
export interface FirewallReport {
  /** The addresses on which only the kernel may answer, and the reason for the first of them. */
  readonly ceded: readonly Prefix[];
  readonly exposure: Exposure | undefined;
  /** The rules drop an ACK that conntrack finds invalid, or the answers to it. */
  readonly dropsInvalid: boolean;
  /** The MSS that they clamp a handshake to, or 0. */
  readonly mss: number;
}

export const NO_OBJECTION: FirewallReport = { ceded: [], exposure: undefined, dropsInvalid: false, mss: 0 };

/** The devices that netfilter sees the served interfaces' packets come in by. */
export function arrivalsOf(served: readonly Link[], links: readonly Link[]): Device[] {
  const carries = (link: Link): boolean =>
    served.some((each) => each.index === link.index || liesOn(link, each, links));
  return links.filter((link) => link.master?.kind !== "bridge" && carries(link));
}

/** A place that drops the one and not the other. Rate limits and the like are left to the last guard. */
function dropsOnly(one: Journey, other: Journey): string | undefined {
  return [...one.drops].find(([place, doubt]) => doubt !== Doubt.other && !other.drops.has(place))?.[0];
}

function objectionTo(target: string, syn: Journey, ack: Journey, strict: boolean): Exposure | undefined {
  if (syn.diversion?.statement === "synproxy") {
    const reason = `SYNPROXY answers the SYNs for ${target}, at ${syn.diversion.place}.`;
    return {
      cause: "firewall",
      reason,
      remedy: `Take the port out of that rule: SYNPROXY has no Fast Open. ${listingOf(syn.diversion.place)}`,
    };
  }
  if (syn.diversion) {
    return {
      cause: "nat",
      reason: `Connections to ${target} may be sent elsewhere, by ${syn.diversion.place}.`,
      remedy: `For a container, use the host's network or an engine listener with the container as its upstream. ${listingOf(syn.diversion.place)}`,
    };
  }
  const [ackPlace, synPlace] = [dropsOnly(ack, syn), dropsOnly(syn, ack)];
  if (syn.passes && (!ack.passes || (ackPlace && !synPlace))) {
    const place = ackPlace ?? [...ack.drops.keys()].at(-1);
    const remedy = strict ? `Run: sysctl -w ${LOOSE_TRACKING}=1, or accept` : "Accept";
    return {
      cause: "firewall",
      reason: `The firewall drops an ACK to ${target} whose SYN it did not see, by ${place}.`,
      remedy: `${remedy} the port ahead of that. ${listingOf(place)}`,
    };
  }
  if (!ack.passes || !synPlace || ackPlace) return undefined;
  return {
    cause: "firewall",
    reason: `The firewall keeps clients from ${target} by their SYNs alone, at ${synPlace}, which XDP's answer would bypass.`,
    remedy: `Match \`ct state new\` there in place of the SYN flag. ${listingOf(synPlace)}`,
  };
}

/** A flow that conntrack did not pick up stays invalid in both directions. */
function dropsInvalidAnswers(tracked: Journey, invalid: Journey): string | undefined {
  if (!tracked.passes) return undefined;
  return dropsOnly(invalid, tracked) ?? (invalid.passes ? undefined : [...invalid.drops.keys()].at(-1));
}

/** The last guard cannot see this: the handshake does become a connection. */
function lostAnswerExposure(target: string, place: string): Exposure {
  return {
    cause: "firewall",
    reason: `The firewall drops the answers from ${target} on a connection whose SYN it did not see, by ${place}.`,
    remedy: `Run: sysctl -w ${LOOSE_TRACKING}=1, or accept the source port ahead of that. ${listingOf(place)}`,
  };
}

function judgePacket(
  ruleset: Ruleset,
  packet: Omit<Packet, "flags" | "state" | "outbound">,
  strict: boolean,
): FirewallReport {
  const send = (flags: number, state: number, outbound = false): Journey =>
    travel(ruleset, { ...packet, flags, state, outbound });
  const syn = send(TcpFlag.syn, TrackingState.new);
  const synAck = send(TcpFlag.syn | TcpFlag.ack, TrackingState.established, true);
  const invalidAck = send(TcpFlag.ack, TrackingState.invalid);
  // Conntrack picks a flow up from its ACK, unless it is strict.
  const ack = strict ? invalidAck : send(TcpFlag.ack, TrackingState.new);
  const answerPlace = dropsInvalidAnswers(
    send(TcpFlag.ack, TrackingState.established, true),
    send(TcpFlag.ack, TrackingState.invalid, true),
  );
  const target = `${formatPrefix(packet.local)} port ${packet.port}`;
  const exposure =
    objectionTo(target, syn, ack, strict) ??
    (strict && syn.passes && answerPlace ? lostAnswerExposure(target, answerPlace) : undefined);
  const mss = Math.min(syn.mss, synAck.mss);
  return {
    ceded: exposure ? [packet.local] : [],
    exposure,
    dropsInvalid:
      !exposure && (answerPlace !== undefined || [...invalidAck.drops.keys()].some((place) => !ack.drops.has(place))),
    mss: Number.isFinite(mss) ? mss : 0,
  };
}

function familiesOf(prefixes: readonly Prefix[]): Prefix[] {
  const wholes = new Set(prefixes.map(({ address }) => (isIpv4(address) ? "0.0.0.0/0" : "::/0")));
  return [...wholes].flatMap((text) => parsePrefix(text) ?? []);
}

/** Judges listeners by one reading of the rules. Gives undefined where they cannot be read, or changed meanwhile. */
export function readFirewall(
  devices: readonly Device[],
  legacyChains: readonly BaseChain[],
): (port: number, covered: readonly Prefix[]) => FirewallReport | undefined {
  const strict = readSysctl(LOOSE_TRACKING) === "0";
  let reading: Ruleset | undefined;
  return (port, covered) => {
    try {
      reading ??= new Ruleset([...readBaseChains(), ...legacyChains]);
      const ruleset = reading;
      const reports = (covered.length > MOST_PREFIXES ? familiesOf(covered) : covered).flatMap((local) =>
        devices.map((device) => judgePacket(ruleset, { local, port, device }, strict)),
      );
      const clamps = reports.flatMap(({ mss }) => mss || []);
      return {
        ceded: [...new Set(reports.flatMap(({ ceded }) => ceded))],
        exposure: reports.find(({ exposure }) => exposure)?.exposure,
        dropsInvalid: reports.some(({ dropsInvalid }) => dropsInvalid),
        mss: clamps.length > 0 ? Math.min(...clamps) : 0,
      };
    } catch (error) {
      if (error instanceof SystemError) return undefined;
      throw error;
    }
  };
}
