import { constants } from "node:os";
import { getSystemErrorName } from "node:util";
import { now } from "../base/clock.js";
import { EPOLLERR, type Polled } from "../linux/epoll.js";
import type { Scarcity, Stream } from "../tcp/stream/stream.js";
import type { ProxyDropReason } from "./drops.js";
import { answerOf } from "./news.js";
import { DESCRIPTORS } from "./room.js";
import type { Route } from "./route.js";
import type { Target } from "./upstream-choice.js";
import { ALL_EVENTS, UpstreamSocket } from "./upstream-socket.js";
import { Waiter } from "./wait-list.js";

const { EADDRNOTAVAIL, EAGAIN, ECONNRESET, EMFILE, ENFILE, ENOBUFS, ENOMEM, EPIPE, ETIMEDOUT } = constants.errno;
const OUT_OF_DESCRIPTORS = [EMFILE, ENFILE, ENOBUFS, ENOMEM];
const FIRST_PAUSE_MS = 25;
const LONGEST_PAUSE_MS = 400;
/** For an address that has others behind it: long enough for one lost SYN. */
const ADDRESS_TIMEOUT_MS = 2000;

/** Whoever wants the connection. It gets the socket's events from the start, and passes them on meanwhile. */
export interface Caller extends Polled, Waiter {
  /** Sends the first bytes, and returns how many, or the errno negated; -EAGAIN also if there are none. */
  sendFirst(socket: UpstreamSocket): number;
  /** The upstream accepted. `error` is the errno of a reset that followed, or 0. */
  onConnected(socket: UpstreamSocket, events: number, error: number): void;
  drop(reason: ProxyDropReason, error: number): void;
}

/**
 * Gets a connection to an upstream. A round tries each address in turn, and rounds repeat for a while. No byte leaves
 * the client's stream before a handshake has ended, so no request is ever sent twice.
 */
export class Dialer extends Waiter {
  /** Set while a handshake is under way. Without one, the list that it waits in says what for. */
  private socket: UpstreamSocket | undefined = undefined;
  private readonly startedAt = now();
  /** When the handshake is given up, or the pause is over. */
  private dueAt = 0;
  private pauseMs = FIRST_PAUSE_MS;
  private round: readonly Target[];
  private tried = 0;
  /** The errno of the round's first address, which is the one most likely to be the server's; 0 until there is one. */
  private firstError = 0;
  /** What was freed may be of no use to this one, so a round costs at most one other connection. */
  private madeRoom = false;

  constructor(
    private readonly route: Route,
    private readonly stream: Stream,
    private readonly caller: Caller,
  ) {
    super();
    this.round = route.choice.targets;
  }

  get target(): Target | undefined {
    return this.socket?.target;
  }

  start(): void {
    if (this.route.backlog.size > 0) this.waitIn(this.route.backlog);
    else this.dial();
  }

  cancel(): void {
    this.waitIn(undefined);
    this.socket?.close("reset");
    this.socket = undefined;
  }

  abort(): void {
    this.caller.abort();
  }

  tick(time: number): void {
    if (time < this.dueAt) return;
    if (this.socket !== undefined) this.failed(ETIMEDOUT);
    else this.startRound();
  }

  onEvents(events: number): void {
    if (this.socket !== undefined) this.settle(this.socket, events, events & EPOLLERR ? this.socket.takeError() : 0);
  }

  private startRound(): void {
    this.round = this.route.choice.targets;
    this.tried = 0;
    this.madeRoom = false;
    this.dial();
  }

  private dial(): void {
    if (this.tried < this.round.length) this.connect(this.round[this.tried]);
    else this.roundFailed();
  }

  private connect(target: Target): void {
    const socket = new UpstreamSocket(this.route, target);
    const error = socket.connect(this.stream.readable > 0);
    if (error === 0) this.handshake(socket);
    else if (error === EAGAIN) this.waitForBacklog();
    else if (OUT_OF_DESCRIPTORS.includes(error)) this.ranOutOf(DESCRIPTORS, error);
    // Where we hold no port, the likelier cause is that this host has no address of that family.
    else if (error === EADDRNOTAVAIL && target.sockets > 0) this.ranOutOf(target, error);
    else this.failed(error);
  }

  private handshake(socket: UpstreamSocket): void {
    this.socket = socket;
    // A local handshake is over by now, so a write usually succeeds and saves a wait for EPOLLOUT.
    const sent = this.caller.sendFirst(socket);
    if (sent !== -EAGAIN) this.settle(socket, 0, Math.max(-sent, 0));
    else if (!socket.watch(ALL_EVENTS, this.caller)) this.caller.drop("no_descriptors", 0);
    else {
      const last = this.tried === this.round.length - 1;
      this.dueAt = last ? this.startedAt + this.route.timeouts.connectMs : now() + ADDRESS_TIMEOUT_MS;
      this.waitIn(this.route.later);
    }
  }

  private settle(socket: UpstreamSocket, events: number, error: number): void {
    if (error !== 0 && error !== ECONNRESET && error !== EPIPE) {
      this.failed(error);
      return;
    }
    this.socket = undefined;
    this.waitIn(undefined);
    this.route.choice.accepted(socket.target);
    this.caller.onConnected(socket, events, error);
  }

  private failed(error: number): void {
    this.cancel();
    if (this.tried++ === 0) this.firstError = error;
    this.dial();
  }

  private roundFailed(): void {
    const { choice, timeouts } = this.route;
    const error = this.firstError;
    if (!choice.awaitsResolver) choice.failed(error === 0 ? "unresolved" : answerOf(getSystemErrorName(-error)));
    this.pause(error, choice.awaitsResolver ? timeouts.connectMs : timeouts.retryMs);
  }

  private pause(error: number, patienceMs: number): void {
    this.dueAt = Math.min(now() + this.pauseMs, this.startedAt + patienceMs);
    this.pauseMs = Math.min(2 * this.pauseMs, LONGEST_PAUSE_MS);
    if (this.waitedMs < patienceMs) this.waitIn(this.route.soon);
    else this.caller.drop(reasonFor(error), error);
  }

  private waitForBacklog(): void {
    const { backlog, choice, timeouts } = this.route;
    this.dueAt = 0;
    if (this.waitedMs < timeouts.connectMs) {
      this.waitIn(backlog);
      return;
    }
    choice.failed("busy");
    this.caller.drop("upstream_busy", 0);
  }

  private ranOutOf(scarcity: Scarcity, error: number): void {
    // A fast open may be forged until its handshake ends.
    if (this.madeRoom || !this.stream.established) this.pause(error, this.route.timeouts.retryMs);
    else if (this.route.room.make(scarcity, this.stream)) {
      this.madeRoom = true;
      this.dial();
    } else this.caller.drop(reasonFor(error), error);
  }

  private get waitedMs(): number {
    return now() - this.startedAt;
  }
}

function reasonFor(error: number): ProxyDropReason {
  if (error === 0) return "upstream_unresolved";
  if (OUT_OF_DESCRIPTORS.includes(error)) return "no_descriptors";
  if (error === EADDRNOTAVAIL) return "no_ports";
  return error === ETIMEDOUT ? "upstream_timeout" : "upstream_unreachable";
}
