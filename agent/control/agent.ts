import { setTimeout as sleep } from "node:timers/promises";
import { messageOf, TfoctlError } from "../base/error.js";
import type { Log } from "../base/log.js";
import { Serial } from "../base/serial.js";
import { version } from "../base/version.js";
import { requireCapabilities } from "../linux/capabilities.js";
import type { StreamInfo } from "../tcp/stream/stream.js";
import type { TraceRequest } from "../workers/contract.js";
import { WorkerPool } from "../workers/pool.js";
import { Servers } from "./adoption/servers.js";
import { parseSize } from "./config/values.js";
import { requireSynCookies } from "./doctor/kernel-listeners.js";
import { judgeServers } from "./doctor/servers.js";
import { UpstreamHealth } from "./health.js";
import { type KeyReport, reportKeys } from "./keys/schedule.js";
import { LogFilter } from "./log-filter.js";
import { type MetricSamples, sampleMetrics } from "./metrics/catalogue.js";
import { renderMetrics } from "./metrics/render.js";
import { OperatorSockets } from "./operator-sockets.js";
import { Protection } from "./protection/protection.js";
import { Publisher } from "./publisher.js";
import { compareListeners, requireNoRestart } from "./reload.js";
import { checked, millisecondsOf, type Setup } from "./setup.js";
import { answer } from "./socket/answers.js";
import type { ReloadReport, StopReport, UpgradeReport, Where } from "./socket/protocol.js";
import { selectionOf } from "./socket/selection.js";
import { describeListeners, type Reloads, type Status, stateOf } from "./status.js";
import type { Estate, History, Succession } from "./succession.js";
import { journalBeside, Sysctls, undoJournal, upgradeJournalBeside } from "./sysctls.js";

const DRAIN_POLL_MS = 50;

export interface AgentOptions {
  /** Gets what passes `log_level` and the rate limit. */
  readonly log: Log;
  /** Whether to open the control socket. */
  readonly control: boolean;
  /** Reads the configuration afresh, for `reload`. */
  reread(): Promise<Setup>;
  /** How many lines `log` has failed to write. */
  unwrittenLogLines?(): number;
  /** Without it, the agent cannot be upgraded. */
  readonly succession?: Succession;
}

interface Running {
  readonly pool: WorkerPool;
  readonly publisher: Publisher;
  readonly protection: Protection;
}

/** The agent, from attach to detach. Signals and the terminal are its owner's business. */
export class Agent {
  /** Resolves once it has detached: with the cause, if nobody asked for that. */
  readonly closed: Promise<Error | undefined>;
  private onClosed: (cause: Error | undefined) => void = () => {};
  private readonly logFilter: LogFilter;
  private readonly log: Log;
  private readonly sockets = new OperatorSockets((request, caller) => answer(this, request, caller), this);
  private readonly upstreamHealth = new UpstreamHealth();
  private readonly reloads: Reloads = { ok: 0, failed: 0 };
  /** Start-up and reloads, which must not overlap each other or the close. */
  private readonly changes = new Serial();
  private readonly stopping = new AbortController();
  private earlierLogDrops: History["droppedLogLines"] = { rate_limit: 0, unwritable: 0 };
  /** A new agent has taken over. */
  private resigned = false;
  private pool: WorkerPool | undefined;
  private publisher: Publisher | undefined;
  private sysctls: Sysctls | undefined;
  private protection: Protection | undefined;
  private servers: Servers | undefined;
  private startedAt: number | undefined;
  private draining: Promise<StopReport> | undefined;
  private closing: Promise<StopReport> | undefined;

  private constructor(
    setup: Setup,
    private readonly options: AgentOptions,
  ) {
    this.logFilter = new LogFilter(options.log, setup.config.log_level);
    this.log = this.logFilter.log;
    this.closed = new Promise((resolve) => {
      this.onClosed = resolve;
    });
  }

  /** Resolves once traffic is served. After a failure nothing is left behind. */
  static async start(setup: Setup, options: AgentOptions): Promise<Agent> {
    const agent = new Agent(setup, options);
    try {
      await agent.changes.run(() => agent.open(setup));
    } catch (error) {
      await agent.close();
      throw error;
    }
    return agent;
  }

  get isDraining(): boolean {
    return this.draining !== undefined;
  }

