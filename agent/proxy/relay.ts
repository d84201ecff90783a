import { constants } from "node:os";
import { now } from "../base/clock.js";
import { EPOLLERR, EPOLLHUP, EPOLLIN, EPOLLOUT, EPOLLPRI, EPOLLRDHUP } from "../linux/epoll.js";
import type { CloseReason, Scarcity, Stream } from "../tcp/stream/stream.js";
import { type Caller, Dialer } from "./dialer.js";
import type { ProxyDropReason } from "./drops.js";
import type { Holder } from "./room.js";
import type { Route } from "./route.js";
import { ALL_EVENTS, READ_EVENTS, type UpstreamSocket } from "./upstream-socket.js";
import { Waiter, type WaitList } from "./wait-list.js";

const { EAGAIN, ECONNRESET, EPIPE, ETIMEDOUT } = constants.errno;
/** A flush that takes longer than this is looked at less often. */
const BRISK_FLUSH_MS = 1000;

/** Bytes only pass through here: what one side cannot take yet stays in the other side's own queue. */
const scratch = Buffer.allocUnsafeSlow(128 * 1024);

/** The state of the bytes that go one way, from a source to a sink. */
type Direction =
  /** There is no socket to the upstream yet. */
  | "dialing"
  /** The socket is ready, so bytes move as fast as the client's stream allows. */
  | "flowing"
  /** The socket is not ready, and an event will say when it is. */
  | "waiting"
  /** The source ended cleanly, and the sink was told so. */
  | "ended"
  /** The source was cut. A reset discards what is in flight, so it waits until the sink has acknowledged everything. */
  | "flushing"
  /** The sink is gone. */
  | "broken";

/**
 * What follows the bytes in the socket's queue, and so what a short read proves. It proves nothing at TCP's urgent
 * mark, before an error, or on a Unix socket.
 */
type Tail = "nothing" | "fin" | "unknown";

/** Joins one client's stream to a socket to the upstream. */
export class Relay extends Waiter implements Holder, Caller {
  private toUpstream: Direction = "dialing";
  private toClient: Direction = "dialing";
  private tail: Tail = "nothing";
  private dialer: Dialer | undefined;
  /** Set from the end of dialing to the close. */
  private socket: UpstreamSocket | undefined = undefined;
  /** How much of the PROXY header has left; -1 once none is owed. */
  private headerSent: number;
  /** The errno with which the socket failed. */
  private error = 0;
  /** Once a direction is over: when the other last had a reason to be open. */
  private activeAt = 0;

  constructor(
    private readonly route: Route,
    private readonly stream: Stream,
  ) {
    super();
    this.headerSent = route.writeHeader ? 0 : -1;
    this.dialer = new Dialer(route, stream, this);
  }

  get ports(): Scarcity | undefined {
    return this.socket?.target ?? this.dialer?.target;
  }

  start(): void {
    this.dialer?.start();
  }

  sendFirst(socket: UpstreamSocket): number {
    return this.owesBytes ? this.send(socket) : -EAGAIN;
  }

  onConnected(socket: UpstreamSocket, events: number, error: number): void {
    this.dialer = undefined;
    this.socket = socket;
    this.toUpstream = "flowing";
    this.toClient = "waiting";
    if (!socket.tcp) this.tail = "unknown";
    this.waitIn(this.route.later);
    if (!socket.watch(READ_EVENTS, this)) this.drop("no_descriptors", 0);
    else if (error !== 0) this.upstreamFailed(error);
    else this.onEvents(events);
  }

  onEstablished(): void {}

  onReadable(): void {
    if (this.toClient === "ended") this.activeAt = now();
    this.forward();
  }

  onWritable(): void {
    this.answer();
  }

  onClose(reason: CloseReason): void {
    // The engine aborts a stream to take back what it holds, so that one cannot linger.
    if (this.socket === undefined || this.error !== 0 || reason === "aborted") this.close("reset");
    else if (reason === "closed") this.close("finish");
    else this.flushToUpstream(this.socket);
  }

