import { messageOf, TfoctlError } from "../base/error.js";
import { Serial } from "../base/serial.js";
import { Detour } from "../drivers/detour.js";
import { watchLinks } from "../linux/link.js";
import { startCourier } from "../routing/courier.js";
import { RouteMirror } from "../routing/mirror.js";
import type { StreamInfo } from "../tcp/stream/stream.js";
import { formatAddress } from "../wire/address.js";
import type { Selection } from "../wire/selection.js";
import { Attachment } from "../xdp/attachment.js";
import { isIdle, readGauges } from "../xdp/gauges.js";
import { readFlow } from "../xdp/kernel-view.js";
import { TcpctRollover } from "../xdp/tcpct-rollover.js";
import { describeAttachment } from "./attachment-status.js";
import type { AttachmentStatus, Plan, PoolOptions, Statistics, TraceRequest, WorkerListener } from "./contract.js";
import { Engines } from "./engines.js";
import { assignSlots, type Slot } from "./slots.js";
import { StatisticsReader } from "./statistics.js";
import { Tracer } from "./tracer.js";
import type { WorkerEvents } from "./worker.js";

const active = (slots: readonly Slot[]): Slot[] => slots.filter((listener) => !listener.retired);

function forEngines(slots: readonly Slot[]): WorkerListener[] {
  return slots.flatMap(({ allow, deny, addresses, service, retired, ...listener }) =>
    service && !retired ? [{ ...listener, service }] : [],
  );
}

/** XDP on the agent's interfaces, and the engines behind it. */
export class WorkerPool {
  readonly engines: Engines;
  readonly tcpct: TcpctRollover;
  readonly routes: RouteMirror;
  /** For what the agent sends in XDP's place. Its refusals count as drops. */
  readonly detour = new Detour();
  slots: readonly Slot[];
  private readonly reader: StatisticsReader;
  private readonly tracer: Tracer;
  private readonly courier: { close(): void };
  private readonly serial = new Serial();
  private readonly linkWatch: { close(): void };
  private plan: Plan = { listeners: [], keys: [] };
  /** Another agent has the devices: the old one still, or the new one already. */
  private aside: boolean;
  private lastStatistics: Statistics | undefined;
  private knownAddresses: string;
  private publishedLinkState: string;
  private linkCheckQueued = false;
  private lost = false;
  private closed: Promise<void> | undefined;

  private constructor(
    private readonly options: PoolOptions,
    readonly attachment: Attachment,
  ) {
    const { inherited } = options;
    this.aside = inherited !== undefined;
    this.slots = inherited?.slots.map((listener) => ({ ...listener, retired: true })) ?? [];
    const events: WorkerEvents = {
      log: options.log,
      onHandshake: (handshake) => this.tracer.onHandshake(handshake),
      onFrame: (frame) => this.tracer.onFrame(frame),
    };
    this.engines = new Engines(attachment, options, events, (error) => this.lose(error));
    this.reader = new StatisticsReader(attachment.front, this.engines.workers, this.detour);
    this.tracer = new Tracer(
      attachment.front,
      (slot) => this.slots.find((listener) => listener.slot === slot)?.name ?? "",
      (trace) => this.inBackground("change tracing", () => this.engines.trace(trace)),
    );
    this.tcpct = new TcpctRollover(
      attachment.front.ledger,
      () => this.inBackground("roll the TCPCT secret over", () => this.switchTo(this.plan)),
      inherited?.tcpct,
    );
    const inlets = () =>
      attachment.interfaces.attached.map(({ site, xdp }) => ({
        index: site.device.index,
        generic: xdp.decision.mode === "generic",
      }));
    this.routes = new RouteMirror(attachment.front, inlets, options.log);
    this.courier = startCourier(
      attachment.front.map("parcels"),
      (outlet, frame) => this.detour.send(outlet, frame),
      (flow, device) => options.onReopening?.(readFlow(Buffer.from(flow), 0, device)),
    );
    this.linkWatch = watchLinks(() => this.queueLinkCheck());
    this.knownAddresses = this.describeAddresses();
    this.publishedLinkState = attachment.linkState;
    // Attaching may have reset a link, before anybody watched.
    this.queueLinkCheck();
  }

  /** Attaches. Every packet still goes to the kernel until the first `apply`. */
  static async start(options: PoolOptions): Promise<WorkerPool> {
    const { inherited, log } = options;
    const attachment = inherited
      ? Attachment.inherit(inherited.attachment, options, log)
      : Attachment.open(options.interface, options, log);
    const pool = new WorkerPool(options, await attachment);
    try {
      await pool.routes.start();
    } catch (error) {
      await pool.close();
      throw error;
    }
    return pool;
  }

  addresses(): Uint8Array[] {
    return this.attachment.interfaces.addresses();
  }

  /** Serves `plan` from now on, or throws and goes on as before. Connections of removed listeners continue. */
  apply(plan: Plan): Promise<void> {
    return this.inTurn(() => this.switchTo(plan));
  }

  status(): AttachmentStatus {
    return describeAttachment(this.attachment, this.engines);
  }

  statistics(): Promise<Statistics> {
    return this.inTurn(async () => this.lastStatistics ?? this.reader.read(this.slots));
  }