  async status(): Promise<Status> {
    const { pool, publisher } = this.running();
    const attachment = pool.status();
    const statistics = await pool.statistics();
    const servers = await this.servers?.survey();
    await this.running().protection.catchUp();
    const listeners = describeListeners(statistics, publisher.current, servers, this.running().protection.describe());
    return {
      state: this.draining ? "draining" : stateOf(attachment, listeners),
      version,
      pid: process.pid,
      uptimeSeconds: Math.round(performance.now() - (this.startedAt ?? 0)) / 1000,
      ...attachment,
      ...statistics,
      listeners,
      upstreams: this.upstreamHealth.describe(publisher.current.setup.listeners, statistics.upstreams),
      keys: reportKeys(publisher.current.keys),
      rotations: publisher.rotations,
      reloads: { ...this.reloads },
    };
  }

  /** A sentence for each reason why clients should be sent elsewhere. */
  async troubles(): Promise<string[]> {
    const { state } = await this.status();
    if (state !== "serving") return [`The agent does not serve: ${state}.`];
    const { pool, publisher } = this.running();
    return this.upstreamHealth.check(publisher.current.setup.listeners, (await pool.statistics()).upstreams);
  }

  /** As Prometheus text. */
  async metrics(): Promise<string> {
    return renderMetrics(await this.samples());
  }

  async samples(): Promise<MetricSamples[]> {
    const { refusals, droppedLogLines } = this.history();
    return sampleMetrics({ status: await this.status(), refusals, droppedLogLines });
  }

  connections(limit: number, where: Where = {}): Promise<StreamInfo[]> {
    return this.running().pool.connections(limit, selectionOf(where));
  }

  async kill(where: Where): Promise<StopReport> {
    const reset = await this.running().pool.kill(selectionOf(where));
    this.log.info({ ...where, reset }, "reset connections on request");
    return { reset };
  }

  trace(request: TraceRequest): () => void {
    const stop = this.running().pool.trace(request);
    return () => {
      if (!this.closing) stop();
    };
  }

  keys(): KeyReport {
    return reportKeys(this.running().publisher.current.keys);
  }

  async rotateKeys(): Promise<KeyReport> {
    await this.running().publisher.rotate();
    this.requireCurrent();
    return this.keys();
  }

  /** Takes a new configuration whole or not at all, on the same attachment. By default it is read afresh. */
  async reload(read: () => Promise<Setup> = this.options.reread): Promise<ReloadReport> {
    try {
      const report = await this.changes.run(async () => this.replace(await read()));
      this.reloads.ok++;
      this.reloads.lastError = undefined;
      const { added, changed, removed } = report;
      this.log.info({ added: added.length, changed: changed.length, removed: removed.length }, "reloaded");
      return report;
    } catch (error) {
      this.reloads.failed++;
      this.reloads.lastError = messageOf(error);
      this.log.error({ error: messageOf(error) }, "reload failed; nothing was changed");
      throw error;
    }
  }

  /** Hands over to the installed version and closes, or throws and serves on. */
  upgrade(): Promise<UpgradeReport> {
    return this.changes.run(async () => {
      const { succession } = this.options;
      const old = { ...this.running(), stopping: this.stopping.signal };
      if (this.draining) throw stopping();
      if (!succession) throw embedded();
      old.protection.upgrading = true;
      try {
        const report = await succession.handOver({ ...old, resign: () => this.resign(), estate: () => this.estate() });
        this.log.info({ ...report }, "handed over");
        await this.close();
        return report;
      } catch (error) {
        old.protection.upgrading = false;
        this.log.error({ error: messageOf(error) }, "the upgrade failed");
        const { control_socket } = old.publisher.current.setup.config;
        undoJournal(upgradeJournalBeside(control_socket), this.log);
        if (this.resigned) {
          undoJournal(journalBeside(control_socket), this.log);
          await this.close(error as Error);
        } else await old.publisher.refresh();
        throw error;
      }
    });
  }

  /** For a request that came just before an upgrade, and that only the new agent can carry out. */
  requireCurrent(): void {
    if (this.resigned) throw new TfoctlError("TFOCTL_UPGRADED", "The agent was upgraded meanwhile.", "Try again.");
  }

