import type { FrameSink } from "../tcp/host.js";
import { type Memory, memoryOf } from "../wire/memory.js";
import { Detour } from "./detour.js";
import { LARGEST_FRAME_BYTES } from "./geometry.js";
import type { ReceiveQueue } from "./receive-queue.js";

const DETOUR_FRAMES = 128;

export type FrameTap = (memory: Memory, offset: number, length: number) => void;

/**
 * Sends each frame out of the interface that the engine names. That is by an AF_XDP socket where this worker has one,
 * on a bond by that of an active member. Any other interface is reached by a detour through the kernel.
 */
export class Transmitter implements FrameSink {
  private readonly detourMemory = memoryOf(new Uint8Array(DETOUR_FRAMES * LARGEST_FRAME_BYTES));
  /** Of the frame that was last reserved. */
  memory: Memory = this.detourMemory;
  /** Sees every frame; set only while capturing. */
  tap: FrameTap | undefined;
  readonly detour: Detour = new Detour();
  private byInterface: ReadonlyMap<number, readonly ReceiveQueue[]> = new Map();
  private sockets: readonly ReceiveQueue[] = [];
  private interfaceIndex = 0;
  private choices: readonly ReceiveQueue[] | undefined;
  private chosen: ReceiveQueue | undefined;
  private readonly detours: { readonly interfaceIndex: number; readonly frame: Uint8Array }[] = [];

  use(byInterface: ReadonlyMap<number, readonly ReceiveQueue[]>): void {
    this.byInterface = byInterface;
    this.sockets = [...byInterface.values()].flat();
    this.choices = byInterface.get(this.interfaceIndex);
  }

  reserve(interfaceIndex: number, flowHash: number): number {
    if (interfaceIndex !== this.interfaceIndex) {
      this.interfaceIndex = interfaceIndex;
      this.choices = this.byInterface.get(interfaceIndex);
    }
    const { choices } = this;
    if (choices === undefined) {
      this.chosen = undefined;
      this.memory = this.detourMemory;
      return this.detours.length < DETOUR_FRAMES ? this.detours.length * LARGEST_FRAME_BYTES : -1;
    }
    // Linux gives `connect` only even ports, so the hash is mixed first.
    this.chosen = choices[choices.length === 1 ? 0 : (Math.imul(flowHash, 0x9e3779b1) >>> 16) % choices.length];
    this.memory = this.chosen.memory;
    return this.chosen.socket.reserve();
  }

  commit(offset: number, length: number): void {
    const { chosen, memory, interfaceIndex } = this;
    this.tap?.(memory, offset, length);
    if (chosen) chosen.socket.commit(offset, length);
    else this.detours.push({ interfaceIndex, frame: memory.bytes.subarray(offset, offset + length) });
  }

  /** Sends what was committed. Returns false if a link is backed up. */
  send(): boolean {
    let sent = true;
    for (const { socket } of this.sockets) sent = socket.send() && sent;
    if (this.detours.length === 0) return sent;
    for (const { interfaceIndex, frame } of this.detours.splice(0)) this.detour.send(interfaceIndex, frame);
    return sent;
  }

  close(): void {
    this.detour.close();
  }
}
