import { FastOpenResult } from "../../../agent/abi/counters.js";
import { ListenerLoad, loadIndex, sourceIndex } from "../../../agent/abi/ledger.js";
import { FlowKey } from "../../../agent/abi/verdict.js";
import {
  COUNTER_COUNT,
  DROP_BASE,
  EngineDrop,
  EngineEvent,
  EVENT_BASE,
  fastOpenCounter,
} from "../../../agent/tcp/counters.js";
import { Engine } from "../../../agent/tcp/engine.js";
import { createReplayMemory } from "../../../agent/tcp/fast-open/replay-memory.js";
import type { EngineLimits, EngineListener, Flow, NextHop } from "../../../agent/tcp/host.js";
import { memoryOf } from "../../../agent/wire/memory.js";
import { Random } from "../../kit/index.js";
import { CuttingSink } from "./burst-sink.js";
import { brokenInvariant } from "./invariants.js";

const TAGGED_LINK_HEADER = 22;
/** The ledger here stops after this many source buckets, which makes it cheap to create and to check. */
export const SOURCES = 4096;
const EMPTY_LEDGER = Buffer.alloc(4 * sourceIndex(SOURCES));
const arrivals = memoryOf(new Uint8Array(70_000));

export const LISTENER_DEFAULTS: Omit<EngineListener, "accept"> = {
  slot: 3,
  name: ":80",
  fastOpen: true,
  maxPending: 1024,
  maxPendingPerSource: 64,
  resetHoldMs: 10_000,
  earlyResponse: true,
  synData: "deliver",
  maxConnections: 100_000,
  userTimeoutMs: 120_000,
  keepAliveMs: 0,
};

export interface MachineOptions {
  seed?: number;
  now?: number;
  mtu?: number;
  partialChecksums?: boolean;
  /** Whether the host takes bursts. */
  bursts?: boolean;
  limits?: Partial<EngineLimits>;
  /** Give two machines the same ones, and they are two workers of one agent. */
  ledger?: Int32Array;
  replayMemory?: SharedArrayBuffer;
}

/** A second listener, like the first. */
export const OTHER_LISTENER = { slot: 4, name: ":81" };
export const OTHER_PORT = 81;

function keyOf(flow: Flow): string {
  const key = Buffer.alloc(FlowKey.size);
  flow.writeKey(memoryOf(key).view, 0);
  return key.toString("latin1");
}

function nonZero(names: readonly string[], cell: (index: number) => number): Record<string, number> {
  return Object.fromEntries(names.map((name, index) => [name, cell(index)]).filter(([, count]) => count !== 0));
}

/** An engine with the world around it. It throws where the engine breaks its side of EngineHost, or an invariant. */
export class Machine {
  engine: Engine;
  readonly ledger: Int32Array;
  readonly counters = new Float64Array(COUNTER_COUNT);
  /** The published flows by key, with the ACK numbers that prove their peers. */
  readonly flows = new Map<string, { firstAck: number; ackRange: number }>();
  readonly warnings: { fields: Record<string, string | number>; message: string }[] = [];
  readonly mtu: number;
  readonly burstSink = new CuttingSink(
    () => this.sent.length < this.sinkFrames,
    (segment) => this.sent.push(segment),
  );
  now: number;
  woken = false;
  /** How many frames the sink takes in a turn. */
  sinkFrames = Number.POSITIVE_INFINITY;
  onStalled: (flow: NextHop) => void = () => {};
  private sent: Buffer[] = [];
  /** The engine may catch what its host throws, so a breach waits here for the end of the turn. */
  private breach: string | undefined;

  constructor(private readonly options: MachineOptions = {}) {
    this.now = options.now ?? 1_000_000;
    this.mtu = options.mtu ?? 1500;
    this.ledger = options.ledger ?? new Int32Array(sourceIndex(SOURCES));
    this.engine = this.createEngine(options.seed ?? 1);
  }

  /** Puts an empty engine in this one's place, as a new process would have: with keys, flows and a ledger of its own. */
  renew(): void {
    const listeners = this.engine.core.listeners.flatMap((listener) => listener?.settings ?? []);
    this.flows.clear();
    this.ledger.fill(0);
    this.engine = this.createEngine(this.engine.core.secrets.word());
    this.engine.setListeners(listeners);
    this.woken = true;
  }