  /** Stops accepting, waits up to `drain_timeout` for connections to finish, and closes. */
  drain(): Promise<StopReport> {
    this.stopping.abort();
    this.draining ??= this.waitForConnections()
      .catch((error) => {
        if (!this.closing) this.log.error({ error: messageOf(error) }, "could not drain");
      })
      .then(() => this.close());
    return this.draining;
  }

  /** Resets what is left and detaches, at once. It also ends a drain. */
  close(cause?: Error): Promise<StopReport> {
    this.stopping.abort();
    this.closing ??= this.release().finally(() => this.onClosed(cause));
    return this.closing;
  }

  private async open(setup: Setup): Promise<void> {
    const { config } = setup;
    // First, so that a user without root hears of that, and not of a socket that cannot be created.
    requireCapabilities();
    requireSynCookies(setup.listeners);
    const { succession } = this.options;
    const inherited = succession?.inheritance;
    if (inherited) requireNoRestart(inherited.config, config);
    else if (this.options.control) await this.sockets.openControl(config.control_socket);
    this.sysctls = this.openSysctls(config.control_socket);
    if (config.metrics.listen !== inherited?.metricsListen) await this.sockets.openMetrics(config.metrics.listen);
    this.pool = await WorkerPool.start({
      inherited: inherited?.pool,
      interface: config.interface,
      xdpMode: config.xdp_mode,
      zeroCopy: config.zero_copy,
      workers: config.workers,
      bufferBytes: checked(parseSize(config.buffer_memory)),
      log: this.log,
      onListeners: (listeners) => this.protection?.follow(listeners),
      onReopening: (flow) => this.protection?.reopen(flow),
      onAddressesChanged: () => void this.publisher?.refresh(),
      onLost: (error) => void this.close(error).catch(() => {}),
    });
    const { pool, sysctls, log } = this;
    this.protection = new Protection(
      pool.attachment,
      pool.routes,
      pool.detour,
      sysctls,
      log,
      () => this.servers?.adoption.legacyTables,
      inherited !== undefined,
    );
    this.servers = new Servers(config.control_socket, sysctls, log);
    // The old agent's adopter comes last, and no other may start before it.
    if (inherited) await this.servers.adoption.lend();
    await this.servers.change(setup, async () => {
      this.publisher = await Publisher.start(pool, setup, log, inherited?.keys);
    });
    await succession?.takeOver(pool, (estate) => this.settle(estate, setup));
    // The adopter has now named the tables.
    if (this.protection.glanceAtLegacy() || this.protection.awaitsFlows) await this.protection.catchUp();
    if (inherited) this.protection.takeOver();
    await this.warnOfHost(setup);
    if (this.closing) throw stopping();
    this.startedAt ??= performance.now();
    const { interface: names, xdpMode, queues, workers } = this.pool.status();
    this.log.info({ interface: names, xdpMode, queues, workers, keys: setup.keys.kind }, "serving");
  }

  private openSysctls(controlSocket: string): Sysctls {
    if (!this.options.control) return new Sysctls(undefined, this.log);
    // This first undoes what the new agent of an upgrade left, had it been killed.
    const upgrading = new Sysctls(upgradeJournalBeside(controlSocket), this.log);
    return this.options.succession?.inheritance ? upgrading : new Sysctls(journalBeside(controlSocket), this.log);
  }

  private history(): History {
    const {
      earlierLogDrops: earlier,
      sockets: { refusals },
      reloads,
    } = this;
    const unwritable = earlier.unwritable + (this.options.unwrittenLogLines?.() ?? 0);
    const droppedLogLines = { rate_limit: earlier.rate_limit + this.logFilter.suppressed, unwritable };
    const uptimeMs = performance.now() - (this.startedAt ?? 0);
    return { uptimeMs, rotations: this.publisher?.rotations ?? 0, reloads, refusals, droppedLogLines };
  }

  private resign(): void {
    this.resigned = true;
    void this.publisher?.stop();
    this.protection?.resign();
    this.sysctls?.bequeath();
  }

  private async estate(): Promise<Estate> {
    const adopter = (await this.servers?.adoption.lend())?.fd;
    const open = Object.entries({ ...this.sockets.lend(), adopter }).filter(([, fd]) => fd !== undefined);
    return { history: this.history(), sockets: new Map(open) as Estate["sockets"] };
  }

