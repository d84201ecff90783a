import { constants } from "node:os";
import { EPOLLIN, EPOLLOUT, EPOLLPRI, EPOLLRDHUP, type Polled } from "../linux/epoll.js";
import { AF_UNIX } from "../linux/socket.js";
import type { Route } from "./route.js";
import type { Target } from "./upstream-choice.js";
import type { Waiter } from "./wait-list.js";

const { EADDRINUSE, EADDRNOTAVAIL, EINPROGRESS, EMFILE } = constants.errno;
export const READ_EVENTS = EPOLLIN | EPOLLPRI | EPOLLRDHUP;
export const ALL_EVENTS = READ_EVENTS | EPOLLOUT;
/** One lost packet must not count, however long the silence before it was. */
const FEWEST_IGNORED = 2;

/**
 * A socket to one address of an upstream. Most connections are short, so each TCP option is set only once it matters.
 * A Unix socket has none of them, and no reset either.
 */
export class UpstreamSocket {
  readonly tcp: boolean;
  private fd = -1;
  /** A spare port that it took, or the port that it will leave in TIME-WAIT; otherwise 0. */
  private port = 0;
  private watched = 0;
  private sends = 0;
  private delaysAcks = false;
  private keptAlive = false;
  private sendingEnded = false;

  constructor(
    private readonly route: Route,
    readonly target: Target,
  ) {
    this.tcp = target.address.family !== AF_UNIX;
  }

  /** Starts the handshake. Returns 0, or the errno with which it failed, and then holds nothing. */
  connect(bytesWait: boolean): number {
    const { sparePorts } = this.target;
    this.delaysAcks = this.tcp && bytesWait;
    for (;;) {
      const port = sparePorts.take();
      const error = this.connectFrom(port);
      if (error !== EADDRNOTAVAIL && error !== EADDRINUSE) return error;
      if (port === 0 && !sparePorts.noteShortage()) return error;
    }
  }

  /** Returns false if the kernel refuses. */
  watch(events: number, owner: Polled & Waiter): boolean {
    if ((this.watched & events) === events) return true;
    this.watched = events;
    return this.route.poller.set(this.fd, events, owner);
  }

  send(from: Uint8Array, length: number): number {
    const { sockets } = this.route;
    // Nagle's algorithm cannot hold a first write back.
    if (this.sends++ === 1 && this.tcp) sockets.noDelay(this.fd);
    return sockets.send(this.fd, from, length);
  }

  receive(into: Uint8Array, length: number): number {
    return this.route.sockets.receive(this.fd, into, length);
  }

  /** More is to come, and an upstream with Nagle's algorithm holds it until what came so far is acknowledged. */
  acknowledge(): void {
    if (!this.delaysAcks) return;
    this.delaysAcks = false;
    this.route.sockets.quickAck(this.fd, true);
  }

  widen(): void {
    this.route.sockets.widen(this.fd);
  }

  takeError(): number {
    return this.route.sockets.takeError(this.fd);
  }

  /** Whether the upstream's kernel has all that was sent. */
  get delivered(): boolean {
    return !this.tcp || this.route.sockets.outstanding(this.fd) === 0;
  }

  /** Has the kernel probe an idle upstream. */
  keepAlive(): void {
    const { keepAlive, sockets } = this.route;
    if (keepAlive === undefined || this.keptAlive || !this.tcp) return;
    this.keptAlive = true;
    sockets.keepAlive(this.fd, keepAlive);
  }

  /**
   * The kernel sends no keep-alive while bytes are outstanding, so this applies the same limit then. TCP_USER_TIMEOUT
   * would also cut an upstream that pauses and answers every window probe.
   */
  get vanished(): boolean {
    const { keepAlive, sockets } = this.route;
    if (keepAlive === undefined) return false;
    const { milliseconds, ignored } = sockets.silence(this.fd);
    const limitSeconds = keepAlive.idleSeconds + keepAlive.probes * keepAlive.intervalSeconds;
    return ignored >= FEWEST_IGNORED && milliseconds >= 1000 * limitSeconds;
  }

  /** Sends our FIN before the upstream's, which leaves the TIME-WAIT to us. */
  endSending(): void {
    const { sockets } = this.route;
    this.sendingEnded = true;
    if (this.tcp) {
      sockets.resetOnClose(this.fd, false);
      sockets.sharePort(this.fd);
      if (this.port === 0 && !this.target.sparePorts.full) this.port = sockets.localPort(this.fd);
    }
    sockets.shutdown(this.fd);
  }

  close(ending: "finish" | "reset"): void {
    const { sockets, poller } = this.route;
    const reset = ending === "reset";
    if (this.tcp && reset === this.sendingEnded) sockets.resetOnClose(this.fd, reset);
    poller.forget(this.fd);
    sockets.close(this.fd);
    this.target.sockets--;
    if (this.port !== 0) this.target.sparePorts.add(this.port);
  }

  private connectFrom(port: number): number {
    const { sockets, descriptorCeiling } = this.route;
    const fd = sockets.open(this.target.address.family);
    if (fd < 0) return -fd;
    const error = fd < descriptorCeiling ? -this.start(fd, port) : EMFILE;
    if (error !== 0 && error !== EINPROGRESS) {
      sockets.close(fd);
      return error;
    }
    this.fd = fd;
    this.port = port;
    this.target.sockets++;
    return 0;
  }

  private start(fd: number, port: number): number {
    const { sockets } = this.route;
    const { address } = this.target;
    if (port !== 0) {
      sockets.sharePort(fd);
      const bound = sockets.bindPort(fd, address.family, port);
      if (bound < 0) return bound;
    }
    // Until the client's stream has ended, even the death of this process must reach the upstream as a reset.
    if (this.tcp) sockets.resetOnClose(fd, true);
    // The handshake's last ACK can then ride on the bytes, and the upstream wakes once instead of twice.
    if (this.delaysAcks) sockets.quickAck(fd, false);
    return sockets.connect(fd, address);
  }
}
