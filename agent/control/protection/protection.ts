import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { now } from "../../base/clock.js";
import { messageOf } from "../../base/error.js";
import type { Log } from "../../base/log.js";
import { finish, type Steps } from "../../base/steps.js";
import { listLinks } from "../../linux/link.js";
import { type ListeningSocket, tryListeningSockets } from "../../linux/listening.js";
import { watchRuleset } from "../../linux/nftables.js";
import { watchRoutes } from "../../linux/route.js";
import type { LegacyName } from "../../linux/xtables.js";
import type { RouteMirror } from "../../routing/mirror.js";
import { formatAddress, type Prefix } from "../../wire/address.js";
import type { Attachment } from "../../xdp/attachment.js";
import { Exemptions } from "../../xdp/exemptions.js";
import { KernelView, type SeenFlow } from "../../xdp/kernel-view.js";
import type { SlottedListener } from "../../xdp/settings.js";
import type { Sysctls } from "../sysctls.js";
import { coverageOf, formatPrefix, localPrefixes, serverAddresses } from "./coverage.js";
import { EgressTrials, outletsOf } from "./egress.js";
import {
  deviceExposure,
  type Exposure,
  failedHandshakeExposure,
  multicastExposure,
  noServerExposure,
  overflowExposure,
  ownRouteExposure,
  synCookieExposure,
  unknownWayExposure,
  unseenServerExposure,
} from "./exposure.js";
import { LegacyTables } from "./firewall/legacy.js";
import { hasNatChains } from "./firewall/nat.js";
import {
  arrivalsOf,
  Firewall,
  type FirewallReport,
  firewallSettings,
  NO_OBJECTION,
  ownersOf,
} from "./firewall/report.js";
import { Guard } from "./guard.js";
import { LinuxCookies } from "./linux-cookies.js";
import { settleWatches } from "./outcomes.js";
import { Overflow } from "./overflow.js";
import { Pacer } from "./pacer.js";
import { type Queues, readQueues } from "./queues.js";

/** For what the kernel does not announce: sysctls, listening sockets, legacy iptables and TC programs. */
const ROUND_MS = 1000;
const WATCH_MS = 50;
/** Reading legacy tables that look unchanged takes one part in this many of the time, at most. */
const REREADING_SHARE = 200;
/** Linux's cookies that are on their way back are read wrongly once tcp_timestamps is put back. */
const LAST_ACK_MS = 500;
/** How long a SYN that only the kernel could answer counts as a sign of how the host is reached. */
const SIGN_MS = 600_000;
/** How long a status waits for a change of the host to be judged. */
const CATCH_UP_MS = 500;
const MOST_LISTED = 1024;
const LIBERAL_TRACKING = "net.netfilter.nf_conntrack_tcp_be_liberal";

export interface ListenerProtection extends Partial<Queues> {
  /** Of a kernel listener: those of its interfaces, and all else that its wildcard covers. */
  readonly addresses?: readonly string[];
  readonly protected: boolean;
  readonly whyUnprotected?: Exposure;
  /** The host has changed, and these two are from before that. */
  readonly verdictPending?: true;
}

interface Guarded {
  listener: SlottedListener;
  guard: Guard;
  readonly overflow: Overflow;
  covered: readonly Prefix[];
  firewall: FirewallReport;
  /** One for each listening socket, or group of them, that XDP finds. */
  serverFlows: SeenFlow[];
  serverTrouble: Exposure | undefined;
  /** Stays set, so that a server's restart does not flip a sysctl. */
  usesLinuxCookies: boolean;
  announced: Exposure | undefined;
}

/** Finds out where a kernel listener's stateless handshakes would fail, and there makes them work or steps aside. */
export class Protection {
  /** A new agent's TC program is then ahead of ours, and must not be overtaken. */
  upgrading = false;
  private readonly view: KernelView;
  private readonly exemptions: Exemptions;
  private readonly cookies: LinuxCookies;
  private readonly legacy: LegacyTables;
  private readonly egress: EgressTrials;
  private outlets: readonly number[] = [];
  private guarded = new Map<string, Guarded>();
  private watches: { close(): void }[] = [];
  /** Flows whose sockets XDP has found unprimed since the last round. */
  private unprimed: SeenFlow[] = [];
  private readonly firewall = new Firewall();
  private unannounced = "";
  /** The last reading of the rules failed. The end of an error such as EMFILE is not announced either. */
  private unread = false;
  private hasNatChains = false;
  private closed = false;
  private behind: true | undefined;
  private trouble: Exposure | undefined;
  private readonly hostChange = new Pacer(() => this.refresh());
  private readonly rounds = new Pacer(() => this.attempt(() => this.goRound()), WATCH_MS);
  private readonly settling = new Pacer(() => this.attempt(() => this.settle()), WATCH_MS);
  private readonly rereading = new Pacer(() => this.attempt(() => this.rereadLegacy()), 0, REREADING_SHARE);