  connections(limit: number, selection: Selection): Promise<StreamInfo[]> {
    return this.inTurn(async () => {
      const lists = await Promise.all(this.engines.workers.map((worker) => worker.connections(limit, selection)));
      return lists.flat().slice(0, limit);
    });
  }

  /** Resets the selected connections, and counts them. */
  kill(selection: Selection): Promise<number> {
    return this.inTurn(async () => {
      const counts = await Promise.all(this.engines.workers.map((worker) => worker.kill(selection)));
      return counts.reduce((sum, count) => sum + count, 0);
    });
  }

  /** Returns the function that stops it. */
  trace(request: TraceRequest): () => void {
    return this.tracer.add(request);
  }

  /** Runs `give`, with no other change under way. If that succeeds, the pool has only its last counts to tell. */
  handOver(give: () => Promise<void>): Promise<Statistics> {
    return this.inTurn(async () => {
      await give();
      this.aside = true;
      this.lastStatistics = await this.reader.read(this.slots);
      await this.engines.close();
      return this.lastStatistics;
    });
  }

  /** Runs `take`, which gives the old agent's last counts, and then follows the devices itself. */
  takeOver(take: () => Promise<Statistics>): Promise<void> {
    return this.inTurn(async () => {
      this.reader.carryOn(await take(), this.slots);
      this.aside = false;
      await this.engines.configure(forEngines(this.slots));
      await this.followLinks().catch((error) => this.report("follow the interfaces", error));
    });
  }

  /** Resets the connections that are left, and detaches. */
  close(): Promise<void> {
    this.closed ??= this.inTurn(async () => {
      this.linkWatch.close();
      this.tracer.close();
      this.tcpct.close();
      this.courier.close();
      this.detour.close();
      await this.routes.close();
      await this.engines.close();
      this.attachment.close();
    });
    return this.closed;
  }

  /** Runs `work` after everything asked for before it. Descriptors are reused, so nothing may run after `close`. */
  private inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.closed ? Promise.reject(new Error("the agent has stopped")) : this.serial.run(work);
  }

  private inBackground(task: string, work: () => Promise<unknown>): void {
    if (this.closed) return;
    this.inTurn(work).catch((error) => this.report(task, error));
  }

  private report(task: string, error: unknown): void {
    this.options.log.error({ task, error: messageOf(error) }, "a change failed");
  }

  private async switchTo(plan: Plan): Promise<void> {
    if (this.lastStatistics) return;
    const { ledger } = this.attachment.front;
    const slots = assignSlots(this.slots, plan.listeners, (slot) => !this.aside && isIdle(readGauges(ledger, slot)));
    if (forEngines(slots).length > 0 || this.options.inherited?.workers) await this.engines.start(!this.aside);
    const known = new Set(this.slots.map((listener) => listener.name));
    await this.reader.restart(slots.filter((listener) => !known.has(listener.name)).map((listener) => listener.slot));
    const [before, after] = [forEngines(this.slots), forEngines(slots)];
    const added = after.filter((listener) => !before.some((each) => each.slot === listener.slot));
    try {
      // An engine must know a listener before XDP sends it a SYN, and no old one changes until XDP has switched.
      await this.engines.configure([...before, ...added]);
      this.options.onListeners?.(active(slots));
      await this.attachment.publish({
        listeners: active(slots),
        retiredPorts: slots.filter((listener) => listener.retired).map((listener) => listener.port),
        keys: plan.keys,
        newerKeys: plan.newerKeys,
        tcpct: this.tcpct.secrets,
      });
      [this.plan, this.slots] = [plan, slots];
      this.publishedLinkState = this.attachment.linkState;
    } finally {
      if (this.slots !== slots) this.options.onListeners?.(active(this.slots));
      await this.engines.configure(forEngines(this.slots));
    }
    const warm = this.engines.warmUp(after);
    // Only an upgrade can wait for it, since the old agent serves meanwhile.
    if (this.aside) await warm;
  }

  private queueLinkCheck(): void {
    if (this.linkCheckQueued || this.lost) return;
    this.linkCheckQueued = true;
    this.inBackground("follow the interfaces", () => {
      this.linkCheckQueued = false;
      return this.followLinks();
    });
  }

  private async followLinks(): Promise<void> {
    if (this.aside) return;
    try {
      this.attachment.interfaces.follow();
    } catch (error) {
      if (error instanceof TfoctlError && error.code === "TFOCTL_INTERFACE_LOST") return this.lose(error);
      throw error;
    }
    this.routes.changed("routes");
    const addresses = this.describeAddresses();
    if (addresses !== this.knownAddresses) {
      this.knownAddresses = addresses;
      this.options.onAddressesChanged();
    }
    try {
      await this.engines.serveHooks();
    } finally {
      if (this.attachment.linkState !== this.publishedLinkState) await this.switchTo(this.plan);
    }
  }

  private describeAddresses(): string {
    return this.addresses().map(formatAddress).sort().join();
  }

  private lose(error: Error): void {
    if (this.lost || this.closed) return;
    this.lost = true;
    this.options.onLost(error);
  }
}
