import { constants } from "node:os";
import {
  EPOLLERR,
  EPOLLHUP,
  EPOLLIN,
  EPOLLOUT,
  EPOLLPRI,
  EPOLLRDHUP,
  type Epoll,
  type Polled,
} from "../linux/epoll.js";
import { close, errno, recv, SOCK_CLOEXEC, SOCK_NONBLOCK, sendto, setSocketOption, socket } from "../linux/libc.js";
import {
  AF_UNIX,
  closeWithReset,
  connect,
  IPPROTO_TCP,
  MSG_NOSIGNAL,
  SHUT_WR,
  SOCK_STREAM,
  type SocketAddress,
  shutdown,
  TCP_NODELAY,
  TCP_QUICKACK,
} from "../linux/socket.js";
import type { CloseReason, Stream, StreamHandler } from "../tcp/stream/stream.js";
import type { ProxyDropReason } from "./drops.js";
import type { HeaderWriter } from "./header.js";

const { EADDRNOTAVAIL, EAGAIN, ECONNRESET, EINPROGRESS, EMFILE, EPIPE } = constants.errno;
const READ_EVENTS = EPOLLIN | EPOLLPRI | EPOLLRDHUP;
const FLUSH_POLL_MS = 10;

/** Bytes only pass through here: what one side cannot take yet stays in the other side's own queue. */
const scratch = Buffer.allocUnsafeSlow(128 * 1024);

export interface RelayTimeouts {
  readonly connectMs: number;
  /** For a silent client, once the upstream has closed or reset. */
  readonly halfClosedMs: number;
}

/** Relays in order of arrival. A relay is in one such list at most. */
export interface Waiting {
  readonly size: number;
  add(relay: Relay): void;
  remove(relay: Relay): void;
}

/** What the relays of one listener share. */
export interface Route {
  readonly address: SocketAddress;
  readonly writeHeader: HeaderWriter | undefined;
  readonly epoll: Epoll<Relay>;
  readonly timeouts: RelayTimeouts;
  /** Descriptors from this number up are left to the rest of the agent. */
  readonly descriptorCeiling: number;
  /** The relays that have a deadline, and get `expire` called now and then. */
  readonly ticking: Waiting;
  /** The relays that wait for room in a Unix socket's backlog, and get `connect` called until there is some. */
  readonly backlog: Waiting;
  dropped(reason: ProxyDropReason, stream: Stream, errno: number): void;
}

type State = "queued" | "connecting" | "open" | "closed";

/** Joins one client's stream to a non-blocking socket to the upstream. */
export class Relay implements StreamHandler, Polled {
  older: Relay | undefined;
  newer: Relay | undefined;
  private state: State = "connecting";
  private fd = -1;
  private watchedEvents = 0;
  private deadline = 0;
  /** How much of the PROXY header has left; -1 once none is owed. */
  private headerSent: number;
  private sends = 0;
  private mayWrite = true;
  private mayRead = false;
  private hungUp = false;
  /** A short read proves an empty queue, except at TCP's urgent mark, before an error, and on a Unix socket. */
  private shortReadDrains: boolean;
  private clientEnded = false;
  private upstreamEnded = false;
  /** The errno with which the open socket failed. What the upstream sent before that is still delivered. */
  private failure = 0;

  constructor(
    private readonly route: Route,
    private readonly stream: Stream,
  ) {
    this.headerSent = route.writeHeader ? 0 : -1;
    this.shortReadDrains = route.address.family !== AF_UNIX;
  }

