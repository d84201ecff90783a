import { SystemError } from "../../../linux/libc.js";
import { type Link, listLinks } from "../../../linux/link.js";
import { type BaseChain, Ruleset, readBaseChains } from "../../../linux/nftables.js";
import { readSysctl } from "../../../linux/sysctl.js";
import { isIpv4, type Prefix, parsePrefix } from "../../../wire/address.js";
import { liesOn } from "../../../xdp/interfaces.js";
import { formatPrefix } from "../coverage.js";
import type { Exposure } from "../exposure.js";
import { dropsOnly, effectsNamed } from "./contrast.js";
import { deviceOf, Exits } from "./exits.js";
import { type Effect, type Journey, travel } from "./journey.js";
import { LOOSE_TRACKING, objectionTo } from "./objections.js";
import { type Device, type Packet, TcpFlag, TrackingState } from "./packet.js";
import { judgeSynAck } from "./syn-ack.js";

const INHERIT_MARK = "net.ipv4.tcp_fwmark_accept";
const MOST_MARKS = 16;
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
  /** They edit a SYN-ACK, or choose its route by a mark, so XDP's must pass them too. */
  readonly editsSynAcks: boolean;
  /** A connection's mark sends its SYN-ACK back by the interface of its SYN. */
  readonly routedByConnection: boolean;
}

export const NO_OBJECTION: FirewallReport = {
  ceded: [],
  exposure: undefined,
  dropsInvalid: false,
  mss: 0,
  editsSynAcks: false,
  routedByConnection: false,
};

/** The sysctls that a report hangs on. The kernel announces no change of them. */
export const firewallSettings = (): string => [LOOSE_TRACKING, INHERIT_MARK].map((name) => readSysctl(name)).join();

/** The devices that netfilter sees the served interfaces' packets come in by. */
export function arrivalsOf(served: readonly Link[], links: readonly Link[]): Device[] {
  const carries = (link: Link): boolean =>
    served.some((each) => each.index === link.index || liesOn(link, each, links));
  return links.filter((link) => link.master?.kind !== "bridge" && carries(link)).map((link) => deviceOf(link, links));
}

type Flow = Pick<Packet, "local" | "port" | "device">;

function merge(reports: readonly FirewallReport[]): FirewallReport {
  const clamps = reports.flatMap(({ mss }) => mss || []);
  return {
    ceded: [...new Set(reports.flatMap(({ ceded }) => ceded))],
    exposure: reports.find(({ exposure }) => exposure)?.exposure,
    dropsInvalid: reports.some(({ dropsInvalid }) => dropsInvalid),
    mss: clamps.reduce((least, mss) => Math.min(least, mss), clamps[0] ?? 0),
    editsSynAcks: reports.some(({ editsSynAcks }) => editsSynAcks),
    routedByConnection: reports.some(({ routedByConnection }) => routedByConnection),
  };
}

const clampsIn = (journey: Journey): FirewallReport[] =>
  effectsNamed(journey, "mss").map(({ value = 0 }) => ({ ...NO_OBJECTION, mss: value }));

const targetOf = ({ local, port }: Flow): string => `${formatPrefix(local)} port ${port}`;

/** One reading of the rules, and of the routes and sysctls that they work with. */
class Judge {
  private readonly strict = readSysctl(LOOSE_TRACKING) === "0";
  private readonly inheritsMarks = readSysctl(INHERIT_MARK) === "1";
  private readonly exits = new Map<boolean, Exits>();

  constructor(private readonly ruleset: Ruleset) {}

  /** If one flow's SYN-ACKs must pass the firewall, all of the listener's do. */
  judge(flows: readonly Flow[]): FirewallReport {
    const report = merge(flows.map((flow) => this.judgeFlow(flow, false)));
    return report.editsSynAcks ? merge(flows.map((flow) => this.judgeFlow(flow, true))) : report;
  }