  constructor(
    private readonly attachment: Attachment,
    private readonly routes: RouteMirror,
    private readonly sysctls: Sysctls,
    private readonly log: Log,
    legacyTables: () => readonly LegacyName[] | undefined,
  ) {
    this.legacy = new LegacyTables(legacyTables);
    this.view = new KernelView(attachment.front);
    this.exemptions = new Exemptions(attachment.front);
    this.cookies = new LinuxCookies(this.view, sysctls);
    this.egress = new EgressTrials(this.view, log);
  }

  /** Call it before XDP hears of these listeners, so that their first SYN finds everything in place. */
  follow(listeners: readonly SlottedListener[]): void {
    const entries = listeners
      .filter(({ mode }) => mode === "kernel")
      .map((listener): [string, Guarded] => [
        listener.name,
        { ...(this.guarded.get(listener.name) ?? this.begin(listener.slot)), listener },
      ]);
    if (this.closed || entries.length + this.guarded.size === 0) return;
    const isKnown = ([name, { listener }]: [string, Guarded]): boolean =>
      isDeepStrictEqual(listener, this.guarded.get(name)?.listener);
    if (entries.length === this.guarded.size && entries.every(isKnown)) {
      this.hostChange.ask();
      return;
    }
    this.hostChange.cancel();
    this.guarded = new Map(entries);
    if (entries.length === 0) this.stopWatching();
    else if (this.watches.length === 0) this.startWatching();
    finish(this.readHost());
    this.goRound();
  }

  /** The operator may have mended what made handshakes fail. */
  forgive(): void {
    if (this.guarded.size === 0) return;
    for (const each of this.guarded.values()) {
      each.guard = new Guard();
      // These began before the mend, and would trip the new guard.
      for (const watch of this.view.watches(each.listener.slot)) watch.release();
      this.view.write(each.listener.slot, "lastUnknownWay", 0);
    }
    this.egress.retry();
    this.publish();
  }

  /** Returns whether legacy iptables looks changed, in which case it is read again. */
  glanceAtLegacy(): boolean {
    const changed = this.guarded.size > 0 && this.legacy.looksChanged();
    if (changed) this.hostChange.ask();
    return changed;
  }

  get exposures(): Exposure[] {
    return [...this.guarded.values()].flatMap(({ announced }) => announced ?? []);
  }

  /** Looks at the host, and waits a little for what has changed to be judged at the usual pace. */
  async catchUp(): Promise<void> {
    if (this.guarded.size === 0) return;
    this.glanceAtLegacy();
    this.attempt(() => this.goRound());
    this.behind = (await Promise.race([this.hostChange.done(), sleep(CATCH_UP_MS, true, { ref: false })])) || undefined;
  }

  /** The function that it returns takes a listener's name. */
  describe(): (name: string) => ListenerProtection {
    return (name) => {
      const guarded = this.guarded.get(name);
      const whyUnprotected = guarded ? guarded.announced : deviceExposure(this.attachment.interfaces.faults);
      return { protected: !whyUnprotected, whyUnprotected, ...(guarded && this.measure(guarded)) };
    };
  }

  /** Touches nothing more, as when a new agent has taken over. */
  resign(): void {
    this.closed = true;
    this.stopWatching();
    this.guarded.clear();
  }

  /** Leaves every SYN to the kernel, and resolves once the sysctls may be put back. */
  async close(): Promise<void> {
    const slots = [...this.guarded.values()].map(({ listener }) => listener.slot);
    this.resign();
    const times = slots.map((slot) => this.view.read(slot, "lastLinuxCookie"));
    if (!times.some((time) => time !== 0 && Math.abs((now() - time) | 0) < LAST_ACK_MS)) return;
    this.exemptions.cede(new Map(slots.map((slot) => [slot, [{ address: new Uint8Array(16), bits: 0 }]])));
    await sleep(LAST_ACK_MS);
  }

  private measure({ covered, serverFlows }: Guarded): Partial<ListenerProtection> {
    const addresses = covered.slice(0, MOST_LISTED).map(formatPrefix);
    return { addresses, verdictPending: this.behind, ...readQueues(this.view, serverFlows) };
  }

