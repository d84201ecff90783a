import { randomBytes } from "node:crypto";
import { Ledger } from "../abi/ledger.js";
import { Verdict } from "../abi/verdict.js";
import { now } from "../base/clock.js";
import { messageOf } from "../base/error.js";
import type { Log } from "../base/log.js";
import { sumTallies } from "../base/tally.js";
import { BpfMap } from "../linux/libbpf-map.js";
import { MemoryMap } from "../linux/memory-map.js";
import type { Xsk } from "../linux/xsk.js";
import { COUNTER_COUNT } from "../tcp/counters.js";
import { Engine } from "../tcp/engine.js";
import type { EngineHost, EngineLimits, Flow, FrameSink, NextHop } from "../tcp/host.js";
import type { Memory } from "../wire/memory.js";
import type { DriverDrop, DriverEvent } from "./counters.js";
import { EngineLoop } from "./engine-loop.js";
import { FlowPublisher } from "./flow-publisher.js";
import type { Geometry } from "./geometry.js";
import { NextHopRefresher } from "./next-hop.js";
import { bindQueue, type PacketSink, ReceiveQueue } from "./receive-queue.js";
import { type MeshEnd, WorkerMesh } from "./worker-mesh.js";

const TRANSMIT_FRAMES = 2048;

/** Plain data, so that it can be sent to a worker thread. */
export interface DriverOptions {
  readonly geometry: Geometry;
  readonly mtu: number;
  /** Worker N of W owns queues N, N + W, N + 2W and so on. */
  readonly worker: number;
  readonly workers: number;
  readonly mesh: MeshEnd;
  readonly mapFds: Readonly<Record<"flows" | "sockets" | "ledger", number>>;
  readonly replayMemory: SharedArrayBuffer;
  readonly limits: Partial<EngineLimits>;
}

export type FrameTap = (memory: Memory, offset: number, length: number) => void;

/** One engine and the queues that it owns. It transmits on the first of them. */
export class RingDriver implements EngineHost, FrameSink, PacketSink {
  readonly engine: Engine;
  readonly counters: Float64Array = new Float64Array(COUNTER_COUNT);
  readonly sink: FrameSink = this;
  readonly memory: Memory;
  /** Sees every frame in both directions; set only while capturing. */
  tap: FrameTap | undefined;
  private readonly queues: ReceiveQueue[] = [];
  private readonly loop: EngineLoop;
  private readonly flows: FlowPublisher;
  private readonly nextHops: NextHopRefresher;
  private readonly mesh: WorkerMesh;
  private readonly ledger: MemoryMap;

  private constructor(
    private readonly options: DriverOptions,
    private readonly transmitter: Xsk,
    private readonly log: Log,
  ) {
    const { geometry, mapFds, worker } = options;
    this.memory = this.serve(worker, transmitter).memory;
    this.ledger = new MemoryMap(Ledger.size, mapFds.ledger);
    const ledger = new Int32Array(this.ledger.buffer);
    this.flows = new FlowPublisher(new BpfMap(mapFds.flows), ledger, worker);
    this.nextHops = new NextHopRefresher(geometry.interfaceIndex);
    this.mesh = new WorkerMesh(options.mesh, this);
    this.engine = new Engine(this, {
      seed: randomBytes(32),
      now: now(),
      mtu: options.mtu,
      partialChecksums: geometry.partialChecksums,
      ledger,
      replayMemory: options.replayMemory,
      counters: this.counters,
      limits: options.limits,
    });
    this.loop = new EngineLoop(this.engine, () => {
      // XDP must know a flow before its SYN-ACK can draw an answer.
      this.flows.publish();
      return transmitter.send();
    });
  }

  static async open(options: DriverOptions, log: Log): Promise<RingDriver> {
    return new RingDriver(options, await bindQueue(options.geometry, options.worker, TRANSMIT_FRAMES), log);
  }

  get zeroCopy(): boolean {
    return this.queues.every((queue) => queue.socket.zeroCopy);
  }

  get framesInFlight(): number {
    return this.transmitter.framesInFlight;
  }

  /** Binds this worker's share of the first `count` queues, where it has not yet. */
  async serveQueues(count: number): Promise<void> {
    const { geometry, worker, workers } = this.options;
    for (let queue = worker + this.queues.length * workers; queue < count; queue += workers) {
      this.serve(queue, await bindQueue(geometry, queue, 0));
    }
  }

  drops(): Omit<Record<keyof typeof DriverDrop.code, number>, "trace_overrun"> {
    const queues = this.queues.map((queue) => ({ ...queue.socket.statistics(), oversized: queue.oversized }));
    const { receiveRingFull, noFrame, oversized, transmitRefused } = sumTallies(queues);
    return {
      rx_ring_full: receiveRingFull,
      fill_ring_empty: noFrame,
      oversized,
      transmit_refused: transmitRefused,
      flow_map_full: this.flows.failures,
      worker_backlog: this.mesh.dropped,
    };
  }

  events(): Record<keyof typeof DriverEvent.code, number> {
    return { forwarded_to_owner: this.mesh.forwarded };
  }

  /** Resets every connection, then lets go of the queues. */
  close(): void {
    this.engine.abortAll();
    this.loop.drain();
    this.mesh.close();
    for (const queue of this.queues) queue.close();
    this.ledger.release();
  }

  beginBatch(): void {
    this.loop.begin();
  }

  onPacket(memory: Memory, offset: number, length: number): void {
    const { worker, workers } = this.options;
    const owner = workers === 1 ? worker : memory.view.getUint16(offset + Verdict.at.ownerQueue, true) % workers;
    if (owner !== worker) {
      this.mesh.forward(owner, memory, offset, length);
      return;
    }
    this.tap?.(memory, offset + Verdict.size, length - Verdict.size);
    this.engine.receive(memory, offset, length);
  }

  endBatch(): void {
    this.mesh.flush();
    this.loop.finish();
  }

  reserve(): number {
    return this.transmitter.reserve();
  }

  commit(offset: number, length: number): void {
    this.tap?.(this.memory, offset, length);
    this.transmitter.commit(offset, length);
  }

  flowOpened(flow: Flow, firstAck: number, ackRange: number): void {
    this.flows.open(flow, firstAck, ackRange);
  }

  flowClosed(flow: Flow): void {
    this.flows.close(flow);
  }

  wake(): void {
    this.loop.wake();
  }

  stalled(flow: NextHop): void {
    try {
      this.nextHops.refresh(flow);
    } catch (error) {
      this.warn({ remote: flow.remoteAddress, error: messageOf(error) }, "could not look up a stalled flow's next hop");
    }
  }

  warn(fields: Record<string, string | number>, message: string): void {
    this.log.warn(fields, message);
  }

  private serve(queue: number, socket: Xsk): ReceiveQueue {
    const served = new ReceiveQueue(socket, this);
    this.queues.push(served);
    new BpfMap(this.options.mapFds.sockets).set(queue, socket.fd);
    return served;
  }
}
