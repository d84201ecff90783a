import { availableParallelism } from "node:os";
import { MAX_FLOWS } from "../abi/settings.js";
import { messageOf } from "../base/error.js";
import { Serial } from "../base/serial.js";
import { createMesh } from "../drivers/worker-mesh.js";
import { linkAddresses, watchLinks } from "../linux/link.js";
import { createReplayMemory } from "../tcp/fast-open/replay-memory.js";
import type { StreamInfo } from "../tcp/stream/stream.js";
import { formatAddress } from "../wire/address.js";
import { Attachment } from "../xdp/attachment.js";
import { isIdle, readGauges } from "../xdp/gauges.js";
import { TcpctRollover } from "../xdp/tcpct-rollover.js";
import type { AttachmentStatus, Plan, PoolOptions, Statistics, TraceRequest } from "./contract.js";
import { assignSlots, type Slot } from "./slots.js";
import { StatisticsReader } from "./statistics.js";
import { openWorkerThread } from "./thread.js";
import { Tracer } from "./tracer.js";
import { LocalWorker, type Worker, type WorkerEvents, type WorkerListener } from "./worker.js";

/** Past this, more engine threads on "auto" would cost memory on a large host for traffic that it rarely has. */
const MOST_AUTOMATIC_WORKERS = 8;

function forEngines(slots: readonly Slot[]): WorkerListener[] {
  return slots.flatMap(({ allow, deny, addresses, service, retired, ...listener }) =>
    service && !retired ? [{ ...listener, service }] : [],
  );
}

/** XDP and the engines behind one interface. The first engine runs in this thread. */
export class WorkerPool {
  private readonly workers: Worker[] = [];
  private readonly reader: StatisticsReader;
  private readonly tracer: Tracer;
  private readonly tcpct: TcpctRollover;
  private readonly serial = new Serial();
  private readonly linkWatch: { close(): void };
  private plan: Plan = { listeners: [], keys: [] };
  private slots: readonly Slot[] = [];
  private knownAddresses: string;
  private queues = 0;
  private zeroCopy = false;
  private linkCheckQueued = false;
  private lost = false;
  private closed: Promise<void> | undefined;

  private constructor(
    private readonly options: PoolOptions,
    private readonly attachment: Attachment,
  ) {
    this.reader = new StatisticsReader(attachment.front, this.workers);
    this.tracer = new Tracer(
      attachment.front,
      (slot) => this.slots.find((listener) => listener.slot === slot)?.name ?? "",
      (trace) =>
        this.inBackground("change tracing", () => Promise.all(this.workers.map((worker) => worker.trace(trace)))),
    );
    this.tcpct = new TcpctRollover(attachment.front.ledger, () =>
      this.inBackground("roll the TCPCT secret over", () => this.switchTo(this.plan)),
    );
    this.linkWatch = watchLinks(() => this.queueLinkCheck());
    this.knownAddresses = this.describeAddresses();
  }

  /** Attaches and binds. Every packet still goes to the kernel until the first `apply`. */
  static async start(options: PoolOptions): Promise<WorkerPool> {
    const pool = new WorkerPool(options, await Attachment.open(options.interface, options.xdpMode, options.log));
    try {
      await pool.inTurn(() => pool.openWorkers());
    } catch (error) {
      await pool.close();
      throw error;
    }
    return pool;
  }

  addresses(): Uint8Array[] {
    return linkAddresses(this.attachment.link.index);
  }

  /** Serves `plan` from now on, or throws and goes on as before. Connections of removed listeners continue. */
  apply(plan: Plan): Promise<void> {
    return this.inTurn(() => this.switchTo(plan));
  }

  status(): AttachmentStatus {
    const { link, xdp, front } = this.attachment;
    return {
      interface: link.name,
      xdpMode: xdp.mode,
      programId: front.xdp.id,
      linkUp: link.up,
      mtu: link.mtu,
      queues: this.queues,
      workers: this.workers.length,
      zeroCopy: this.zeroCopy,
    };
  }

  statistics(): Promise<Statistics> {
    return this.inTurn(() => this.reader.read(this.slots));
  }

  connections(limit: number): Promise<StreamInfo[]> {
    return this.inTurn(async () => {
      const lists = await Promise.all(this.workers.map((worker) => worker.connections(limit)));
      return lists.flat().slice(0, limit);
    });
  }

  /** Returns the function that stops it. */
  trace(request: TraceRequest): () => void {
    return this.tracer.add(request);
  }