  private begin(slot: number): Omit<Guarded, "listener"> {
    for (const watch of this.view.watches(slot)) watch.release();
    this.view.write(slot, "lastGroupSyn", 0);
    this.view.write(slot, "lastUnknownWay", 0);
    return {
      guard: new Guard(),
      overflow: new Overflow(),
      covered: [],
      firewall: NO_OBJECTION,
      serverFlows: [],
      serverTrouble: undefined,
      usesLinuxCookies: false,
      announced: undefined,
    };
  }

  private startWatching(): void {
    const timer = setInterval(() => {
      this.rounds.ask();
      if (this.unread) this.hostChange.ask();
      if (!this.glanceAtLegacy()) this.rereading.ask();
    }, ROUND_MS).unref();
    this.watches = [
      { close: () => clearInterval(timer) },
      watchRoutes(() => this.hostChange.ask()),
      this.view.onCall((flow) => {
        if (flow) this.unprimed.push(flow);
        (flow ? this.rounds : this.settling).ask();
      }),
    ];
    this.attempt(() => this.watches.push(watchRuleset(() => this.hostChange.ask())));
  }

  private stopWatching(): void {
    for (const watch of this.watches.splice(0)) watch.close();
    for (const pacer of [this.hostChange, this.rounds, this.settling, this.rereading]) pacer.cancel();
  }

  private attempt(work: () => void): undefined {
    try {
      work();
    } catch (error) {
      this.complain(error);
    }
  }

  private complain(error: unknown): void {
    this.log.error({ error: messageOf(error) }, "could not follow the host's changes");
  }

  private rereadLegacy(): void {
    if (this.legacy.read()) this.hostChange.ask();
  }

  private *refresh(): Steps<void> {
    try {
      yield* this.readHost();
      yield;
      this.goRound();
    } catch (error) {
      this.complain(error);
    }
  }

  /** XDP hears of nothing until every listener is judged. */
  private *readHost(): Steps<void> {
    const all = [...this.guarded.values()];
    const local = all.some(({ listener }) => listener.wildcard) ? localPrefixes() : [];
    const sockets = tryListeningSockets(all.map(({ listener }) => listener.port));
    this.unannounced = unannouncedFacts(all, sockets);
    this.unread = false;
    this.hasNatChains = hasNatChains() ?? this.hasNatChains;
    if (this.legacy.looksChanged()) this.legacy.read();
    yield;
    const [served, links] = [this.attachment.interfaces.present, listLinks()];
    this.outlets = outletsOf(served, links);
    const judge = this.firewall.read(arrivalsOf(served, links), this.legacy.chains);
    const findings: Pick<Guarded, "covered" | "firewall">[] = [];
    for (const { listener, firewall } of all) {
      const covered = coverageOf(listener, local);
      // Rules that changed while they were read have been announced, and are read again.
      const report = yield* judge(listener.port, covered, ownersOf(listener.port, sockets));
      this.unread ||= !report;
      findings.push({ covered, firewall: report ?? firewall });
    }
    for (const [index, each] of all.entries()) {
      Object.assign(each, findings[index]);
      this.view.write(each.listener.slot, "firewallMss", each.firewall.mss);
      this.view.write(each.listener.slot, "firewallEdits", Number(each.firewall.editsSynAcks));
      this.view.write(each.listener.slot, "routedByConnection", Number(each.firewall.routedByConnection));
    }
    this.cede();
    this.exemptions.setLocal(local);
  }

  private goRound(): void {
    const all = [...this.guarded.values()];
    if (all.length > 0 && !this.upgrading) this.attachment.keepIngress();
    this.cookies.describeHost(this.hasNatChains || this.legacy.hasNat);
    const sockets = tryListeningSockets(all.map(({ listener }) => listener.port));
    const unprimed = this.unprimed.splice(0);
    for (const each of all) {
      this.findServers(each, sockets, unprimed);
      each.overflow.hear(this.attachment.front.listenerTallies(each.listener.slot).events.route_not_taken, now());
    }
    if (!all.some(({ usesLinuxCookies }) => usesLinuxCookies)) this.cookies.release();
    this.trouble = synCookieExposure();
    this.settle();
    this.publish();
    this.egress.follow(this.outlets);
    if (unannouncedFacts(all, sockets) !== this.unannounced) this.hostChange.ask();
  }

