import { isDeepStrictEqual } from "node:util";
import type { Steps } from "../../../base/steps.js";
import { SystemError } from "../../../linux/libc.js";
import type { Link } from "../../../linux/link.js";
import type { ListeningSocket } from "../../../linux/listening.js";
import { type BaseChain, Ruleset, readBaseChains, readGeneration } from "../../../linux/nftables.js";
import { readSysctl } from "../../../linux/sysctl.js";
import { isIpv4, type Prefix, parsePrefix } from "../../../wire/address.js";
import { OptionKind } from "../../../wire/options.js";
import { formatPrefix } from "../coverage.js";
import type { Exposure } from "../exposure.js";
import { countsEverybody, dropsOf, dropsOnly, effectsNamed, metersOf } from "./contrast.js";
import { carriesServed, deviceOf, type Exits, type HostExits } from "./exits.js";
import { type Effect, type Journey, travel } from "./journey.js";
import { LOOSE_TRACKING, objectionTo } from "./objections.js";
import { type Device, type Owner, type Packet, TcpFlag, TrackingState } from "./packet.js";
import { type AddressTests, Rulebook } from "./rulebook.js";
import { judgeSynAck } from "./syn-ack.js";

const INHERIT_MARK = "net.ipv4.tcp_fwmark_accept";
const MOST_MARKS = 16;
const MOST_OWNERS = 8;
/** With more addresses than this, each family is judged as one. */
const MOST_PREFIXES = 256;

/** What the host's rules mean for one kernel listener's stateless handshakes. */
export interface FirewallReport {
  /** The addresses on which only the kernel may answer, and the reason for the first of them. */
  readonly ceded: readonly Prefix[];
  readonly exposure: Exposure | undefined;
  /** The MSS that they clamp a handshake to, or 0. */
  readonly mss: number;
  /** They edit a SYN-ACK, or choose its route by a mark, so XDP's must pass them too. */
  readonly editsSynAcks: boolean;
  /** Linux's cookie then loses the options that it keeps there. */
  readonly stripsTimestamps: boolean;
  /** They may drop the kernel's SYN-ACK to some clients. */
  readonly dropsSynAcks: boolean;
  /** Their sets and ipsets that a SYN or its answer may change. */
  readonly writtenLists: readonly string[];
  /** A connection's mark sends its SYN-ACK back by the interface of its SYN. */
  readonly routedByConnection: boolean;
  /** All clients share a limit on SYNs or connections, which a flood would use up. */
  readonly limitsSyns: boolean;
  /** They ask for an ACK's socket, and would find the TC program's request in place of the listening one. */
  readonly readsSockets: boolean;
  /** Those of conntrack's that they may put a connection in. */
  readonly zones: readonly number[];
}

export const NO_OBJECTION: FirewallReport = {
  ceded: [],
  exposure: undefined,
  mss: 0,
  editsSynAcks: false,
  stripsTimestamps: false,
  dropsSynAcks: false,
  writtenLists: [],
  routedByConnection: false,
  limitsSyns: false,
  readsSockets: false,
  zones: [],
};

/** The sysctls that a report hangs on. The kernel announces no change of them. */
export const firewallSettings = (): string => [LOOSE_TRACKING, INHERIT_MARK].map((name) => readSysctl(name)).join();

/** The devices that netfilter sees the served interfaces' packets come in by. */
export function arrivalsOf(served: readonly Link[], links: readonly Link[]): Device[] {
  return links
    .filter((link) => link.master?.kind !== "bridge" && carriesServed(link, served, links))
    .map((link) => deviceOf(link, links, served));
}

type Flow = Pick<Packet, "local" | "port" | "device" | "owner">;