  /** Resets the connections that are left, and detaches. */
  close(): Promise<void> {
    this.closed ??= this.inTurn(async () => {
      this.linkWatch.close();
      this.tracer.close();
      this.tcpct.close();
      await Promise.allSettled(this.workers.map((worker) => worker.close()));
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
    this.inTurn(work).catch((error) => this.options.log.error({ task, error: messageOf(error) }, "a change failed"));
  }

  private async openWorkers(): Promise<void> {
    const { front, geometry, engineMtu } = this.attachment;
    const { log, bufferBytes, workers: wanted } = this.options;
    const queues = this.attachment.queueCount();
    const workers = Math.min(
      queues,
      wanted === "auto" ? Math.min(availableParallelism(), MOST_AUTOMATIC_WORKERS) : wanted,
    );
    if (wanted !== "auto" && workers < wanted)
      log.warn({ wanted, queues }, "fewer receive queues than workers; using one each");
    const events: WorkerEvents = {
      log,
      onHandshake: (handshake) => this.tracer.onHandshake(handshake),
      onFrame: (frame) => this.tracer.onFrame(frame),
    };
    const shared = {
      geometry,
      mtu: engineMtu,
      workers,
      mapFds: { flows: front.map("flows").fd, sockets: front.map("sockets").fd, ledger: front.map("ledger").fd },
      replayMemory: createReplayMemory(),
      limits: { bufferBytes: Math.floor(bufferBytes / workers), flows: Math.floor(MAX_FLOWS / workers) },
    };
    for (const mesh of createMesh(workers)) {
      const options = { ...shared, mesh, worker: mesh.worker };
      const opening =
        mesh.worker === 0
          ? LocalWorker.open(options, events)
          : openWorkerThread(options, events, (error) => this.lose(error));
      this.workers.push(await opening);
    }
    await this.serveQueues();
  }

  private async serveQueues(): Promise<void> {
    const queues = this.attachment.queueCount();
    if (queues === this.queues) return;
    this.zeroCopy = (await Promise.all(this.workers.map((worker) => worker.serveQueues(queues)))).every(Boolean);
    this.queues = queues;
  }

  private async switchTo(plan: Plan): Promise<void> {
    const { ledger } = this.attachment.front;
    const slots = assignSlots(this.slots, plan.listeners, (slot) => isIdle(readGauges(ledger, slot)));
    const known = new Set(this.slots.map((listener) => listener.name));
    await this.reader.restart(slots.filter((listener) => !known.has(listener.name)).map((listener) => listener.slot));
    const [before, after] = [forEngines(this.slots), forEngines(slots)];
    const added = after.filter((listener) => !before.some((each) => each.slot === listener.slot));
    try {
      // An engine must know a listener before XDP sends it a SYN, and no old one changes until XDP has switched.
      await this.configureWorkers([...before, ...added]);
      await this.attachment.publish({
        listeners: slots.filter((listener) => !listener.retired),
        retiredPorts: slots.filter((listener) => listener.retired).map((listener) => listener.port),
        keys: plan.keys,
        newerKeys: plan.newerKeys,
        tcpct: this.tcpct.secrets,
      });
      [this.plan, this.slots] = [plan, slots];
    } finally {
      await this.configureWorkers(forEngines(this.slots));
    }
  }

  private async configureWorkers(listeners: readonly WorkerListener[]): Promise<void> {
    await Promise.all(this.workers.map((worker) => worker.configure(listeners, this.attachment.engineMtu)));
  }

  private queueLinkCheck(): void {
    if (this.linkCheckQueued || this.lost) return;
    this.linkCheckQueued = true;
    this.inBackground("follow the interface", () => {
      this.linkCheckQueued = false;
      return this.followLink();
    });
  }

  private async followLink(): Promise<void> {
    const before = this.attachment.link;
    try {
      this.attachment.refresh();
    } catch (error) {
      return this.lose(error as Error);
    }
    const { name, up, mtu } = this.attachment.link;
    if (up !== before.up)
      this.options.log[up ? "info" : "warn"]({ interface: name }, up ? "link is up" : "link is down");
    const addresses = this.describeAddresses();
    if (addresses !== this.knownAddresses) {
      this.knownAddresses = addresses;
      this.options.onAddressesChanged();
    }
    if (mtu !== before.mtu) await this.switchTo(this.plan);
    await this.serveQueues();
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
