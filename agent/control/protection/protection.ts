import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { MAX_SPARED_SOURCES } from "../../abi/protection.js";
import { now } from "../../base/clock.js";
import { messageOf } from "../../base/error.js";
import type { Log } from "../../base/log.js";
import { finish, type Steps } from "../../base/steps.js";
import type { Detour } from "../../drivers/detour.js";
import { tryListeningSockets } from "../../linux/listening.js";
import { watchRuleset } from "../../linux/nftables.js";
import { Pacer } from "../../linux/pacer.js";
import { watchRoutes } from "../../linux/route.js";
import type { LegacyName } from "../../linux/xtables.js";
import type { RouteMirror } from "../../routing/mirror.js";
import { formatAddress, type Prefix } from "../../wire/address.js";
import type { Attachment } from "../../xdp/attachment.js";
import { Exemptions } from "../../xdp/exemptions.js";
import { KernelView, type SeenFlow } from "../../xdp/kernel-view.js";
import type { SlottedListener } from "../../xdp/settings.js";
import type { Sysctls } from "../sysctls.js";
import { Bars } from "./bars.js";
import { Challenges } from "./challenges.js";
import { formatPrefix } from "./coverage.js";
import { EgressTrials } from "./egress.js";
import {
  deviceExposure,
  type Exposure,
  failedHandshakeExposure,
  overflowExposure,
  startingExposure,
  synCookieExposure,
} from "./exposure.js";
import { LegacyTables } from "./firewall/legacy.js";
import { NO_OBJECTION } from "./firewall/report.js";
import { Guard } from "./guard.js";
import { HostRules } from "./host-rules.js";
import { LearnedMtus } from "./learned-mtus.js";
import { LinuxCookies } from "./linux-cookies.js";
import { Overflow } from "./overflow.js";
import { Pickups } from "./pickups.js";
import { type Queues, readQueues } from "./queues.js";
import { repeatSynAcks } from "./repeats.js";
import { Samples } from "./samples.js";
import { type Judged, NO_SERVERS, ServerSearch, type Servers } from "./servers.js";
import { clearSigns } from "./signs.js";
import { TrackedEntries } from "./tracked-entries.js";
import { UsedFlows } from "./used-flows.js";

/** For what the kernel does not announce: sysctls, listening sockets, legacy iptables and TC programs. */
const ROUND_MS = 1000;
const WATCH_MS = 50;
/** Reading legacy tables that look unchanged takes one part in this many of the time, at most. So do learned MTUs. */
const REREADING_SHARE = 200;
/** The same for the lists of outgoing bans, which can be long. */
const BARRING_SHARE = 50;
/** Linux's cookies that are on their way back are read wrongly once tcp_timestamps is put back. */
const LAST_ACK_MS = 500;
/** How long a status waits for a change of the host to be judged. */
const CATCH_UP_MS = 500;
/** A shorter wait for conntrack's flows is a part of the start, and is over before a status is given. */
const BRIEF_MS = 0.8 * CATCH_UP_MS;
const MOST_LISTED = 1024;
const MOST_ZONES = 8;
/** Work that clients wait for may take one part in this many of the time. */
const URGENT_SHARE = 3;
const EVERY_ADDRESS: Prefix = { address: new Uint8Array(16), bits: 0 };

export interface ListenerProtection extends Partial<Queues> {
  /** Of a kernel listener: those of its interfaces, and all else that its wildcard covers. */
  readonly addresses?: readonly string[];
  readonly protected: boolean;
  readonly whyUnprotected?: Exposure;
  /** The host has changed, and these two are from before that. */
  readonly verdictPending?: true;
}

interface Guarded extends Judged {
  guard: Guard;
  readonly overflow: Overflow;
  servers: Servers;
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
  private readonly rules: HostRules;
  private readonly search: ServerSearch;
  private readonly usedFlows: UsedFlows;
  private readonly entries: TrackedEntries;
  private readonly samples: Samples;
  private readonly bars: Bars;
  private readonly mtus: LearnedMtus;
  private pickups: Pickups | undefined;
  private guarded = new Map<string, Guarded>();
  private watches: { close(): void }[] = [];
  /** Flows whose sockets XDP has found unprimed since the last round. */
  private unprimed: SeenFlow[] = [];
  private closed = false;
  private behind: true | undefined;
  private trouble: Exposure | undefined;
  private readonly hostChange = new Pacer(() => this.inSteps(this.refresh()));
  private readonly rounds = new Pacer(() => this.attempt(() => this.goRound()), WATCH_MS);
  private readonly settling = new Pacer(() => this.attempt(() => this.settle()), WATCH_MS);
  private readonly weighing = new Pacer(() => this.inSteps(this.weighFailures()), 0, URGENT_SHARE);
  private readonly remembering = new Pacer(
    () => this.inSteps(this.usedFlows.follow(() => this.closed || this.publish())),
    0,
    URGENT_SHARE,
  );
  private readonly barring = new Pacer(() => this.followBars(), 0, BARRING_SHARE);
  private readonly learning = new Pacer(() => this.inSteps(this.mtus.follow()), 0, REREADING_SHARE);
  private readonly repeating = new Pacer(() => this.inSteps(repeatSynAcks(this.view, this.detour)));
  private readonly tracking = new Pacer(() => this.pickups && this.inSteps(this.pickups.complete()));
  private readonly rereading = new Pacer(() => this.attempt(() => this.rereadLegacy()), 0, REREADING_SHARE);