function merge(reports: readonly FirewallReport[]): FirewallReport {
  const clamps = reports.flatMap(({ mss }) => mss || []);
  return {
    ceded: [...new Set(reports.flatMap(({ ceded }) => ceded))],
    exposure: reports.find(({ exposure }) => exposure)?.exposure,
    mss: clamps.reduce((least, mss) => Math.min(least, mss), clamps[0] ?? 0),
    editsSynAcks: reports.some(({ editsSynAcks }) => editsSynAcks),
    stripsTimestamps: reports.some(({ stripsTimestamps }) => stripsTimestamps),
    dropsSynAcks: reports.some(({ dropsSynAcks }) => dropsSynAcks),
    writtenLists: [...new Set(reports.flatMap(({ writtenLists }) => writtenLists))],
    routedByConnection: reports.some(({ routedByConnection }) => routedByConnection),
    limitsSyns: reports.some(({ limitsSyns }) => limitsSyns),
    readsSockets: reports.some(({ readsSockets }) => readsSockets),
    zones: [...new Set(reports.flatMap(({ zones }) => zones))],
  };
}

/** What the rules take from a handshake's options, and where they make a note of it. */
const tracesOf = (journey: Journey): FirewallReport[] => [
  ...effectsNamed(journey, "mss").map(({ value = 0 }) => ({ ...NO_OBJECTION, mss: value })),
  {
    ...NO_OBJECTION,
    stripsTimestamps: stripsTimestamps(journey),
    writtenLists: effectsNamed(journey, "lists").flatMap(({ list }) => list ?? []),
  },
];

const stripsTimestamps = (journey: Journey): boolean =>
  effectsNamed(journey, "edit").some(({ value }) => value === OptionKind.timestamps);

const targetOf = ({ local, port }: Flow): string => `${formatPrefix(local)} port ${port}`;

/** The agent's own socket sends the SYN-ACKs that it hands over. */
const ownSocket = (): Owner => ({ uid: process.geteuid?.() ?? 0, classId: 0 });

/** The routes and sysctls that the rules work with, as of one time. */
class Host {
  readonly strict = readSysctl(LOOSE_TRACKING) === "0";
  readonly inheritsMarks = readSysctl(INHERIT_MARK) === "1";

  constructor(private readonly exits: HostExits) {}

  exitsFor({ address }: Prefix): Exits {
    return this.exits.of(!isIpv4(address));
  }
}

/** How a listener's SYN-ACKs are sent. */
interface Sending {
  readonly alwaysHandedOver: boolean;
  readonly waivesDscp: boolean;
}

/** Judges one flow, and notes all that its local address had a part in. */
class Trial {
  private readonly tests: AddressTests = new Map();

  constructor(
    private readonly book: Rulebook,
    private readonly host: Host,
    private readonly flow: Flow,
    private readonly sending: Sending,
  ) {}

  *judge(): Steps<FirewallReport> {
    if (this.book.ruleset.baseChains.length === 0) return NO_OBJECTION;
    const syn = yield* this.send({ outbound: false, flags: TcpFlag.syn, state: TrackingState.new });
    return merge([yield* this.judgeAcks(syn), ...tracesOf(syn), ...(yield* this.judgeSynAcks(syn))]);
  }

  /** Whether neither the rules nor the routes tell that address from the flow's. */
  *holdsFor(local: Prefix): Steps<boolean> {
    if (isIpv4(local.address) !== isIpv4(this.flow.local.address)) return false;
    for (const test of this.tests.values()) {
      if (!test(local)) return false;
      yield;
    }
    return true;
  }

  private send(packet: Pick<Packet, "outbound" | "flags" | "state"> & Partial<Packet>): Steps<Journey> {
    const owner = packet.outbound ? this.flow.owner : undefined;
    return travel(this.book, { ...this.flow, owner, ...packet }, this.tests);
  }

  private askRoutes<Answer>(question: string, ask: (local: Prefix) => Answer): Answer {
    const answer = ask(this.flow.local);
    this.tests.set(question, (local) => isDeepStrictEqual(ask(local), answer));
    return answer;
  }

