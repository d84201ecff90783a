import { availableParallelism } from "node:os";
import { isDeepStrictEqual } from "node:util";
import { MAX_FLOWS } from "../abi/settings.js";
import type { HookLayout } from "../drivers/geometry.js";
import { createMesh } from "../drivers/worker-mesh.js";
import { createReplayMemory } from "../tcp/fast-open/replay-memory.js";
import type { Attachment } from "../xdp/attachment.js";
import type { PoolOptions, WorkerListener } from "./contract.js";
import { warmInTurn } from "./rehearsal/turns.js";
import { openWorkerThread } from "./thread.js";
import { LocalWorker, type Worker, type WorkerEvents, type WorkerTrace } from "./worker.js";

/** Past this, more engine threads on "auto" would cost memory on a large host for traffic that it rarely has. */
const MOST_AUTOMATIC_WORKERS = 8;

/** The workers, the first of them in this thread. There is none, and no AF_XDP socket, until `start`. */
export class Engines {
  readonly workers: Worker[] = [];
  /** The devices whose sockets all have zero-copy. */
  zeroCopyDevices: readonly number[] = [];
  private served: readonly HookLayout[] | undefined;
  private warming: Promise<void> | undefined;
  private tracing: WorkerTrace | undefined;

  constructor(
    private readonly attachment: Attachment,
    private readonly options: PoolOptions,
    private readonly events: WorkerEvents,
    private readonly onFailed: (error: Error) => void,
  ) {}

  /**
   * Does nothing if they run. After a failure, none does. While an old agent has the queues, they start with no
   * AF_XDP socket: frames then come by the inboxes, and leave by the detour.
   */
  async start(queuesAreFree: boolean): Promise<void> {
    if (this.workers.length > 0) return;
    try {
      await this.openWorkers();
      if (queuesAreFree) await this.serveHooks();
      await this.trace(this.tracing);
      this.attachment.interfaces.deliverTo(this.workers.length);
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  /** Brings the sockets in step with the devices. */
  async serveHooks(): Promise<void> {
    const { layouts } = this.attachment.interfaces;
    if (this.workers.length === 0 || isDeepStrictEqual(layouts, this.served)) return;
    this.served = undefined;
    const copying = (await Promise.all(this.workers.map((worker) => worker.serveHooks(layouts)))).flat();
    this.zeroCopyDevices = layouts.map(({ deviceIndex }) => deviceIndex).filter((index) => !copying.includes(index));
    this.served = layouts;
  }

  async configure(listeners: readonly WorkerListener[]): Promise<void> {
    await Promise.all(this.workers.map((worker) => worker.configure(listeners, this.attachment.interfaces.engineMtu)));
  }

  /** Resolves once they are warm, and never rejects. */
  async warmUp([listener]: readonly WorkerListener[]): Promise<void> {
    if (listener) this.warming ??= warmInTurn(this.workers, listener);
    await this.warming;
  }

  async trace(request: WorkerTrace | undefined): Promise<void> {
    this.tracing = request;
    await Promise.all(this.workers.map((worker) => worker.trace(request)));
  }

  async close(): Promise<void> {
    this.served = undefined;
    await Promise.allSettled(this.workers.splice(0).map((worker) => worker.close()));
  }

  private countWorkers(): number {
    const { log, workers: wanted, inherited } = this.options;
    if (inherited?.workers) return inherited.workers;
    const queues = Math.max(1, ...this.attachment.interfaces.layouts.map((hook) => hook.queues));
    if (wanted === "auto") return Math.min(queues, availableParallelism(), MOST_AUTOMATIC_WORKERS);
    if (queues < wanted) log.warn({ wanted, queues }, "fewer receive queues than workers; using one each");
    return Math.min(queues, wanted);
  }

  private async openWorkers(): Promise<void> {
    const { front, interfaces } = this.attachment;
    const workers = this.countWorkers();
    const fd = (name: string): number => front.map(name).fd;
    const shared = {
      partialChecksums: interfaces.partialChecksums,
      mtu: interfaces.engineMtu,
      workers,
      mapFds: { flows: fd("flows"), sockets: fd("sockets"), inboxes: fd("inboxes"), ledger: fd("ledger") },
      replayMemory: createReplayMemory(),
      limits: {
        bufferBytes: Math.floor(this.options.bufferBytes / workers),
        flows: Math.floor(MAX_FLOWS / workers),
        workers,
      },
    };
    for (const mesh of createMesh(workers)) {
      const options = { ...shared, mesh, worker: mesh.worker };
      const opening =
        mesh.worker === 0
          ? LocalWorker.open(options, this.events)
          : openWorkerThread(options, this.events, this.onFailed);
      this.workers.push(await opening);
    }
  }
}
