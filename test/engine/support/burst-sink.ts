import type { BurstShape, BurstSink } from "../../../agent/tcp/host.js";
import { memoryOf } from "../../../agent/wire/memory.js";
import { parseTcp, tcpFrame } from "../../kit/index.js";

const AT = 10;
const frames = Buffer.alloc(66 << 10);

/** Cuts bursts apart as a NIC does. */
export class CuttingSink implements BurstSink {
  readonly memory = memoryOf(frames);
  usable = true;
  /** While set, it takes nothing. */
  backedUp = false;
  /** The data in each frame that it took. */
  readonly lengths: number[] = [];

  constructor(
    private readonly hasRoom: () => boolean,
    private readonly send: (segment: Buffer) => void,
  ) {}

  takes(): boolean {
    return this.usable;
  }

  reserve(): number {
    return this.hasRoom() ? AT : -1;
  }

  commit(_: number, length: number, shape: BurstShape): boolean {
    if (this.backedUp) return false;
    const burst = parseTcp(frames.subarray(AT, AT + length));
    const { data, payload, checksum, family } = burst;
    const actual = { ipv4: family === 4, tcpAt: length - payload.length, dataAt: length - data.length };
    if (checksum === "wrong" || Object.entries(actual).some(([name, value]) => shape[name] !== value)) {
      throw new Error("a burst is not as its shape says");
    }
    this.lengths.push(data.length);
    const options = [burst.optionBytes];
    for (let start = 0; start === 0 || start < data.length; start += shape.segmentSize || 1) {
      const end = start + shape.segmentSize;
      const flags = end < data.length ? burst.flags.replace(/[PF]/g, "") : burst.flags;
      this.send(
        tcpFrame({
          ...burst,
          checksum: "right",
          options,
          flags,
          seq: (burst.seq + start) >>> 0,
          data: data.subarray(start, end),
        }),
      );
    }
    return true;
  }
}