  private *judgeAcks(syn: Journey): Steps<FirewallReport> {
    const { flow, host } = this;
    const { strict } = host;
    const send = (state: number, outbound = false): Steps<Journey> =>
      this.send({ flags: TcpFlag.ack, state, outbound });
    const ack = yield* send(TrackingState.established);
    // Conntrack picks a flow up from its ACK, unless it is strict. One that it did not pick up stays invalid both ways.
    const pickedUp = strict ? TrackingState.invalid : TrackingState.new;
    const statelessAck = yield* send(pickedUp);
    const sendData = (state: number): Steps<Journey> =>
      this.send({ flags: TcpFlag.ack | TcpFlag.psh, state, outbound: false });
    const [data, statelessData] = [yield* sendData(TrackingState.established), yield* sendData(pickedUp)];
    const [answer, invalidAnswer] = [
      yield* send(TrackingState.established, true),
      yield* send(TrackingState.invalid, true),
    ];
    const [dropsInvalidAnswers] = dropsOnly(invalidAnswer, answer);
    const outlivesFirewall = (mark: number | undefined): boolean =>
      host.inheritsMarks || host.exitsFor(flow.local).heedsMark(mark);
    return {
      ...NO_OBJECTION,
      exposure: objectionTo({
        target: targetOf(flow),
        strict,
        syn,
        ack,
        statelessAck,
        data,
        statelessData,
        dropsInvalidAnswers,
        outlivesFirewall,
      }),
      stripsTimestamps: stripsTimestamps(statelessAck),
      limitsSyns: metersOf(syn, countsEverybody).length > 0,
      readsSockets: effectsNamed(statelessAck, "reads the socket").length > 0,
      zones: effectsNamed(syn, "zone").flatMap(({ value }) => value || []),
    };
  }

  /** For each device that one may leave by, and each mark that its connection may have. */
  private *judgeSynAcks(syn: Journey): Steps<FirewallReport[]> {
    if (!syn.passes) return [];
    const { flow, host, sending } = this;
    const exits = host.exitsFor(flow.local);
    const send = (device: Device, state: number, connectionMark = 0, owner = flow.owner): Steps<Journey> =>
      this.send({ device, outbound: true, flags: TcpFlag.syn | TcpFlag.ack, state, connectionMark, owner });
    const marks: Effect[] = [
      ...effectsNamed(syn, "mark", "connection mark"),
      ...effectsNamed(yield* send(flow.device, TrackingState.established), "connection mark"),
    ];
    const values = [...new Set([0, ...marks.map(({ value = 0 }) => value)])].slice(0, MOST_MARKS);
    const routedByHost = this.askRoutes("by host", (local) => exits.byHost(local, flow.port));
    const optionalDscp = sending.waivesDscp ? "waived" : "wanted";
    const reports: FirewallReport[] = [];
    for (const device of [flow.device, ...exits.devices.filter(({ index }) => index !== flow.device.index)]) {
      const handedOver = yield* send(device, TrackingState.invalid, 0, flow.owner && ownSocket());
      for (const connectionMark of values) {
        const ordinary = yield* send(device, TrackingState.established, connectionMark);
        const { needsFirewall, ...verdict } = judgeSynAck({
          target: targetOf(flow),
          arrival: flow.device,
          ordinary,
          handedOver,
          inherited: host.inheritsMarks ? effectsNamed(syn, "mark") : [],
          routedByHost,
          alwaysHandedOver: sending.alwaysHandedOver,
          dscp: exits.heedsDscp ? "needed" : optionalDscp,
          routesChosenBy: (mark) => this.askRoutes(`mark ${mark}`, (local) => exits.chosenBy(mark, local, flow.port)),
        });
        const dropsSynAcks = dropsOf(ordinary).length > 0;
        reports.push({ ...NO_OBJECTION, ...verdict, editsSynAcks: needsFirewall, dropsSynAcks }, ...tracesOf(ordinary));
      }
    }
    return reports;
  }
}

/** What a listener's flows differ in, apart from their local address. */
type Way = Omit<Flow, "local">;

class Judge {
  constructor(
    private readonly book: Rulebook,
    private readonly host: Host,
  ) {}

