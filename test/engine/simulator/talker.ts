import type { CloseReason, Stream, StreamHandler } from "../../../agent/tcp/stream/stream.js";
import { Random } from "../../kit/index.js";
import type { Network } from "./network.js";

/** Every stream is cut from this. Its length is prime, so that no slip by a round number of bytes can hide. */
const PERIOD = 262_139;
const NOISE = new Random(0).bytes(PERIOD);
const scratch = Buffer.alloc(65_536);

export interface Script {
  /** Where in the noise each direction starts. */
  sendsFrom: number;
  expectsFrom: number;
  sends: number;
  /** It starts to write once it has read this many bytes. */
  waitsFor: number;
  /** It closes only after the other side has. */
  closesLast: boolean;
  /** A slow reader takes so many bytes, then rests. */
  pace?: { bytes: number; restMs: number };
}

/** An application that writes a known stream, and checks each byte that it reads. */
export class Talker implements StreamHandler {
  stream: Stream;
  received = 0;
  corrupt = false;
  sawEnd = false;
  closed: CloseReason | undefined;
  private written = 0;
  private resting = false;

  constructor(
    private readonly network: Network,
    private readonly script: Script,
  ) {}

  start(stream: Stream): this {
    this.stream = stream;
    this.onWritable();
    return this;
  }

  onEstablished(): void {}

  onClose(reason: CloseReason): void {
    this.closed = reason;
  }

  onReadable(): void {
    if (this.resting || this.closed) return;
    const { pace } = this.script;
    this.read(pace?.bytes ?? Number.POSITIVE_INFINITY);
    this.sawEnd = this.stream.ended;
    this.onWritable();
    if (!pace || this.stream.readable === 0) return;
    this.resting = true;
    this.network.at(this.network.now + pace.restMs, () => {
      this.resting = false;
      this.onReadable();
    });
  }

  onWritable(): void {
    const { sends, sendsFrom, waitsFor, closesLast } = this.script;
    if (this.received < waitsFor) return;
    while (this.written < sends && this.stream.writable > 0) {
      const at = (sendsFrom + this.written) % PERIOD;
      const taken = this.stream.write(NOISE, at, Math.min(sends - this.written, PERIOD - at));
      if (taken === 0) throw new Error("the stream is writable, but took nothing");
      this.written += taken;
    }
    if (this.written === sends && (this.sawEnd || !closesLast)) this.stream.end();
  }

  private read(most: number): void {
    for (let left = most; left > 0 && this.stream.readable > 0; ) {
      const at = (this.script.expectsFrom + this.received) % PERIOD;
      const count = this.stream.read(scratch, 0, Math.min(left, scratch.length, PERIOD - at));
      this.corrupt ||= NOISE.compare(scratch, 0, count, at, at + count) !== 0;
      this.received += count;
      left -= count;
    }
  }
}