  private judgeFlow(flow: Flow, alwaysHandedOver: boolean): FirewallReport {
    const syn = travel(this.ruleset, { ...flow, outbound: false, flags: TcpFlag.syn, state: TrackingState.new });
    const report = merge([
      this.judgeAcks(flow, syn),
      ...clampsIn(syn),
      ...this.judgeSynAcks(flow, syn, alwaysHandedOver),
    ]);
    return report.exposure ? { ...NO_OBJECTION, ceded: [flow.local], exposure: report.exposure } : report;
  }

  private judgeAcks(flow: Flow, syn: Journey): FirewallReport {
    const { strict } = this;
    const send = (state: number, outbound = false): Journey =>
      travel(this.ruleset, { ...flow, flags: TcpFlag.ack, state, outbound });
    const [ack, invalidAck] = [send(TrackingState.established), send(TrackingState.invalid)];
    // Conntrack picks a flow up from its ACK, unless it is strict. One that it did not pick up stays invalid both ways.
    const statelessAck = strict ? invalidAck : send(TrackingState.new);
    const [dropsInvalidAnswers] = dropsOnly(send(TrackingState.invalid, true), send(TrackingState.established, true));
    return {
      ...NO_OBJECTION,
      exposure: objectionTo({ target: targetOf(flow), strict, syn, ack, statelessAck, dropsInvalidAnswers }),
      dropsInvalid: dropsInvalidAnswers !== undefined || dropsOnly(invalidAck, statelessAck).length > 0,
    };
  }

  /** For each device that one may leave by, and each mark that its connection may have. */
  private judgeSynAcks(flow: Flow, syn: Journey, alwaysHandedOver: boolean): FirewallReport[] {
    if (!syn.passes || this.ruleset.baseChains.length === 0) return [];
    const exits = this.exitsFor(flow.local);
    const send = (device: Device, state: number, connectionMark = 0): Journey =>
      travel(this.ruleset, {
        ...flow,
        device,
        outbound: true,
        flags: TcpFlag.syn | TcpFlag.ack,
        state,
        connectionMark,
      });
    const marks: Effect[] = [
      ...effectsNamed(syn, "mark", "connection mark"),
      ...effectsNamed(send(flow.device, TrackingState.established), "connection mark"),
    ];
    const values = [...new Set([0, ...marks.map(({ value = 0 }) => value)])].slice(0, MOST_MARKS);
    return [flow.device, ...exits.devices.filter(({ index }) => index !== flow.device.index)].flatMap((device) => {
      const handedOver = send(device, TrackingState.invalid);
      return values.flatMap((connectionMark) => {
        const ordinary = send(device, TrackingState.established, connectionMark);
        const { needsFirewall, ...verdict } = judgeSynAck({
          target: targetOf(flow),
          arrival: flow.device,
          ordinary,
          handedOver,
          inherited: this.inheritsMarks ? effectsNamed(syn, "mark") : [],
          routedByHost: exits.byHost,
          alwaysHandedOver,
          routesChosenBy: (mark) => exits.chosenBy(mark, flow.local, flow.port),
        });
        return [{ ...NO_OBJECTION, ...verdict, editsSynAcks: needsFirewall }, ...clampsIn(ordinary)];
      });
    });
  }

  private exitsFor({ address }: Prefix): Exits {
    const ipv6 = !isIpv4(address);
    const exits = this.exits.get(ipv6) ?? new Exits(listLinks(), ipv6);
    this.exits.set(ipv6, exits);
    return exits;
  }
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
  let reading: Judge | undefined;
  return (port, covered) => {
    try {
      reading ??= new Judge(new Ruleset([...readBaseChains(), ...legacyChains]));
      const locals = covered.length > MOST_PREFIXES ? familiesOf(covered) : covered;
      return reading.judge(locals.flatMap((local) => devices.map((device) => ({ local, port, device }))));
    } catch (error) {
      if (error instanceof SystemError) return undefined;
      throw error;
    }
  };
}
