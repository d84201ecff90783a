import { messageOf } from "../../base/error.js";
import type { Log } from "../../base/log.js";
import { QueueProbe } from "../../xdp/queue-probe.js";
import type { ListenerSetup, Setup } from "../setup.js";
import type { Sysctls } from "../sysctls.js";
import { Adoption } from "./adoption.js";
import { bystanderPorts, FAST_OPEN_SYSCTL, fastOpenBits, needsServerBit, SERVER_BIT } from "./server-bit.js";
import { ServerNames } from "./server-names.js";
import { type ServerStatus, surveyServers } from "./survey.js";
import { targetsOf } from "./targets.js";

/** The servers behind the kernel listeners: gives them Fast Open, and only while XDP guards them. */
export class Servers {
  readonly adoption: Adoption;
  private readonly names = new ServerNames();
  private probe: QueueProbe | undefined;
  private listeners: readonly ListenerSetup[] = [];
  private closed = false;

  constructor(
    controlSocket: string,
    private readonly sysctls: Sysctls,
    private readonly log: Log,
  ) {
    this.adoption = new Adoption(controlSocket, log);
  }

  /** Lets go of servers before `publish` takes their guards away, and adopts others after it has given them theirs. */
  async change({ config, listeners }: Setup, publish: () => Promise<void>): Promise<void> {
    let targets = this.adoption.targets;
    await this.adoption.narrowTo(targetsOf(config));
    try {
      if (listeners.some(({ mode }) => mode === "kernel")) await this.loadProbe();
      await publish();
      targets = targetsOf(config);
      this.listeners = listeners;
      if (!this.closed) this.setServerBit();
    } finally {
      if (!this.closed) await this.adoption.follow(targets);
    }
  }

  /** Empty on a kernel that does not list its sockets, which start-up warns of. */
  survey(): Promise<Map<string, ServerStatus>> {
    const { probe, names, adoption } = this;
    return surveyServers(this.listeners, { probe, names, adoption, running: true }).catch(() => new Map());
  }

  /** The guards must stay until this resolves. */
  async close(): Promise<void> {
    this.closed = true;
    await this.adoption.follow([]);
    this.sysctls.restore(FAST_OPEN_SYSCTL);
    this.probe?.close();
    this.probe = undefined;
  }

  private async loadProbe(): Promise<void> {
    try {
      this.probe ??= await QueueProbe.load();
    } catch (error) {
      this.log.warn({ error: messageOf(error) }, "cannot see which servers have Fast Open on");
    }
  }

  private setServerBit(): void {
    const bits = fastOpenBits();
    if (!this.listeners.some(needsServerBit)) this.sysctls.restore(FAST_OPEN_SYSCTL);
    else if (!(bits & SERVER_BIT)) {
      try {
        this.sysctls.set(FAST_OPEN_SYSCTL, String(bits | SERVER_BIT), "kernel listeners have fast_open");
        const ports = bystanderPorts(this.listeners, this.probe).join();
        if (ports) this.log.warn({ ports }, "other servers had asked for Fast Open, and now have it too, unguarded");
      } catch (error) {
        this.log.error({ error: messageOf(error) }, "could not turn the kernel's Fast Open on");
      }
    }
  }
}
