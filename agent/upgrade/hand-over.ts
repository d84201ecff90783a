import { setTimeout as sleep } from "node:timers/promises";
import { now } from "../base/clock.js";
import { messageOf, TfoctlError } from "../base/error.js";
import { version } from "../base/version.js";
import { type FixedConfig, RESTART_KEYS } from "../control/reload.js";
import type { UpgradeReport } from "../control/socket/protocol.js";
import type { Inheritance, OldAgent } from "../control/succession.js";
import { swapProgram } from "../linux/libbpf.js";
import { close } from "../linux/libc.js";
import { connectedPair } from "../linux/unix.js";
import type { XdpAttachment } from "../xdp/hook.js";
import { CARRIED_MAPS, readMarks } from "./marks.js";
import { FORMAT, type Messages } from "./messages.js";
import { NewProcess, startUpFailure } from "./new-process.js";
import { Channel, type Descriptors, Silence } from "./state/channel.js";
import { Gate } from "./state/gate.js";
import { setbackFrom, throwRootCause } from "./state/setback.js";
import type { Supervision } from "./supervision.js";

/** For each of the new agent's steps that the old one serves through. The verifier is slow on a small host. */
const STEP_SECONDS = 120;
/** A process closes its descriptors a moment before its parent hears of its end. */
const EXIT_MS = 1000;

/** The old agent's side of an upgrade. */
export class HandOver {
  private readonly next: NewProcess;
  private readonly workerChannels: number[] = [];
  /** Our copies of what was sent or received, to be closed at the end. */
  private readonly spare: number[] = [];
  private nextVersion: string | undefined;
  private committed = false;

  constructor(
    private readonly agent: OldAgent,
    private readonly supervision: Supervision,
  ) {
    this.next = new NewProcess(supervision.underSystemd);
  }

  async run(): Promise<UpgradeReport> {
    try {
      const report = await this.takeSteps();
      this.next.letGo();
      this.supervision.succeededBy(this.next);
      return report;
    } catch (error) {
      throw await this.giveUp(error);
    } finally {
      for (const fd of [...this.workerChannels, ...this.spare]) close(fd);
      this.next.channel.close();
    }
  }

  private async takeSteps(): Promise<UpgradeReport> {
    const { agent, next } = this;
    const { version: to } = (await this.hear("hello")).body;
    this.nextVersion = to;
    const offered = this.hooks();
    this.offer();
    const { descriptors: programs } = await this.hear("ready");
    this.spare.push(...programs.values());

    let frozenAt = 0;
    const statistics = await agent.pool.handOver(() => {
      if (agent.stopping.aborted) throw toldToStop();
      this.requireSameDevices(offered, programs);
      frozenAt = now();
      return this.giveWorkers(() => this.commit(programs));
    });

    const { history, sockets } = await agent.estate();
    this.spare.push(...sockets.values());
    next.channel.send("estate", { statistics, history }, sockets);
    const { resumedAt } = (await this.hear("serving")).body;
    const connections = statistics.usage.flows - statistics.usage.timeWait;
    return { from: version, to, pid: next.pid, connections, pauseMs: Math.round(resumedAt - frozenAt) };
  }

  private async hear<Kind extends keyof Messages>(kind: Kind) {
    const waiting = new AbortController();
    const stop = (): void => waiting.abort(toldToStop());
    const timer = setTimeout(
      () => waiting.abort(new Error(`it was silent for ${STEP_SECONDS} s`)),
      1000 * STEP_SECONDS,
    );
    if (!this.committed) this.agent.stopping.addEventListener("abort", stop);
    await this.next.channel.readable(waiting.signal);
    clearTimeout(timer);
    this.agent.stopping.removeEventListener("abort", stop);
    waiting.signal.throwIfAborted();
    return this.next.channel.receive(kind);
  }

  private hooks(): Map<number, XdpAttachment> {
    return new Map(this.agent.pool.attachment.interfaces.attached.map(({ site, xdp }) => [site.device.index, xdp]));
  }