  constructor(
    private readonly attachment: Attachment,
    private readonly routes: RouteMirror,
    private readonly detour: Detour,
    sysctls: Sysctls,
    private readonly log: Log,
    legacyTables: () => readonly LegacyName[] | undefined,
    inherits = false,
  ) {
    this.legacy = new LegacyTables(legacyTables);
    this.view = new KernelView(attachment.front);
    this.entries = new TrackedEntries(this.view);
    this.usedFlows = new UsedFlows(this.view, this.entries, inherits);
    this.exemptions = new Exemptions(attachment.front);
    this.cookies = new LinuxCookies(this.view, sysctls);
    this.egress = new EgressTrials(this.view, log);
    this.rules = new HostRules(attachment, this.legacy);
    this.samples = new Samples(this.view, this.entries, this.rules, new Challenges(this.view, detour));
    this.mtus = new LearnedMtus(this.view);
    this.bars = new Bars(this.rules, this.exemptions);
    this.search = new ServerSearch(attachment, this.view, routes, this.cookies);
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
    this.barring.cancel();
    this.guarded = new Map(entries);
    this.usedFlows.listen(entries.map(([, { listener }]) => listener));
    if (entries.length === 0) this.stopWatching();
    else if (this.watches.length === 0) this.startWatching();
    finish(this.readHost());
    finish(this.followBars());
    if (entries.length > 0) this.learning.ask();
    this.goRound();
  }

  /** The operator may have mended what made handshakes fail. */
  forgive(): void {
    if (this.guarded.size === 0) return;
    for (const each of this.guarded.values()) {
      each.guard = new Guard();
      // These began before the mend, and would trip the new guard.
      for (const watch of this.view.watches(each.listener.slot)) watch.release();
      clearSigns(this.view, each.listener.slot);
    }
    this.egress.retry();
    this.publish();
  }

  /** Once the old agent's programs have left. What their answers led to says nothing of ours. */
  takeOver(): void {
    this.forgive();
    this.usedFlows.takeOver();
    this.remembering.ask();
  }

  get awaitsFlows(): boolean {
    return [...this.guarded.keys()].some((name) => this.usedFlows.awaits(name));
  }

  reopen(flow: SeenFlow): void {
    this.attempt(() => this.usedFlows.reopen(flow));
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
    const done = Promise.all([this.hostChange.done(), this.awaitsFlows && this.remembering.done()]).then(() => false);
    this.behind = (await Promise.race([done, sleep(CATCH_UP_MS, true, { ref: false })])) || undefined;
    if (this.awaitsFlows) this.attempt(() => this.publish());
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
    this.exemptions.cede(new Map(slots.map((slot) => [slot, [EVERY_ADDRESS]])));
    await sleep(LAST_ACK_MS);
  }

  private measure({ covered, servers }: Guarded): Partial<ListenerProtection> {
    const addresses = covered.slice(0, MOST_LISTED).map(formatPrefix);
    return { addresses, verdictPending: this.behind, ...readQueues(this.view, servers.flows) };
  }

  private begin(slot: number): Omit<Guarded, "listener"> {
    for (const watch of this.view.watches(slot)) watch.release();
    clearSigns(this.view, slot);
    return {
      guard: new Guard(),
      overflow: new Overflow(),
      covered: [],
      firewall: NO_OBJECTION,
      servers: NO_SERVERS,
      announced: undefined,
    };
  }