  private async settle({ history, sockets }: Estate, { config }: Setup): Promise<void> {
    this.sysctls?.inherit(journalBeside(config.control_socket));
    this.startedAt = performance.now() - history.uptimeMs;
    this.running().publisher.rotations += history.rotations;
    this.earlierLogDrops = history.droppedLogLines;
    Object.assign(this.reloads, history.reloads);
    for (const each of ["control", "metrics"] as const)
      Object.assign(this.sockets.refusals[each], history.refusals[each]);
    await this.sockets.openControl(config.control_socket, sockets.get("control"));
    await this.sockets.openMetrics(config.metrics.listen, sockets.get("metrics"));
    await this.servers?.adoption.takeOver({ fd: sockets.get("adopter"), targets: this.servers.adoption.targets });
  }

  private async replace(setup: Setup): Promise<ReloadReport> {
    this.requireCurrent();
    const { publisher } = this.running();
    if (this.draining) throw stopping();
    const [before, after] = [publisher.current.setup.config, setup.config];
    const changes = compareListeners(publisher.current.setup, setup);
    requireNoRestart(before, after);
    requireSynCookies(setup.listeners);
    const publish = async (): Promise<void> => {
      await this.servers?.change(setup, () => publisher.replace(setup));
      if (this.closing) throw stopping();
    };
    if (before.metrics.listen === after.metrics.listen) await publish();
    else await this.sockets.moveMetrics(after.metrics.listen, publish);
    this.logFilter.level = after.log_level;
    this.protection?.forgive();
    return { ...changes, warnings: await this.warnOfHost(setup) };
  }

  /** These only warn: the server may start after us, and a sysctl can be set while we run. */
  private async warnOfHost(setup: Setup): Promise<string[]> {
    const servers = judgeServers(setup.listeners, (await this.servers?.survey()) ?? new Map());
    const faults = servers.filter(({ level }) => level === "warn" || level === "fail");
    for (const { summary, remedy } of faults) {
      this.log.warn({ problem: summary, remedy }, "the host is not ready for a kernel listener");
    }
    const exposures = this.protection?.exposures.map(({ reason, remedy }) => `${reason} ${remedy}`) ?? [];
    return [...new Set(exposures), ...faults.map(({ summary, remedy }) => `${summary} ${remedy}`)];
  }

  private async waitForConnections(): Promise<void> {
    const { publisher } = this.running();
    const timeout = publisher.current.setup.config.drain_timeout;
    const deadline = performance.now() + millisecondsOf(timeout);
    await publisher.stopAccepting();
    this.log.info({ connections: await this.unfinished(), timeout }, "draining");
    while (!this.closing && performance.now() < deadline && (await this.unfinished()) > 0) await sleep(DRAIN_POLL_MS);
  }

  /** The kernel's own connections do not need us, and neither does TIME-WAIT. */
  private async unfinished(): Promise<number> {
    if (!this.pool) return 0;
    const { listeners, usage } = await this.pool.statistics();
    const open = listeners.reduce((sum, listener) => sum + listener.connections + listener.transactions, 0);
    return Math.max(open, usage.closing);
  }

  private async release(): Promise<StopReport> {
    await this.servers?.close();
    await this.publisher?.stop();
    const reset = await this.unfinished().catch(() => 0);
    try {
      await this.protection?.close();
      await this.pool?.close();
    } finally {
      this.sysctls?.restoreAll();
      this.sockets.close();
      this.logFilter.flush();
    }
    if (this.startedAt !== undefined && !this.resigned) this.log.info({ reset }, "stopped");
    return { reset };
  }

  private running(): Running {
    if (this.closing) throw stopping();
    const { pool, publisher, protection } = this;
    if (pool && publisher && protection && this.startedAt !== undefined) return { pool, publisher, protection };
    throw new TfoctlError(
      "TFOCTL_STARTING",
      "The agent is starting, and serves nothing yet.",
      "Try again in a moment.",
    );
  }
}

function stopping(): TfoctlError {
  return new TfoctlError("TFOCTL_STOPPING", "The agent is stopping.", "Start it again once it has exited.");
}

function embedded(): TfoctlError {
  return new TfoctlError("TFOCTL_NEEDS_RESTART", "This agent is a part of another program.", "Restart that program.");
}