  /** A DSCP is not worth a listener's protection: no client fails for the want of it. */
  *judge(locals: readonly Prefix[], ways: readonly Way[]): Steps<FirewallReport> {
    const faithful = yield* this.judgeListener(locals, ways, false);
    if (!faithful.exposure) return faithful;
    const plain = yield* this.judgeListener(locals, ways, true);
    return plain.ceded.length < faithful.ceded.length ? plain : faithful;
  }

  /** If one flow's SYN-ACKs must pass the firewall, all of the listener's do. */
  private *judgeListener(locals: readonly Prefix[], ways: readonly Way[], waivesDscp: boolean): Steps<FirewallReport> {
    const report = yield* this.judgeFlows(locals, ways, { waivesDscp, alwaysHandedOver: false });
    return report.editsSynAcks ? yield* this.judgeFlows(locals, ways, { waivesDscp, alwaysHandedOver: true }) : report;
  }

  private *judgeFlows(locals: readonly Prefix[], ways: readonly Way[], sending: Sending): Steps<FirewallReport> {
    const reports: FirewallReport[] = [];
    for (const way of ways) {
      for (let open = locals; open.length > 0; ) {
        const [local, ...rest] = open;
        const trial = new Trial(this.book, this.host, { ...way, local }, sending);
        const report = yield* trial.judge();
        const [alike, unlike]: Prefix[][] = [[local], []];
        for (const each of rest) ((yield* trial.holdsFor(each)) ? alike : unlike).push(each);
        reports.push(report.exposure ? { ...NO_OBJECTION, ceded: alike, exposure: report.exposure } : report);
        open = unlike;
      }
    }
    return merge(reports);
  }
}

function familiesOf(prefixes: readonly Prefix[]): Prefix[] {
  const wholes = new Set(prefixes.map(({ address }) => (isIpv4(address) ? "0.0.0.0/0" : "::/0")));
  return [...wholes].flatMap((text) => parsePrefix(text) ?? []);
}

/** Those of the sockets that listen on a port, each once. None if there are too many to tell apart. */
export function ownersOf(port: number, sockets: readonly ListeningSocket[] = []): Owner[] {
  const all = sockets.filter((each) => each.port === port);
  const isBound = all.some(({ device }) => device !== 0);
  const owners = [...new Map(all.map(({ uid, classId }) => [`${uid} ${classId}`, { uid, classId, isBound }])).values()];
  return owners.length > MOST_OWNERS
    ? []
    : owners.sort((one, other) => one.uid - other.uid || one.classId - other.classId);
}

/** Gives undefined where the rules cannot be read, or changed meanwhile. */
export type Reading = (
  port: number,
  covered: readonly Prefix[],
  owners: readonly Owner[],
) => Steps<FirewallReport | undefined>;

/** Keeps the rules, and what each does to a packet, for as long as they stay the same. */
export class Firewall {
  private known: { generation: number | undefined; book: Rulebook } | undefined;

  /** Judges listeners by one reading of the rules. */
  read(served: readonly Link[], exits: HostExits, legacyChains: readonly BaseChain[]): Reading {
    const devices = arrivalsOf(served, exits.links);
    let judge: Judge | undefined;
    const open = (): Rulebook => this.open(legacyChains);
    return function* (port, covered, owners) {
      try {
        judge ??= new Judge(open(), new Host(exits));
        const senders = owners.length > 0 ? owners : [undefined];
        const ways = devices.flatMap((device) => senders.map((owner) => ({ port, device, owner })));
        return yield* judge.judge(covered.length > MOST_PREFIXES ? familiesOf(covered) : covered, ways);
      } catch (error) {
        if (error instanceof SystemError) return undefined;
        throw error;
      }
    };
  }

  open(legacyChains: readonly BaseChain[]): Rulebook {
    // A device's new name changes its chains, but not the generation. Legacy chains are equal only to themselves.
    const [generation, chains] = [readGeneration(), [...readBaseChains(), ...legacyChains]];
    const known = this.known;
    if (known && known.generation === generation && isDeepStrictEqual(known.book.ruleset.baseChains, chains))
      return known.book;
    this.known = { generation, book: new Rulebook(new Ruleset(chains)) };
    return this.known.book;
  }
}
