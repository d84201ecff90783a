import type { Steps } from "../../base/steps.js";
import { SystemError } from "../../linux/libc.js";
import { type Link, listLinks } from "../../linux/link.js";
import { type ListeningSocket, tryListeningSockets } from "../../linux/listening.js";
import { findRoute, listRules, type RouteQuery, routeVariants } from "../../linux/route.js";
import { redirectsIngress } from "../../linux/traffic-control.js";
import { isIpv4, type Prefix } from "../../wire/address.js";
import type { Attachment } from "../../xdp/attachment.js";
import type { SeenFlow } from "../../xdp/kernel-view.js";
import { type Coverable, coverageOf, localPrefixes } from "./coverage.js";
import { outletsOf } from "./egress.js";
import { type Admission, admissionOf } from "./firewall/admission.js";
import { BarredClients } from "./firewall/barred.js";
import { HostExits } from "./firewall/exits.js";
import type { LegacyTables } from "./firewall/legacy.js";
import { hasNatChains } from "./firewall/nat.js";
import type { Owner } from "./firewall/packet.js";
import { arrivalsOf, Firewall, type FirewallReport, firewallSettings, ownersOf } from "./firewall/report.js";

type Sockets = readonly ListeningSocket[] | undefined;

interface Finding {
  readonly covered: readonly Prefix[];
  /** Undefined where the rules could not be read. */
  readonly report: FirewallReport | undefined;
}

interface Survey {
  /** One for each listener. */
  readonly findings: readonly Finding[];
  /** The addresses that a wildcard may cover. */
  readonly local: readonly Prefix[];
}

/** What the firewall's verdicts hang on, and no event tells of. */
function unannouncedFacts(listeners: readonly Coverable[], sockets: Sockets): string {
  return JSON.stringify([firewallSettings(), listeners.map(({ port }) => ownersOf(port, sockets))]);
}

/** In any VRF, and with any mark or user. A blackhole route is a common way to ban a client. */
function hasWayBack(flow: SeenFlow, links: readonly Link[]): boolean {
  const variants = (): Partial<RouteQuery>[] => [
    ...routeVariants(listRules(!isIpv4(flow.remote))),
    ...links.filter(({ kind }) => kind === "vrf").map(({ index }) => ({ device: index })),
  ];
  return findRoute(flow) !== undefined || variants().some((variant) => findRoute({ ...flow, ...variant }));
}

/** Reads the host's firewall, addresses and ways out, as they bear on kernel listeners. */
export class HostRules {
  outlets: readonly number[] = [];
  /** The last reading of the rules failed. The end of an error such as EMFILE is not announced. */
  unread = false;
  private readonly firewall = new Firewall();
  private unannounced = "";
  private hasNatChains = false;
  /** As of the last reading. A change of either leads to another. */
  private exits = new HostExits([]);
  private sockets: Sockets;

  constructor(
    private readonly attachment: Pick<Attachment, "interfaces">,
    private readonly legacy: LegacyTables,
  ) {}

  /** Whether an ACK would lose the request that the TC program gives it: to NAT, or on its way through an IFB device. */
  losesRequests(): boolean {
    return this.hasNatChains || this.legacy.hasNat || this.outlets.some(redirectsIngress);
  }

  /** Whether something that the kernel does not announce has changed since the last reading. */
  isStale(listeners: readonly Coverable[], sockets: Sockets): boolean {
    return unannouncedFacts(listeners, sockets) !== this.unannounced;
  }

  *read(listeners: readonly Coverable[]): Steps<Survey> {
    this.unread = false;
    try {
      return yield* this.survey(listeners);
    } catch (error) {
      this.unread = true;
      throw error;
    }
  }

  /** By the rules and the routes as they are now. */
  *judgeClient(flow: SeenFlow, amidStrays: boolean): Steps<Admission> {
    try {
      const { links } = this.exits;
      const arrivals = arrivalsOf(this.attachment.interfaces.present, links);
      const hooked = links.find(({ index }) => index === flow.interfaceIndex);
      const above = arrivals.filter(({ name, beneath = [] }) => hooked && [name, ...beneath].includes(hooked.name));
      if (!hasWayBack(flow, links)) return "blocked";
      return yield* admissionOf(
        this.firewall.open(this.legacy.chains),
        flow,
        above.length > 0 ? above : arrivals,
        amidStrays,
      );
    } catch (error) {
      if (error instanceof SystemError) return "in_doubt";
      throw error;
    }
  }

  /** One for each family. */
  barredClients(writtenLists: readonly string[]): BarredClients[] {
    const { exits } = this;
    const [book, arrivals] = [
      this.firewall.open(this.legacy.chains),
      arrivalsOf(this.attachment.interfaces.present, exits.links),
    ];
    return [false, true].map((ipv6) => new BarredClients(book, ipv6, exits.of(ipv6), arrivals, writtenLists));
  }

  ownersOn(port: number): Owner[] {
    return ownersOf(port, this.sockets);
  }

  private *survey(listeners: readonly Coverable[]): Steps<Survey> {
    const local = listeners.some(({ wildcard }) => wildcard) ? localPrefixes() : [];
    const sockets = tryListeningSockets(listeners.map(({ port }) => port));
    this.unannounced = unannouncedFacts(listeners, sockets);
    this.hasNatChains = hasNatChains() ?? this.hasNatChains;
    if (this.legacy.looksChanged()) this.legacy.read();
    yield;
    const served = this.attachment.interfaces.present;
    const exits = new HostExits(listLinks(), served);
    this.exits = exits;
    this.sockets = sockets;
    this.outlets = outletsOf(served, exits);
    const judge = this.firewall.read(served, exits, this.legacy.chains);
    const findings: Finding[] = [];
    for (const listener of listeners) {
      const covered = coverageOf(listener, local);
      // Rules that changed while they were read have been announced, and are read again.
      const report = yield* judge(listener.port, covered, this.ownersOn(listener.port));
      this.unread ||= !report;
      findings.push({ covered, report });
    }
    return { findings, local };
  }
}