  private offer(): void {
    const { pool, publisher } = this.agent;
    const { front, interfaces, keys } = pool.attachment;
    const { config } = publisher.current.setup;
    const decisions = new Map([...this.hooks()].map(([device, { decision }]) => [device, decision]));
    const inheritance: Inheritance = {
      config: Object.fromEntries(RESTART_KEYS.map((key) => [key, config[key]])) as FixedConfig,
      metricsListen: config.metrics.listen,
      keys: publisher.current.keys.source.kind === "random" ? publisher.current.keys : undefined,
      pool: {
        attachment: { chosen: interfaces.chosen, decisions, ...keys, maps: new Map() },
        slots: pool.slots.map((listener) => ({ ...listener, allow: [], deny: [] })),
        tcpct: pool.tcpct.secrets.save(),
        workers: pool.engines.workers.length,
      },
    };
    const descriptors = new Map<string | number, number>(CARRIED_MAPS.map((name) => [name, front.map(name).fd]));
    try {
      for (const worker of pool.engines.workers.keys()) {
        const [ours, theirs] = connectedPair();
        this.workerChannels.push(new Channel(ours).impatient().fd);
        descriptors.set(worker, theirs);
      }
      const { underSystemd } = this.supervision;
      this.next.channel.send("offer", { format: FORMAT, underSystemd, inheritance }, descriptors);
    } finally {
      // Or a worker would not notice its successor's death.
      for (const [key, fd] of descriptors) if (typeof key === "number") close(fd);
    }
  }

  private requireSameDevices(offered: Map<number, XdpAttachment>, programs: Descriptors<number>): void {
    const hooks = [...this.hooks()];
    const same = hooks.every(([device, xdp]) => offered.get(device) === xdp && programs.has(device));
    if (!same || hooks.length !== programs.size) throw new Error("a network device came or went meanwhile");
  }

  private async giveWorkers(commit: () => void): Promise<void> {
    const { workers } = this.agent.pool.engines;
    this.next.channel.send("freeze", this.marks());
    this.next.channel.receive("frozen");
    if (workers.length === 0) return commit();
    const shared = { gate: Gate.createMemory(), workers: workers.length };
    // The first worker is in this thread, which it blocks, so it is asked last.
    const giving = [...workers.keys()]
      .reverse()
      .map((at) => workers[at].give({ ...shared, channel: this.workerChannels[at], ...(at === 0 && { commit }) }));
    throwRootCause(await Promise.all(giving.map((given) => given.catch(setbackFrom))));
  }

  private commit(programs: Descriptors<number>): void {
    const hooks = this.hooks();
    const links = new Map<number | "lifeline", number>();
    const lifeline = this.supervision.openLifeline();
    if (lifeline !== undefined) {
      this.spare.push(lifeline);
      links.set("lifeline", lifeline);
    }
    try {
      for (const [device, { link }] of hooks) {
        if (!link) continue;
        swapProgram(link, programs.get(device) ?? -1);
        links.set(device, link.fd);
      }
      this.next.channel.send("commit", this.marks(), links);
    } catch (error) {
      for (const [device, { link, program }] of hooks) if (link && links.has(device)) swapProgram(link, program.fd);
      throw error;
    }
    this.committed = true;
    this.supervision.resign();
    this.agent.resign();
  }

  private marks(): Messages["freeze"]["body"] {
    return readMarks(this.agent.pool.attachment.front.ledger, this.agent.pool.slots);
  }

  private async giveUp(error: unknown): Promise<TfoctlError> {
    const { next, nextVersion } = this;
    const ending =
      error instanceof Silence
        ? await Promise.race([next.ended, sleep(EXIT_MS, undefined, { ref: false })])
        : undefined;
    await next.kill();
    const words = ending && nextVersion === undefined ? await startUpFailure() : undefined;
    const reason = [ending ?? messageOf(error), ...(words ? [words] : [])].join(": ").replace(/[.\s]+$/, "");
    const who = nextVersion === undefined ? "The installed version" : `Version ${nextVersion}`;
    return this.committed
      ? new TfoctlError(
          "TFOCTL_UPGRADE_LOST",
          `${who} failed after it had taken over: ${reason}.`,
          "Start the agent again.",
        )
      : new TfoctlError(
          "TFOCTL_UPGRADE_FAILED",
          `${who} did not take over: ${reason}.`,
          "Nothing was changed, and the old agent serves on.",
        );
  }
}

const toldToStop = (): Error => new Error("the agent was told to stop");