  onEvents(events: number): void {
    if (this.dialer !== undefined) this.dialer.onEvents(events);
    else if (this.toUpstream !== "flushing") this.move(events);
    else if (events & EPOLLERR) this.close("reset");
    // An upstream that cannot get rid of its answer may never read the rest.
    else this.socket?.receive(scratch, scratch.length);
  }

  tick(time: number): void {
    const { socket, stream, route } = this;
    if (socket === undefined) return;
    const { delivered } = socket;
    socket.keepAlive();
    if (this.toClient === "flushing" ? stream.unacknowledged === 0 : this.toUpstream === "flushing" && delivered)
      this.abort();
    else if (this.error === 0 && !delivered && socket.vanished) this.upstreamFailed(ETIMEDOUT);
    else if (this.toUpstream === "flushing" || this.toUpstream === "broken" || this.toClient === "ended")
      this.expire(time);
    else if (delivered || route.keepAlive === undefined) this.waitIn(undefined);
  }

  drop(reason: ProxyDropReason, error: number): void {
    this.route.dropped(reason, this.stream, error);
    this.abort();
  }

  abort(): void {
    const clientIsGone = this.toClient === "broken";
    this.close("reset");
    if (!clientIsGone) this.stream.abort();
  }

  private get owesBytes(): boolean {
    return this.stream.readable > 0 || this.headerSent >= 0;
  }

  private move(events: number): void {
    if (events & (EPOLLERR | EPOLLPRI)) this.tail = "unknown";
    else if (events & EPOLLRDHUP && this.tail === "nothing") this.tail = "fin";
    if (events & (EPOLLIN | EPOLLERR | EPOLLHUP) && this.toClient === "waiting") this.toClient = "flowing";
    if (events & (EPOLLOUT | EPOLLERR | EPOLLHUP) && this.toUpstream === "waiting") this.toUpstream = "flowing";
    this.answer();
    // No read is left to find this error.
    if (events & EPOLLERR && this.toClient === "ended") this.upstreamFailed(this.socket?.takeError() || EPIPE);
    this.forward();
  }

  /** From the client to the upstream. */
  private forward(): void {
    const { socket } = this;
    while (socket !== undefined && this.toUpstream === "flowing") {
      if (this.owesBytes) this.sendMore(socket);
      else if (this.stream.ended) this.endOfRequest(socket);
      else return;
    }
  }

  private sendMore(socket: UpstreamSocket): void {
    this.waitIn(this.route.later);
    const sent = this.send(socket);
    if (sent < 0 && sent !== -EAGAIN) this.upstreamFailed(-sent);
    else if (this.toUpstream === "waiting" && !socket.watch(ALL_EVENTS, this)) this.drop("no_descriptors", 0);
  }

  private endOfRequest(socket: UpstreamSocket): void {
    this.toUpstream = "ended";
    this.waitIn(this.route.later);
    if (this.toClient === "ended") this.complete();
    else socket.endSending();
  }

  /** Offers what is left of the PROXY header, and the client's bytes after it. */
  private send(socket: UpstreamSocket): number {
    let header = 0;
    if (this.headerSent >= 0 && this.route.writeHeader) {
      header = this.route.writeHeader(this.stream, scratch) - this.headerSent;
      scratch.copyWithin(0, this.headerSent, this.headerSent + header);
    }
    const length = header + this.stream.peek(scratch, header, scratch.length - header);
    const sent = socket.send(scratch, length);
    if (sent < length && this.toUpstream === "flowing") this.toUpstream = "waiting";
    if (sent < 0) return sent;
    this.headerSent = sent < header ? this.headerSent + sent : -1;
    if (sent > header) this.stream.skip(sent - header);
    return sent;
  }

