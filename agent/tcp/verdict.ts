import { DEFAULT_HOP_LIMIT, Verdict } from "../abi/verdict.js";
import type { LinkHeader } from "../wire/link.js";
import { copyBytes, type Memory } from "../wire/memory.js";
import { NO_MEMORY } from "../wire/segment.js";

const { at } = Verdict;

/** A view of the Verdict in front of the frame being received. Its fields are explained in agent/abi. */
export class VerdictView {
  private memory: Memory = NO_MEMORY;
  private offset = 0;

  moveTo(memory: Memory, offset: number): void {
    this.memory = memory;
    this.offset = offset;
  }

  get kind(): number {
    return this.memory.bytes[this.offset + at.kind];
  }

  get fastOpen(): number {
    return this.memory.bytes[this.offset + at.fastOpen];
  }

  get windowScale(): number {
    return this.memory.bytes[this.offset + at.windowScale];
  }

  get listener(): number {
    return this.memory.bytes[this.offset + at.listener];
  }

  get mss(): number {
    return this.memory.view.getUint16(this.offset + at.mss, true);
  }

  get roundTrip(): number {
    return this.memory.view.getUint16(this.offset + at.roundTrip, true);
  }

  get sourceBucket(): number {
    return this.memory.view.getInt32(this.offset + at.sourceBucket, true);
  }

  get initialSequence(): number {
    return this.memory.view.getInt32(this.offset + at.initialSequence, true);
  }

  get timestamp(): number {
    return this.memory.view.getInt32(this.offset + at.timestamp, true);
  }

  /** Completes a link header with what XDP knows of the route back. */
  readRoute(link: LinkHeader): void {
    const { view } = this.memory;
    link.interfaceIndex = view.getInt32(this.offset + at.interfaceIndex, true);
    link.routeMtu = view.getUint16(this.offset + at.routeMtu, true);
    link.routeMss = view.getUint16(this.offset + at.routeMss, true);
    link.hopLimit = view.getUint8(this.offset + at.hopLimit) || DEFAULT_HOP_LIMIT;
  }

  has(flag: number): boolean {
    return (this.memory.bytes[this.offset + at.flags] & flag) !== 0;
  }

  cookie(length: number): Uint8Array {
    const cookie = new Uint8Array(length);
    copyBytes(this.memory.bytes, this.offset + at.cookie, cookie, 0, length);
    return cookie;
  }
}