  start(): void {
    const { route } = this;
    this.fd = socket(route.address.family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (this.fd < 0) this.drop("no_descriptors", errno());
    else if (this.fd >= route.descriptorCeiling) this.drop("no_descriptors", EMFILE);
    else if (route.backlog.size > 0 || !this.connect()) {
      this.state = "queued";
      this.deadline = performance.now() + route.timeouts.connectMs;
      route.backlog.add(this);
    }
  }

  /** Returns false if it has to wait for room in the upstream's backlog. */
  connect(): boolean {
    const { bytes, family } = this.route.address;
    // The handshake's last ACK can then ride on the bytes, and the upstream wakes once instead of twice.
    if (family !== AF_UNIX && this.stream.readable > 0) setSocketOption(this.fd, IPPROTO_TCP, TCP_QUICKACK, 0);
    const error = connect(this.fd, bytes, bytes.length) < 0 ? errno() : 0;
    if (error === EAGAIN) return this.state === "queued" && this.expire();
    if (this.state === "queued") this.route.backlog.remove(this);
    this.state = "connecting";
    if (error !== 0 && error !== EINPROGRESS) {
      this.drop(error === EADDRNOTAVAIL ? "no_ports" : "upstream_unreachable", error);
      return true;
    }
    // A local handshake is over by now, so a write usually succeeds and saves a wait for EPOLLOUT.
    this.forward();
    this.watch(this.sends > 0 ? READ_EVENTS : READ_EVENTS | EPOLLOUT);
    if (this.state === "connecting") this.wait(this.route.timeouts.connectMs);
    return true;
  }

  onEstablished(): void {}

  onReadable(): void {
    if (this.upstreamEnded && this.failure === 0 && this.stream.readable > 0)
      this.wait(this.route.timeouts.halfClosedMs);
    if (this.state === "open" || this.state === "connecting") this.forward();
  }

  onWritable(): void {
    this.answer();
  }

  onClose(reason: CloseReason): void {
    this.finish(reason !== "closed");
  }

  onEvents(events: number): void {
    if (events & (EPOLLERR | EPOLLPRI)) this.shortReadDrains = false;
    if (events & EPOLLRDHUP) this.hungUp = true;
    if (events & (EPOLLIN | EPOLLERR | EPOLLHUP)) this.mayRead = true;
    if (events & EPOLLERR) {
      if (this.upstreamEnded) this.fail(EPIPE);
    } else if (this.state === "connecting") this.opened();
    this.answer();
    if (events & (EPOLLOUT | EPOLLERR | EPOLLHUP) && this.state === "open") {
      this.mayWrite = true;
      this.forward();
    }
  }

  /** Gives the present wait up if it has lasted too long, and says whether it had. */
  expire(): boolean {
    if (performance.now() < this.deadline) return false;
    if (this.state === "queued") this.drop("upstream_busy", 0);
    else if (this.state === "connecting") this.drop("upstream_timeout", 0);
    else if (this.failure !== 0) this.abort();
    else if (this.stream.unacknowledged > 0 || !this.mayWrite) this.deadline += this.route.timeouts.halfClosedMs;
    else this.drop("half_closed_idle", 0);
    return true;
  }

  /** Resets both sides. */
  abort(): void {
    if (this.state === "closed") return;
    this.finish(true);
    this.stream.abort();
  }

  /** From the client to the upstream. */
  private forward(): void {
    const { stream } = this;
    while (this.mayWrite && this.failure === 0 && (stream.readable > 0 || this.headerSent >= 0)) this.send();
    if (this.state !== "open" || this.clientEnded || this.headerSent >= 0 || this.failure !== 0 || !stream.ended)
      return;
    this.clientEnded = true;
    if (this.upstreamEnded) this.complete();
    else shutdown(this.fd, SHUT_WR);
  }

  private send(): void {
    const header = this.headerSent < 0 ? 0 : this.stageHeader();
    const length = header + this.stream.peek(scratch, header, scratch.length - header);
    // Nagle's algorithm cannot hold a first write back, so most connections never need this call.
    if (this.sends === 1 && this.route.address.family !== AF_UNIX)
      setSocketOption(this.fd, IPPROTO_TCP, TCP_NODELAY, 1);
    const sent = sendto(this.fd, scratch, length, MSG_NOSIGNAL, null, 0);
    const error = sent < 0 ? errno() : 0;
    if (sent > 0) {
      this.sends++;
      if (this.state === "connecting") this.opened();
      this.headerSent = sent < header ? this.headerSent + sent : -1;
      if (sent > header) this.stream.skip(sent - header);
    }
    if (sent === length) return;
    this.mayWrite = false;
    if (error === 0 || error === EAGAIN) this.watch(READ_EVENTS | EPOLLOUT);
    else this.fail(error);
  }

  /** Puts the unsent part of the PROXY header at the start of the scratch buffer. */
  private stageHeader(): number {
    const length = this.route.writeHeader?.(this.stream, scratch) ?? 0;
    if (this.headerSent > 0) scratch.copyWithin(0, this.headerSent, length);
    return length - this.headerSent;
  }

  /** From the upstream to the client. */
  private answer(): void {
    const { stream } = this;
    while (this.mayRead && !this.upstreamEnded && this.state !== "closed") {
      const room = Math.min(stream.writable, scratch.length);
      if (room === 0) return;
      const received = recv(this.fd, scratch, room, 0);
      if (received > 0) {
        stream.write(scratch, 0, received);
        if (received === room || !this.shortReadDrains) continue;
        // Ending here lets the last bytes and the FIN share a segment, without a read that returns 0.
        if (this.hungUp) this.endOfUpstream();
        this.mayRead = false;
      } else if (received === 0) this.endOfUpstream();
      else this.readFailed(errno());
    }
  }

  private readFailed(error: number): void {
    this.mayRead = false;
    if (error === EAGAIN) return;
    this.fail(error);
    this.failure = error;
    if (this.state !== "closed") this.endOfUpstream();
  }

  private endOfUpstream(): void {
    this.upstreamEnded = true;
    // The kernel reports a reset once, and then reads return 0. EPIPE alone means that a FIN came first.
    if (this.failure === 0 || this.failure === EPIPE) this.stream.end();
    if (this.failure === 0 && this.clientEnded) {
      this.complete();
      return;
    }
    this.wait(this.route.timeouts.halfClosedMs);
    if (this.failure !== 0) this.resetOnceFlushed();
  }

  private fail(error: number): void {
    if (this.failure !== 0) return;
    if (this.state === "connecting" && error !== ECONNRESET && error !== EPIPE) {
      this.drop("upstream_unreachable", error);
      return;
    }
    if (this.state === "connecting") this.opened();
    this.failure = error;
    this.shortReadDrains = false;
    this.route.dropped("upstream_reset", this.stream, error);
    if (this.upstreamEnded) this.resetOnceFlushed();
  }

  /** A reset discards what is in flight, and that may be the upstream's explanation. */
  private resetOnceFlushed(): void {
    if (this.state === "closed") return;
    if (this.stream.unacknowledged === 0) this.abort();
    else setTimeout(() => this.resetOnceFlushed(), FLUSH_POLL_MS).unref();
  }

  private watch(events: number): void {
    if (this.state === "closed" || (this.watchedEvents & events) === events) return;
    this.watchedEvents = events;
    if (!this.route.epoll.set(this.fd, events, this)) this.drop("no_descriptors", errno());
  }

  private opened(): void {
    this.state = "open";
    this.route.ticking.remove(this);
  }

  private wait(milliseconds: number): void {
    this.deadline = performance.now() + milliseconds;
    this.route.ticking.remove(this);
    this.route.ticking.add(this);
  }

  private drop(reason: ProxyDropReason, error: number): void {
    this.route.dropped(reason, this.stream, error);
    this.abort();
  }

  private complete(): void {
    this.finish(false);
    this.stream.release();
  }

  private finish(reset: boolean): void {
    if (this.state === "closed") return;
    (this.state === "queued" ? this.route.backlog : this.route.ticking).remove(this);
    this.state = "closed";
    this.mayWrite = false;
    if (this.fd < 0) return;
    this.route.epoll.forget(this.fd);
    if (reset) closeWithReset(this.fd);
    else close(this.fd);
  }
}