  /** From the upstream to the client. */
  private answer(): void {
    const { socket, stream } = this;
    while (socket !== undefined && this.toClient === "flowing") {
      const room = Math.min(stream.writable, scratch.length);
      if (room === 0) return;
      if (this.error !== 0) this.activeAt = now();
      const received = socket.receive(scratch, room);
      if (received > 0) stream.write(scratch, 0, received);
      if (received === room || (received > 0 && this.tail === "unknown")) continue;
      // Ending on a short read lets the last bytes and the FIN share a segment, without a read that returns 0.
      if (received === 0 || (received > 0 && this.tail === "fin")) this.endOfAnswer();
      else if (received < 0 && received !== -EAGAIN) this.readFailed(-received);
      else if (this.error !== 0 && this.error !== EPIPE) this.endOfAnswer();
      else {
        this.toClient = "waiting";
        socket.acknowledge();
      }
    }
  }

  private readFailed(error: number): void {
    this.noteFailure(error);
    this.error = error;
    this.endOfAnswer();
  }

  private endOfAnswer(): void {
    // The kernel reports a reset once, and then reads return 0. EPIPE alone means that a FIN came first.
    if (this.error === 0 || this.error === EPIPE) this.stream.end();
    this.toClient = "ended";
    if (this.error !== 0) this.flushToClient();
    else if (this.toUpstream === "ended") this.complete();
    else this.startWaiting(this.route.later);
  }

  /** What the upstream sent before it failed is still delivered: it may be the explanation. */
  private upstreamFailed(error: number): void {
    this.noteFailure(error);
    if (this.toClient === "broken") this.abort();
    else if (this.toClient === "ended") this.flushToClient();
    else {
      this.toClient = "flowing";
      this.startWaiting(this.route.later);
      this.answer();
    }
  }

  private noteFailure(error: number): void {
    if (this.error !== 0) return;
    this.error = error;
    this.toUpstream = "broken";
    this.tail = "unknown";
    const reset = error === ECONNRESET || error === EPIPE;
    this.route.dropped(reset ? "upstream_reset" : "upstream_vanished", this.stream, error);
  }

  private flushToClient(): void {
    this.toClient = "flushing";
    if (this.stream.unacknowledged === 0) this.abort();
    else this.startWaiting(this.route.soon);
  }

  /** The stream's unread bytes go with this call, so the kernel has to take them all. */
  private flushToUpstream(socket: UpstreamSocket): void {
    this.toUpstream = "flushing";
    this.toClient = "broken";
    if (this.owesBytes) socket.widen();
    while (this.owesBytes && this.send(socket) > 0);
    if (this.owesBytes) this.route.dropped("upstream_stalled", this.stream, 0);
    if (socket.delivered) this.close("reset");
    else {
      this.startWaiting(this.route.soon);
      this.route.room.addOrphan(this);
    }
  }

  private startWaiting(list: WaitList): void {
    this.activeAt = now();
    this.waitIn(list);
  }

  /** One direction is over, and the other may not stand still for ever. The engine sees to a client that is slow. */
  private expire(time: number): void {
    const { stream, route } = this;
    if (this.list === route.soon && time - this.activeAt < BRISK_FLUSH_MS) return;
    this.waitIn(route.later);
    if (this.toUpstream === "waiting" || (this.toClient !== "broken" && isOnlySlow(stream))) this.activeAt = time;
    if (time - this.activeAt < route.timeouts.halfClosedMs) return;
    if (this.toUpstream === "broken") this.abort();
    else this.drop(this.toUpstream === "flushing" ? "upstream_stalled" : "half_closed_idle", 0);
  }

  private complete(): void {
    this.close("finish");
    this.stream.release();
  }

  private close(ending: "finish" | "reset"): void {
    if (this.toClient === "broken") this.route.room.removeOrphan(this);
    this.toUpstream = this.toClient = "broken";
    this.waitIn(undefined);
    this.dialer?.cancel();
    this.socket?.close(ending);
    this.dialer = this.socket = undefined;
  }
}

/** The client has bytes to take, and is not itself stuck sending bytes that nobody will read. */
function isOnlySlow(stream: Stream): boolean {
  return stream.unacknowledged > 0 && stream.readable === 0;
}