  private findServers(each: Guarded, sockets: readonly ListeningSocket[] | undefined, unprimed: SeenFlow[]): void {
    const { name, port, slot, addresses } = each.listener;
    const locals = sockets ? serverAddresses(each.listener, each.covered, sockets) : addresses;
    const devices = this.attachment.interfaces.attached.map(({ site }) => site.device.index);
    const flows = locals.flatMap((local) =>
      devices.map((interfaceIndex) => ({ remote: local, local, remotePort: 0, localPort: port, interfaceIndex })),
    );
    const seen = [...flows, ...unprimed.filter(({ localPort }) => localPort === port)]
      .map((flow) => ({ flow, ...this.view.probe({ ...flow, remotePort: 0 }) }))
      .filter(({ socket }) => socket !== 0n);
    each.serverFlows = [...new Map(seen.map(({ socket, flow }) => [socket, flow])).values()];
    const needy = seen
      .filter(({ needsLinuxCookie }) => needsLinuxCookie)
      .map(({ flow }) => ({ ...flow, remotePort: 0 }));
    each.usesLinuxCookies ||= needy.length > 0;
    const unrouted = seen.filter(({ sender }) => !this.routes.serve(sender, each.firewall.editsSynAcks));
    each.serverTrouble =
      this.cookies.prepare(needy) ??
      (unrouted.length > 0 ? ownRouteExposure(name) : undefined) ??
      (this.sawLately(slot, "lastUnknownWay") ? unknownWayExposure(name) : undefined) ??
      (this.sawLately(slot, "lastGroupSyn") ? multicastExposure(name) : undefined);
    this.view.write(slot, "wantsPriming", 0);
    if (seen.length > 0) return;
    each.serverTrouble = sockets && flows.length > 0 ? unseenServerExposure(name) : noServerExposure(name, port);
  }

  private sawLately(slot: number, sign: "lastGroupSyn" | "lastUnknownWay"): boolean {
    const time = this.view.read(slot, sign);
    if (time === 0 || ((now() - time) | 0) < SIGN_MS) return time !== 0;
    // The clock wraps round.
    this.view.write(slot, sign, 0);
    return false;
  }

  private settle(): void {
    let doubts = false;
    for (const each of this.guarded.values()) {
      const { slot } = each.listener;
      if (each.firewall.dropsInvalid && this.view.read(slot, "lastSynCookie") !== 0) this.loosenTracking(each);
      const { ended, open } = settleWatches(this.view, slot, now());
      for (const outcome of ended) each.guard.hear(outcome);
      doubts ||= ended.some(({ trial, result }) => trial || result === "failed");
      if (open > 0) this.settling.ask();
    }
    if (doubts) this.publish();
  }

  /** Only a SYN makes conntrack forget an old flow, so a client that reuses its ports looks invalid without this. */
  private loosenTracking(each: Guarded): void {
    const reason = "the firewall would drop a stateless handshake that reuses the ports of a closed connection";
    try {
      this.sysctls.set(LIBERAL_TRACKING, "1", reason);
    } catch (error) {
      each.firewall = { ...each.firewall, dropsInvalid: false };
      this.log.warn({ error: messageOf(error), reason }, "could not change a sysctl");
    }
  }

  private cede(): void {
    const prefixesOf = ({ firewall, guard }: Guarded): Prefix[] => [
      ...firewall.ceded,
      ...guard.ceded(now()).map(({ address }) => ({ address, bits: 128 })),
    ];
    this.exemptions.cede(new Map([...this.guarded.values()].map((each) => [each.listener.slot, prefixesOf(each)])));
  }

  private publish(): void {
    const all = [...this.guarded.values()];
    this.cede();
    this.exemptions.spare(new Map(all.map(({ listener, guard }) => [listener.slot, guard.sparedSources(now())])));
    for (const each of all) this.announce(each);
  }

  private announce(each: Guarded): void {
    const [condemned] = each.guard.ceded(now());
    const exposure =
      each.firewall.exposure ??
      (condemned && failedHandshakeExposure(formatAddress(condemned.address), condemned.translated)) ??
      this.trouble ??
      each.serverTrouble ??
      (each.overflow.lasts(now()) ? overflowExposure(each.listener.name) : undefined) ??
      deviceExposure(this.attachment.interfaces.faults);
    const listener = each.listener.name;
    if (exposure && exposure.reason !== each.announced?.reason) {
      this.log.warn({ listener, ...exposure }, "a listener is not protected");
    }
    if (!exposure && each.announced) this.log.info({ listener }, "a listener is protected again");
    each.announced = exposure;
  }
}

/** What the firewall's verdicts hang on, and no event tells of. */
function unannouncedFacts(all: readonly Guarded[], sockets: readonly ListeningSocket[] | undefined): string {
  return JSON.stringify([firewallSettings(), all.map(({ listener }) => ownersOf(listener.port, sockets))]);
}
