import type { Memory } from "../wire/memory.js";
import { type Selection, selects } from "../wire/selection.js";
import { CHUNK_BYTES } from "./buffers/byte-queue.js";
import { Connection, Deadlines, IN_SEND_QUEUE } from "./connection/connection.js";
import { connectionInfo, timeWaitInfo } from "./connection/info.js";
import { abort, discardUnread, fail, giveUpUnread } from "./connection/lifecycle.js";
import { CLOSED } from "./connection/state.js";
import { onDeadline, setDeadlines } from "./connection/timeouts.js";
import { Core } from "./core.js";
import { Demultiplexer } from "./demultiplex.js";
import { Attempt } from "./fast-open/client.js";
import { initiate } from "./handshake/active-open.js";
import type { EngineHost, EngineListener, EngineOptions, EngineUsage, HandshakeEvent } from "./host.js";
import { Listener } from "./listener.js";
import { sendNext } from "./send/next-segment.js";
import { NOTHING, SENT, type SendOutcome, SINK_FULL } from "./send/outcome.js";
import { setLinkMtu } from "./send/path-mtu.js";
import { InitiatorStream } from "./stream/connection-stream.js";
import { dispatchEvents } from "./stream/dispatch.js";
import type { ClientStream, ConnectRequest, StreamHandler, StreamInfo } from "./stream/stream.js";
import { LONGEST_DELAY_MS, NEVER } from "./support/clock.js";
import type { Alarm } from "./support/timer-wheel.js";

/** The segments that a connection may send before the next one has its turn. */
const QUANTUM = 16;

/**
 * A TCP stack with no I/O, clock or chance of its own. A driver's turn is `advance`, `receive` for each frame,
 * `dispatch`, then `transmit`; the next turn is due at `nextDeadline`, on a frame, or on `host.wake`.
 */
export class Engine {
  private readonly core: Core;
  private readonly demultiplexer: Demultiplexer;
  private readonly ledger: Int32Array;

  constructor(host: EngineHost, options: EngineOptions) {
    this.core = new Core(host, options);
    this.demultiplexer = new Demultiplexer(this.core, options.partialChecksums);
    this.ledger = options.ledger;
  }

  /** Hears of every handshake. Set it only while tracing. */
  get observer(): ((event: HandshakeEvent) => void) | undefined {
    return this.core.observer;
  }

  set observer(observer: ((event: HandshakeEvent) => void) | undefined) {
    this.core.observer = observer;
  }

  /** Replaces all listeners. Open connections go on. */
  setListeners(listeners: readonly EngineListener[]): void {
    const previous = this.core.listeners;
    const next: (Listener | undefined)[] = [];
    for (const settings of listeners) {
      const kept = previous[settings.slot];
      const listener = kept?.settings.name === settings.name ? kept : new Listener(this.ledger, settings);
      listener.settings = settings;
      next[settings.slot] = listener;
    }
    for (const old of previous) if (old !== undefined && next[old.settings.slot] !== old) old.pause?.resume();
    this.core.listeners = next;
    for (const listener of next) if (listener !== undefined) this.core.connectionLimit.watch(listener);
  }

  setMtu(mtu: number): void {
    if (mtu === this.core.mtu) return;
    this.core.mtu = mtu;
    this.core.forEachConnection((connection) => {
      if (connection.listener !== undefined || connection.path.linkMtu > mtu) setLinkMtu(connection, mtu);
    });
  }

  /** Sets the clock and fires the timers that are due. */
  advance(now: number): void {
    const { clock } = this.core;
    while (now - clock.now > LONGEST_DELAY_MS) this.fireTimers(clock.now + LONGEST_DELAY_MS);
    if (now > clock.now) this.fireTimers(now);
  }

  /** Takes a Verdict followed by an Ethernet frame, and keeps no reference to it. */
  receive(memory: Memory, offset: number, length: number): void {
    this.demultiplexer.receive(memory, offset, length);
  }

  /** Runs acceptors and stream handlers. `transmit` must follow. */
  dispatch(): void {
    this.core.awake = true;
    dispatchEvents(this.core);
  }

