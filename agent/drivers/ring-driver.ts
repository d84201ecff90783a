import { randomBytes } from "node:crypto";
import { Ledger } from "../abi/ledger.js";
import { Verdict } from "../abi/verdict.js";
import { now } from "../base/clock.js";
import { messageOf } from "../base/error.js";
import type { Log } from "../base/log.js";
import { trimHeapAfterCollection } from "../linux/heap.js";
import { BpfMap } from "../linux/libbpf-map.js";
import { MemoryMap } from "../linux/memory-map.js";
import { COUNTER_COUNT } from "../tcp/counters.js";
import { Engine } from "../tcp/engine.js";
import type { EngineHost, EngineLimits, Flow, NextHop } from "../tcp/host.js";
import type { Memory } from "../wire/memory.js";
import { BurstSender } from "./burst-sender.js";
import type { DriverDrop, DriverEvent } from "./counters.js";
import { EngineLoop } from "./engine-loop.js";
import { FlowPublisher } from "./flow-publisher.js";
import type { HookLayout } from "./geometry.js";
import { INBOX_BYTES, Inbox } from "./inbox.js";
import { NextHopRefresher } from "./next-hop.js";
import type { PacketSink } from "./receive-queue.js";
import { SocketSet } from "./socket-set.js";
import { Transmitter } from "./transmitter.js";
import { type MeshEnd, WorkerMesh } from "./worker-mesh.js";

/** Plain data, so that it can be sent to a worker thread. */
export interface DriverOptions {
  readonly partialChecksums: boolean;
  readonly mtu: number;
  readonly worker: number;
  readonly workers: number;
  readonly mesh: MeshEnd;
  readonly mapFds: Readonly<Record<"flows" | "sockets" | "inboxes" | "ledger", number>>;
  readonly replayMemory: SharedArrayBuffer;
  readonly limits: Partial<EngineLimits>;
}

/** One engine, and the rings that feed it on every device. */
export class RingDriver implements EngineHost, PacketSink {
  readonly engine: Engine;
  readonly counters: Float64Array = new Float64Array(COUNTER_COUNT);
  readonly sink: Transmitter = new Transmitter();
  readonly burstSink: BurstSender | undefined = BurstSender.open({
    flush: () => this.sendFrames(),
    sent: (memory, offset, length) => this.sink.tap?.(memory, offset, length),
  });
  private readonly sockets: SocketSet;
  private readonly inbox: Inbox;
  private readonly loop: EngineLoop;
  private readonly flows: FlowPublisher;
  private readonly nextHops: NextHopRefresher;
  private readonly mesh: WorkerMesh;
  private readonly ledger: MemoryMap;

  /** XDP does not know its inbox until `open` tells it. */
  constructor(
    private readonly options: DriverOptions,
    private readonly log: Log,
    inboxBytes = INBOX_BYTES,
  ) {
    const { mapFds, worker, workers } = options;
    this.inbox = new Inbox(this, inboxBytes);
    this.sockets = new SocketSet(worker, workers, new BpfMap(mapFds.sockets), this);
    this.ledger = new MemoryMap(Ledger.size, mapFds.ledger);
    const ledger = new Int32Array(this.ledger.buffer);
    this.flows = new FlowPublisher(new BpfMap(mapFds.flows), ledger, worker);
    this.nextHops = new NextHopRefresher();
    this.mesh = new WorkerMesh(options.mesh, this);
    this.engine = new Engine(this, {
      seed: randomBytes(32),
      now: now(),
      mtu: options.mtu,
      partialChecksums: options.partialChecksums,
      ledger,
      replayMemory: options.replayMemory,
      counters: this.counters,
      limits: options.limits,
    });
    this.loop = new EngineLoop(this.engine, () => {
      const burstsWent = this.burstSink?.endTurn() ?? true;
      return this.sendFrames() && burstsWent;
    });
  }

  static async open(options: DriverOptions, log: Log): Promise<RingDriver> {
    const driver = new RingDriver(options, log);
    try {
      await new BpfMap(options.mapFds.inboxes).setInnerMap(options.worker, driver.inbox.map);
    } catch (error) {
      driver.close();
      throw error;
    }
    return driver;
  }

  get framesInFlight(): number {
    return this.sockets.all.reduce((sum, { socket }) => sum + socket.framesInFlight, 0);
  }

  /** Serves these devices and no others. Returns those on which a socket has no zero-copy. */
  async serveHooks(hooks: readonly HookLayout[]): Promise<number[]> {
    // A failover takes effect at once, however long a new member's sockets take to bind.
    this.sockets.update(hooks);
    this.sink.use(this.sockets.transmitters());
    try {
      await this.sockets.bind();
    } finally {
      this.sink.use(this.sockets.transmitters());
      this.loop.wake();
    }
    return this.sockets.copyingDevices();
  }

  drops(): Omit<Record<keyof typeof DriverDrop.code | "rx_ring_full", number>, "trace_overrun"> {
    const { receiveRingFull, noFrame, transmitRefused } = this.sockets.counts();
    return {
      rx_ring_full: receiveRingFull,
      fill_ring_empty: noFrame,
      transmit_refused: transmitRefused + this.sink.detour.refused + (this.burstSink?.refused ?? 0),
      flow_map_full: this.flows.failures,
      worker_backlog: this.mesh.dropped,
    };
  }

  events(): Record<keyof typeof DriverEvent.code, number> {
    return { forwarded_to_owner: this.mesh.forwarded };
  }

  /** Resets every connection, unless it has surrendered them, and lets go of the queues. */
  close(): void {
    if (!this.loop.stopped) {
      this.engine.abortAll();
      this.loop.drain();
      this.closeInlets();
    }
    this.sink.close();
    this.burstSink?.close();
    this.ledger.release();
  }

  /** Stops without a word to any client, and returns the packets that it has not read. */
  surrender(): Uint8Array[] {
    const packets: Uint8Array[] = [];
    const keep: PacketSink["onPacket"] = ({ bytes }, offset, length) =>
      void packets.push(Uint8Array.prototype.slice.call(bytes, offset, offset + length));
    this.loop.stop();
    for (const inlet of [...this.sockets.all, this.inbox]) inlet.readAll(keep);
    this.closeInlets();
    return packets;
  }

  /** Takes a turn now. */
  flush(): void {
    this.loop.flush();
  }

  publishFlows(): void {
    this.flows.publish();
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
    this.sink.tap?.(memory, offset + Verdict.size, length - Verdict.size);
    this.engine.receive(memory, offset, length);
  }

  endBatch(): void {
    this.mesh.flush();
    this.loop.finish();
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

  shrank(): void {
    trimHeapAfterCollection();
  }

  warn(fields: Record<string, string | number>, message: string): void {
    this.log.warn(fields, message);
  }

  private sendFrames(): boolean {
    // XDP must know a flow before its SYN-ACK can draw an answer.
    this.flows.publish();
    return this.sink.send();
  }

  private closeInlets(): void {
    this.mesh.close();
    this.sockets.update([]);
    this.inbox.close();
  }
}
