import { roomToWrite } from "../buffers/back-pressure.js";
import { ABANDONED, type Connection, NAGLE, ON_CLOSE, RELEASED, WAS_ESTABLISHED } from "../connection/connection.js";
import { connectionInfo } from "../connection/info.js";
import { abort, detach, evict, failWrite, restartUnreadTimeout } from "../connection/lifecycle.js";
import { CLOSED } from "../connection/state.js";
import { Event } from "../counters.js";
import type { Attempt } from "../fast-open/client.js";
import { loseUnread } from "../receive/data.js";
import { NEVER } from "../support/clock.js";
import { repeatsAnswer } from "../tcpct/partial-answers.js";
import type { ClientStream, HandshakeReport, Scarcity, Stream, StreamHandler, StreamInfo } from "./stream.js";

/** The application's calls (RFC 9293 section 3.9.1). They only change state; the next turn acts on it. */
export class ConnectionStream implements Stream {
  constructor(private readonly connection: Connection) {}

  get localAddress(): string {
    return this.connection.localAddress;
  }

  get localPort(): number {
    return this.connection.endpoints.localPort;
  }

  get remoteAddress(): string {
    return this.connection.remoteAddress;
  }

  get remotePort(): number {
    return this.connection.endpoints.remotePort;
  }

  get family(): 4 | 6 {
    return this.connection.endpoints.ipv4 ? 4 : 6;
  }

  get fastOpened(): boolean {
    return this.connection.opened === "fast_open";
  }

  get tcpct(): boolean {
    return this.connection.opened.startsWith("tcpct");
  }

  get established(): boolean {
    return this.connection.has(WAS_ESTABLISHED);
  }

  get readable(): number {
    return this.connection.receiver.readable;
  }

  get ended(): boolean {
    return this.connection.receiver.finished && this.readable === 0;
  }

  get writable(): number {
    if (this.sending) return roomToWrite(this.connection);
    if (!this.connection.sender.finished) failWrite(this.connection);
    return 0;
  }

  get unacknowledged(): number {
    return this.connection.sender.queued;
  }

  read(into: Uint8Array, offset: number, length: number): number {
    const count = this.peek(into, offset, length);
    this.skip(count);
    return count;
  }

  peek(into: Uint8Array, offset: number, length: number): number {
    const { receiver } = this.connection;
    const count = fit(into, offset, length, receiver.readable);
    receiver.queue?.get(receiver.firstUnread, into, offset, count);
    return count;
  }

  skip(length: number): void {
    const { connection } = this;
    const { receiver, core } = connection;
    const count = Math.min(length, receiver.readable) | 0;
    if (count <= 0) return;
    receiver.consume(core.budget, count);
    if (connection.state === CLOSED) {
      if (receiver.readable === 0) connection.notify(ON_CLOSE);
      else restartUnreadTimeout(connection);
      core.wake();
    } else if (
      connection.handshake === undefined &&
      receiver.wantsWindowUpdate(core.receiveShares.allowance(connection), connection.path.segmentSize)
    ) {
      receiver.oweAck();
      this.schedule();
    } else if (core.starved.canBeFed) {
      core.wake();
    }
  }

  write(from: Uint8Array, offset: number, length: number): number {
    const { connection } = this;
    let taken = 0;
    // Asking again may make more room, and otherwise asks for `onWritable`.
    for (let count = fit(from, offset, length, this.writable); count > 0; ) {
      if (!repeatsAnswer(connection, from, offset + taken, count)) return taken + count;
      connection.sender.append(connection.core.budget, from, offset + taken, count);
      this.schedule();
      taken += count;
      count = fit(from, offset + taken, length - taken, this.writable);
    }
    return taken;
  }

  end(): void {
    const { connection } = this;
    if (!this.sending) return;
    if (connection.tcpct?.partialAnswer !== undefined) {
      evict(connection, Event.tcpct_answer_changed);
      return;
    }
    connection.core.starved.remove(connection);
    connection.sender.finish();
    this.schedule();
  }

  release(): void {
    const { connection } = this;
    const { closing, limits, arbiter, places, starved } = connection.core;
    if (connection.has(RELEASED)) return;
    starved.remove(connection);
    // An accelerated open keeps no connection to reset.
    if (this.readable > 0 && connection.state !== CLOSED && connection.handshake?.transaction === undefined) {
      loseUnread(connection);
    } else {
      this.end();
      this.skip(this.readable);
    }
    connection.flags |= RELEASED;
    if (connection.state === CLOSED) return;
    this.schedule();
    closing.add(connection);
    if (closing.size <= limits.closing || closing.oldest === undefined) return;
    if (this.established && arbiter.displace(places.amongClosing, connection, connection) !== undefined) return;
    evict(closing.oldest, Event.closing_evicted);
  }

  abort(): void {
    const { connection } = this;
    const { transaction } = connection.handshake ?? {};
    connection.flags |= ABANDONED;
    if (transaction !== undefined) {
      // The SYN still needs its SYN-ACK, so that the Initiator goes on and learns of the failure in the usual way.
      connection.sender.finish();
      this.schedule();
    } else if (connection.state !== CLOSED) {
      abort(connection, "aborted");
      connection.core.wake();
    }
    detach(connection);
    if (connection.core.starved.canBeFed) connection.core.wake();
  }

  displace(scarcity: Scarcity): StreamHandler | undefined {
    const { connection } = this;
    const { arbiter, places } = connection.core;
    if (!this.established) return undefined;
    return arbiter.displace(places.for(scarcity), connection, connection)?.handler;
  }

  setNoDelay(noDelay: boolean): void {
    const { connection } = this;
    connection.flags = noDelay ? connection.flags & ~NAGLE : connection.flags | NAGLE;
    if (noDelay && connection.sender.unsent > 0) this.schedule();
  }

  setKeepAlive(idleMs: number): void {
    const { deadlines } = this.connection;
    deadlines.keepAliveMs = idleMs;
    deadlines.keepAlive = NEVER;
    this.schedule();
  }

  info(): StreamInfo {
    return connectionInfo(this.connection);
  }

  writeKey(view: DataView, offset: number): void {
    this.connection.endpoints.writeKey(view, offset);
  }

  private get sending(): boolean {
    const { connection } = this;
    return connection.state !== CLOSED && !connection.sender.finished && !connection.has(RELEASED);
  }

  private schedule(): void {
    if (this.connection.state === CLOSED) return;
    this.connection.schedule();
    this.connection.core.wake();
  }
}

export class InitiatorStream extends ConnectionStream implements ClientStream {
  constructor(
    connection: Connection,
    private readonly attempt: Attempt,
  ) {
    super(connection);
  }

  handshake(): HandshakeReport {
    return { ...this.attempt.report };
  }
}

/** The bytes that one call moves. A range outside the array is the caller's mistake, and must not reach the wire. */
function fit(array: Uint8Array, offset: number, length: number, available: number): number {
  const count = Math.max(Math.min(length, available), 0) | 0;
  if (count > 0 && (offset >>> 0 !== offset || offset + count > array.length)) {
    throw new RangeError(`${count} bytes at offset ${offset} do not fit in an array of ${array.length}.`);
  }
  return count;
}