  /** Builds frames in the sink, for each connection in turn. True if the sink ran out and more is waiting. */
  transmit(): boolean {
    const { core } = this;
    let blocked = !core.replies.flush();
    while (!blocked && core.sendable.length > 0)
      blocked = this.serve(core.sendable.shift() as Connection) === SINK_FULL;
    core.awake = false;
    core.spareSweeper.watch();
    if (core.eventful.length > 0 || core.starved.canBeFed) core.wake();
    return blocked;
  }

  /** Infinity when no timer is set. */
  nextDeadline(): number {
    const { wheel, clock } = this.core;
    const deadline = wheel.nextDeadline();
    return deadline === NEVER ? Number.POSITIVE_INFINITY : clock.timeOf(deadline);
  }

  /** The SYN leaves with the next `transmit`. If the ports are taken, the stream closes as "aborted". */
  connect(request: ConnectRequest, handler: StreamHandler): ClientStream {
    const attempt = new Attempt(request);
    const stream = new InitiatorStream(initiate(this.core, attempt, handler), attempt);
    this.core.wake();
    return stream;
  }

  /** Those in TIME-WAIT come last. */
  connections(limit: number, selection: Selection = {}): StreamInfo[] {
    const open: StreamInfo[] = [];
    const waiting: StreamInfo[] = [];
    for (const entry of this.core.flows) {
      if (open.length >= limit) break;
      if (!selects(selection, entry.endpoints)) continue;
      if (entry instanceof Connection) open.push(connectionInfo(entry));
      else if (open.length + waiting.length < limit) waiting.push(timeWaitInfo(entry));
    }
    return open.concat(waiting).slice(0, limit);
  }

  /** Resets the open connections that are selected, and counts them. The resets leave with the next turn. */
  kill(selection: Selection): number {
    const selected: Connection[] = [];
    this.core.forEachConnection((connection) => {
      if (connection.state !== CLOSED && selects(selection, connection.endpoints)) selected.push(connection);
    });
    for (const connection of selected) abort(connection, "aborted");
    this.core.wake();
    return selected.length;
  }

  usage(): EngineUsage {
    const { flows, halfOpen, closing, timeWait, budget, wheel } = this.core;
    return {
      flows: flows.size,
      halfOpen,
      closing: closing.size,
      timeWait: timeWait.size,
      bufferBytes: budget.usedChunks * CHUNK_BYTES,
      timers: wheel.size,
    };
  }

  /** Frees every flow, buffer and gauge at once. The resets and the handlers' `onClose` take one more turn. */
  abortAll(): void {
    const { core } = this;
    for (const entry of [...core.flows, ...core.flowless]) {
      if (!(entry instanceof Connection)) core.timeWait.end(entry);
      else if (entry.state === CLOSED) giveUpUnread(entry);
      else abort(entry, "aborted");
      if (entry instanceof Connection) discardUnread(entry);
    }
    core.resetHolds.releaseAll();
    core.gapSweeper.stop();
    core.arbiter.forget();
    core.connectionLimit.stop();
    for (const listener of core.listeners) listener?.pause?.resume();
    core.wake();
  }

  private fireTimers(now: number): void {
    const { clock, wheel } = this.core;
    clock.set(now);
    for (let timer = wheel.takeDue(clock.tick); timer !== undefined; timer = wheel.takeDue(clock.tick)) {
      if (!(timer instanceof Deadlines)) {
        (timer as Alarm).ring();
        continue;
      }
      try {
        onDeadline(timer.connection);
      } catch (error) {
        fail(timer.connection, error);
      }
    }
  }

  /** Gives a connection its turn, and puts it back in the queue if it has more to send. */
  private serve(connection: Connection): SendOutcome {
    let outcome = SENT;
    connection.flags &= ~IN_SEND_QUEUE;
    try {
      for (let sent = 0; sent < QUANTUM && outcome === SENT; sent++) outcome = sendNext(connection);
      setDeadlines(connection);
      if (outcome !== NOTHING) connection.schedule();
    } catch (error) {
      fail(connection, error);
    }
    return outcome;
  }
}
