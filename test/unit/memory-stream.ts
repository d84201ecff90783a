import { FlowKey } from "../../agent/abi/verdict.js";
import { parseAddress } from "../../agent/wire/address.js";

/** A Stream whose peer is the test. Like the engine, it calls its handler only from the peer's side. */
export class MemoryStream {
  localAddress = "198.18.0.1";
  localPort = 443;
  remoteAddress = "198.18.0.2";
  remotePort = 50000;
  family = 4;
  fastOpened = false;
  tcpct = false;
  established = true;
  sendBuffer = 256 * 1024;
  /** Whether the peer takes what is written without being told to. */
  peerReads = true;
  /** What the application did to end the stream, in order. */
  endings = [];
  unacknowledged = 0;
  /** Nobody holds more than this one. */
  displace = () => undefined;
  handler;
  #inbox = Buffer.alloc(0);
  #peerEnded = false;
  #written = [];

  constructor(settings = {}) {
    Object.assign(this, settings);
  }

  get readable() {
    return this.#inbox.length;
  }

  get ended() {
    return this.#peerEnded && this.readable === 0;
  }

  get writable() {
    return this.endings.length > 0 ? 0 : this.sendBuffer - this.unacknowledged;
  }

  get written() {
    return Buffer.concat(this.#written);
  }

  peek(into, offset, length) {
    return this.#inbox.copy(into, offset, 0, Math.min(length, this.readable));
  }

  skip(length) {
    this.#inbox = this.#inbox.subarray(length);
  }

  read(into, offset, length) {
    const count = this.peek(into, offset, length);
    this.skip(count);
    return count;
  }

  write(from, offset, length) {
    const count = Math.min(length, this.writable);
    this.#written.push(Buffer.from(from.subarray(offset, offset + count)));
    this.unacknowledged += count;
    if (this.peerReads) setImmediate(() => this.peerAcknowledges());
    return count;
  }

  end() {
    this.endings.push("end");
  }

  release() {
    if (!this.endings.includes("abort")) this.endings.push("release");
  }

  abort() {
    this.endings.push("abort");
  }

  setNoDelay() {}

  setKeepAlive(idleMs) {
    this.keepAliveMs = idleMs;
  }

  writeKey(view, offset) {
    const bytes = new Uint8Array(view.buffer, view.byteOffset + offset);
    bytes.set(parseAddress(this.remoteAddress), FlowKey.at.remoteAddress);
    bytes.set(parseAddress(this.localAddress), FlowKey.at.localAddress);
    view.setUint16(offset + FlowKey.at.remotePort, this.remotePort);
    view.setUint16(offset + FlowKey.at.localPort, this.localPort);
  }

  peerSends(data) {
    this.#inbox = Buffer.concat([this.#inbox, Buffer.from(data)]);
    this.handler?.onReadable();
    return this;
  }

  peerEnds() {
    this.#peerEnded = true;
    this.handler?.onReadable();
    return this;
  }

  peerAcknowledges() {
    const wasFull = this.writable === 0;
    this.unacknowledged = 0;
    if (wasFull && this.writable > 0) this.handler.onWritable();
  }

  handTo(accept) {
    this.handler = accept(this);
    if (this.readable > 0 || this.ended) this.handler.onReadable();
    return this;
  }
}
