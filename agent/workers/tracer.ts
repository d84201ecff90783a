import { Ledger } from "../abi/ledger.js";
import { readRingBuffer } from "../linux/libbpf-map.js";
import type { Front } from "../xdp/front.js";
import { decodeTraceRecord } from "../xdp/trace-records.js";
import type { TracedFrame, TracedHandshake, TraceRequest } from "./contract.js";
import { type WorkerTrace, wallClock } from "./worker.js";

/** Turns tracing on in XDP and the engines while anyone listens, and gives each listener its own sample. */
export class Tracer {
  /** For each request, the handshakes that have passed since it was last given one. */
  private readonly requests = new Map<TraceRequest, number>();
  private every = 0;
  private ring: { close(): void } | undefined;

  constructor(
    private readonly front: Front,
    private readonly nameOfSlot: (slot: number) => string,
    private readonly tellWorkers: (trace: WorkerTrace | undefined) => void,
  ) {}

  add(request: TraceRequest): () => void {
    this.requests.set(request, request.every);
    this.update();
    return () => {
      if (this.requests.delete(request)) this.update();
    };
  }

  onHandshake(handshake: TracedHandshake): void {
    for (const [request, passed] of this.requests) {
      const due = passed + this.every >= request.every;
      this.requests.set(request, due ? (passed + this.every) % request.every : passed + this.every);
      if (due) request.onHandshake(handshake);
    }
  }

  onFrame(frame: TracedFrame): void {
    for (const request of this.requests.keys()) request.onFrame?.(frame);
  }

  close(): void {
    this.requests.clear();
    this.ring?.close();
  }

  private update(): void {
    const requests = [...this.requests.keys()];
    this.every = requests.length === 0 ? 0 : Math.min(...requests.map((request) => request.every));
    if (this.every > 0) this.ring ??= readRingBuffer(this.front.map("trace_events"), (record) => this.onRecord(record));
    this.front.ledger[Ledger.at.traceEvery >> 2] = this.every;
    const frames = requests.some((request) => request.onFrame);
    this.tellWorkers(this.every === 0 ? undefined : { every: this.every, frames });
  }

  private onRecord(record: Uint8Array): void {
    const { slot, frames, ...handshake } = decodeTraceRecord(record);
    this.onHandshake({ ...handshake, time: Date.now(), by: "xdp", listener: this.nameOfSlot(slot) });
    for (const frame of frames) this.onFrame({ ...frame, time: wallClock() });
  }
}