  private createEngine(seed: number): Engine {
    const { options } = this;
    const host = {
      sink: this.createSink(),
      burstSink: options.bursts ? this.burstSink : undefined,
      flowOpened: (flow: Flow, firstAck: number, ackRange: number) => {
        const key = keyOf(flow);
        if (this.flows.has(key)) this.breach = "a flow was published twice";
        this.flows.set(key, { firstAck: firstAck >>> 0, ackRange });
      },
      flowClosed: (flow: Flow) => {
        if (!this.flows.delete(keyOf(flow))) this.breach = "a flow was withdrawn that was not published";
      },
      wake: () => {
        if (this.woken) this.breach = "wake was called twice between two transmits";
        this.woken = true;
      },
      stalled: (flow: NextHop) => this.onStalled(flow),
      warn: (fields, message) => {
        this.warnings.push({ fields, message });
      },
    };
    return new Engine(host, {
      seed: new Random(seed).bytes(32),
      now: this.now,
      mtu: this.mtu,
      partialChecksums: options.partialChecksums ?? false,
      ledger: this.ledger,
      replayMemory: options.replayMemory ?? createReplayMemory(4096),
      counters: this.counters,
      limits: options.limits,
    });
  }

  private createSink() {
    const at = 64;
    const room = this.mtu + TAGGED_LINK_HEADER;
    // Real frames are used again without being cleared.
    const frames = Buffer.alloc(at + room + 64, 0xa5);
    return {
      memory: memoryOf(frames),
      reserve: () => (this.sent.length < this.sinkFrames ? at : -1),
      commit: (offset: number, length: number) => {
        if (offset !== at || length > room || frames[at + room] !== 0xa5) this.breach = "a frame overran its room";
        this.sent.push(Buffer.from(frames.subarray(at, at + length)));
        frames.fill(0xa5, at, at + length);
      },
    };
  }

  /** One turn of the loop at `now`. Each input is a verdict and a frame. Returns the frames sent. */
  turn(inputs: readonly Uint8Array[] = []): Buffer[] {
    this.engine.advance(this.now);
    for (const input of inputs) {
      arrivals.bytes.set(input, 256);
      this.engine.receive(arrivals, 256, input.length);
      arrivals.bytes.fill(0x5a, 256, 256 + input.length);
    }
    this.engine.dispatch();
    this.woken = false;
    if (this.engine.transmit()) this.woken = true;
    if (!this.woken) this.breach ??= brokenInvariant(this.engine.core);
    if (this.breach) throw new Error(this.breach);
    const { sent } = this;
    this.sent = [];
    return sent;
  }

  /** When the loop would next run if no frame came. */
  get nextTurn(): number {
    return this.woken ? this.now : Math.max(this.now, this.engine.nextDeadline());
  }

  get drops(): Record<string, number> {
    return nonZero(EngineDrop.names, (index) => this.counters[DROP_BASE + index]);
  }

  get events(): Record<string, number> {
    return nonZero(EngineEvent.names, (index) => this.counters[EVENT_BASE + index]);
  }

  get fastOpens(): Record<string, number> {
    return nonZero(FastOpenResult.names, (index) => this.counters[fastOpenCounter(LISTENER_DEFAULTS.slot, index)]);
  }

  get faulted(): boolean {
    return this.counters[EVENT_BASE + EngineEvent.code.fault] + this.counters[DROP_BASE + EngineDrop.code.fault] > 0;
  }

  gauge(name: keyof typeof ListenerLoad.at): number {
    return this.ledger[loadIndex(LISTENER_DEFAULTS.slot, ListenerLoad.at[name])];
  }

  /** Whatever the engine still holds: empty when it is as good as new. */
  get held(): Record<string, number> {
    const held = {
      ...this.engine.usage(),
      published: this.flows.size,
      ledger: Number(!EMPTY_LEDGER.equals(new Uint8Array(this.ledger.buffer))),
      deadline: Number(this.engine.nextDeadline() !== Number.POSITIVE_INFINITY),
    };
    return Object.fromEntries(Object.entries(held).filter(([, amount]) => amount !== 0));
  }
}