  private startWatching(): void {
    const timer = setInterval(() => {
      this.rounds.ask();
      this.repeating.ask();
      this.tracking.ask();
      this.learning.ask();
      this.routes.glance();
      if (this.rules.unread) this.hostChange.ask();
      if (this.bars.volatile) this.barring.ask();
      if (!this.glanceAtLegacy()) this.rereading.ask();
    }, ROUND_MS).unref();
    this.pickups = new Pickups(this.view, this.entries);
    this.watches = [
      { close: () => clearInterval(timer) },
      this.pickups,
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
    for (const each of Object.values(this)) if (each instanceof Pacer) each.cancel();
  }

  private attempt(work: () => void): undefined {
    try {
      work();
    } catch (error) {
      this.complain(error);
    }
  }

  private *inSteps(work: Steps<void>): Steps<void> {
    try {
      yield* work;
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
    yield* this.readHost();
    this.barring.ask();
    yield;
    this.goRound();
  }

  /** XDP hears of nothing until every listener is judged. */
  private *readHost(): Steps<void> {
    const all = [...this.guarded.values()];
    const { findings, local } = yield* this.rules.read(all.map(({ listener }) => listener));
    for (const [index, each] of all.entries()) {
      each.covered = findings[index].covered;
      if (findings[index].report?.limitsSyns && !each.firewall.limitsSyns)
        this.log.info({ listener: each.listener.name }, "clients share a firewall limit, so XDP keeps a flood from it");
      each.firewall = findings[index].report ?? each.firewall;
      this.view.write(each.listener.slot, "firewallMss", each.firewall.mss);
      this.view.write(each.listener.slot, "firewallEdits", Number(each.firewall.editsSynAcks));
      this.view.write(each.listener.slot, "firewallStripsTimestamps", Number(each.firewall.stripsTimestamps));
      this.view.write(each.listener.slot, "routedByConnection", Number(each.firewall.routedByConnection));
      this.view.write(each.listener.slot, "firewallLimitsSyns", Number(each.firewall.limitsSyns));
    }
    this.entries.zones = [...new Set(all.flatMap(({ firewall }) => firewall.zones))].slice(0, MOST_ZONES);
    this.cede();
    this.exemptions.setLocal(local);
  }

  private followBars(): Steps<void> {
    return this.inSteps(this.bars.follow([...this.guarded.values()]));
  }

  private goRound(): void {
    const all = [...this.guarded.values()];
    if (all.length > 0 && !this.upgrading) this.attachment.keepIngress();
    const losesRequests = this.rules.losesRequests() || all.some(({ firewall }) => firewall.readsSockets);
    const listeners = all.map(({ listener }) => listener);
    const sockets = tryListeningSockets(listeners.map(({ port }) => port));
    const unprimed = this.unprimed.splice(0);
    this.cookies.describeHost(losesRequests, () => {
      for (const each of all) each.servers = this.search.find(each, sockets, unprimed);
    });
    for (const each of all) {
      each.overflow.hear(this.attachment.front.listenerTallies(each.listener.slot).events.route_not_taken, now());
    }
    if (!all.some(({ servers }) => servers.useLinuxCookies)) this.cookies.release();
    this.trouble = synCookieExposure();
    this.remembering.ask();
    this.samples.noteAborts();
    this.settle();
    this.publish();
    this.egress.follow(this.rules.outlets);
    if (this.rules.isStale(listeners, sockets)) this.hostChange.ask();
  }

  private settle(): void {
    const results = [...this.guarded.values()].map(({ listener, guard }) => this.samples.settle(listener.slot, guard));
    if (results.some(({ open }) => open)) this.settling.ask();
    if (results.some(({ changed }) => changed)) this.publish();
    if (this.samples.hasFailures) this.weighing.ask();
  }

  private *weighFailures(): Steps<void> {
    yield* this.samples.weigh();
    this.publish();
    this.settling.ask();
  }

  private cede(): void {
    const prefixesOf = ({ listener, firewall, guard }: Guarded): Prefix[] => [
      ...(this.usedFlows.awaits(listener.name) ? [EVERY_ADDRESS] : []),
      ...firewall.ceded,
      ...guard.ceded(now()).map(({ address }) => ({ address, bits: 128 })),
    ];
    this.exemptions.cede(new Map([...this.guarded.values()].map((each) => [each.listener.slot, prefixesOf(each)])));
  }

  private publish(): void {
    const all = [...this.guarded.values()];
    this.cede();
    const share = Math.floor(MAX_SPARED_SOURCES / all.length);
    this.exemptions.spare(
      new Map(all.map(({ listener, guard }) => [listener.slot, guard.sparedSources(now()).slice(-share)])),
    );
    for (const each of all) this.announce(each);
  }

  private announce(each: Guarded): void {
    const [condemned] = each.guard.ceded(now());
    const listener = each.listener.name;
    const exposure =
      each.firewall.exposure ??
      (condemned && failedHandshakeExposure(formatAddress(condemned.address), condemned.translated)) ??
      this.trouble ??
      each.servers.trouble ??
      (this.usedFlows.awaits(listener, BRIEF_MS) ? startingExposure(listener) : undefined) ??
      (each.overflow.lasts(now()) ? overflowExposure(listener) : undefined) ??
      deviceExposure(this.attachment.interfaces.faults);
    if (exposure && exposure.reason !== each.announced?.reason) {
      this.log.warn({ listener, ...exposure }, "a listener is not protected");
    }
    if (!exposure && each.announced) this.log.info({ listener }, "a listener is protected again");
    each.announced = exposure;
  }
}
