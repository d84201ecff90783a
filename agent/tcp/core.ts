import { AgeList } from "../base/age-list.js";
import { Queue } from "../base/queue.js";
import { Header } from "../wire/segment.js";
import { StarvedWriters } from "./buffers/back-pressure.js";
import { BufferBudget } from "./buffers/budget.js";
import { SpareSweeper } from "./buffers/spares.js";
import { GapSweeper } from "./buffers/stale-gaps.js";
import { Connection } from "./connection/connection.js";
import { type TimeWait, TimeWaitList } from "./connection/time-wait.js";
import { DROP_BASE, type Drop, EVENT_BASE, type Event } from "./counters.js";
import { Arbiter } from "./fairness/arbiter.js";
import { BufferShares } from "./fairness/buffer-shares.js";
import { ConnectionLimit } from "./fairness/connection-limit.js";
import { Places } from "./fairness/places.js";
import { ReplayMemory } from "./fast-open/replay-memory.js";
import { ResetHolds } from "./fast-open/reset-holds.js";
import { FlowTable } from "./flow-table.js";
import type { EngineHost, EngineLimits, EngineOptions, HandshakeEvent } from "./host.js";
import type { Listener } from "./listener.js";
import { ScoreboardPool } from "./loss/scoreboard.js";
import { Replies } from "./replies.js";
import { Clock } from "./support/clock.js";
import { Secrets } from "./support/secrets.js";
import { TimerWheel } from "./support/timer-wheel.js";
import { PartialAnswers } from "./tcpct/partial-answers.js";

const DEFAULT_LIMITS: EngineLimits = {
  bufferBytes: 256 * 1024 * 1024,
  flows: 1 << 19,
  halfOpen: 16384,
  closing: 32768,
  timeWait: 65536,
  workers: 1,
};

/** What the mechanisms of one engine share. */
export class Core {
  readonly limits: EngineLimits;
  readonly counters: Float64Array;
  readonly clock: Clock;
  readonly secrets: Secrets;
  readonly wheel: TimerWheel;
  readonly budget: BufferBudget;
  readonly sendShares: BufferShares;
  readonly receiveShares: BufferShares;
  readonly replayMemory: ReplayMemory;
  readonly scoreboards: ScoreboardPool = new ScoreboardPool();
  /** The one header under construction. */
  readonly header: Header = new Header();
  mtu: number;
  /** By slot. */
  listeners: (Listener | undefined)[] = [];
  observer: ((event: HandshakeEvent) => void) | undefined = undefined;

  readonly flows: FlowTable<Connection | TimeWait>;
  readonly timeWait: TimeWaitList = new TimeWaitList(this);
  readonly resetHolds: ResetHolds = new ResetHolds(this);
  readonly partialAnswers: PartialAnswers = new PartialAnswers(this);
  halfOpen = 0;
  /** Connections that their application has released. */
  readonly closing: AgeList<Connection> = new AgeList();
  /** Connections with a handler but no flow: TCPCT transactions, and closed ones with bytes still to be read. */
  readonly flowless: Set<Connection> = new Set();

  /** Connections with news for their handler, with something to send, and waiting for the buffer budget. */
  readonly eventful: Queue<Connection> = new Queue();
  readonly sendable: Queue<Connection> = new Queue();
  readonly starved: StarvedWriters = new StarvedWriters(this);
  readonly gapSweeper: GapSweeper = new GapSweeper(this);
  readonly spareSweeper: SpareSweeper;
  readonly arbiter: Arbiter = new Arbiter(this);
  readonly places: Places = new Places();
  readonly connectionLimit: ConnectionLimit = new ConnectionLimit(this);
  readonly replies: Replies = new Replies(this);
  /** A `transmit` is sure to come, so the host need not be woken. */
  awake = false;

  constructor(
    readonly host: EngineHost,
    options: EngineOptions,
  ) {
    this.limits = { ...DEFAULT_LIMITS, ...options.limits };
    this.counters = options.counters;
    this.mtu = options.mtu;
    this.clock = new Clock(options.now);
    this.secrets = new Secrets(options.seed);
    this.wheel = new TimerWheel(this.clock.tick);
    this.budget = new BufferBudget(this.limits.bufferBytes, this.clock);
    this.sendShares = new BufferShares(this, this.budget.sending);
    this.receiveShares = new BufferShares(this, this.budget.receiving);
    this.replayMemory = new ReplayMemory(options.replayMemory, this.secrets);
    this.flows = new FlowTable(this.secrets.flowHash);
    const { budget, scoreboards } = this;
    this.spareSweeper = new SpareSweeper(this, [
      budget.spareChunks,
      budget.sending.spareQueues,
      budget.receiving.spareQueues,
      scoreboards.scoreboards,
      scoreboards.segments,
      this.flows,
    ]);
  }

  count(event: Event, times = 1): void {
    this.counters[EVENT_BASE + event] += times;
  }

  drop(reason: Drop): void {
    this.counters[DROP_BASE + reason]++;
  }

  wake(): void {
    if (this.awake) return;
    this.awake = true;
    this.host.wake();
  }

  forEachConnection(visit: (connection: Connection) => void): void {
    this.flows.forEach((entry) => {
      if (entry instanceof Connection) visit(entry);
    });
    for (const connection of this.flowless) visit(connection);
  }

  publish(entry: Connection | TimeWait, firstAck = 0, ackRange = 0): void {
    if (this.flows.put(entry)) this.host.flowOpened(entry.endpoints, firstAck, ackRange);
  }

  /** False if another entry has taken this one's place. */
  withdraw(entry: Connection | TimeWait): boolean {
    const removed = this.flows.remove(entry);
    if (removed) this.host.flowClosed(entry.endpoints);
    return removed;
  }
}
