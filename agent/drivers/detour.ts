import { ROUTED_BY_HOST } from "../abi/verdict.js";
import { FrameSender } from "../linux/frame-sender.js";
import { SystemError } from "../linux/libc.js";
import { PacketSender } from "../linux/packet-sender.js";
import { LinkHeader } from "../wire/link.js";

/** Sends frames by way of the kernel, which reaches any device and costs a system call a frame. */
export class Detour {
  /** Frames that were lost. */
  refused = 0;
  private frames: FrameSender | undefined;
  private readonly packets = new PacketSender();
  private readonly link = new LinkHeader();

  /** By that interface, or ROUTED_BY_HOST. */
  send(interfaceIndex: number, frame: Uint8Array): void {
    const sent = interfaceIndex === ROUTED_BY_HOST ? this.sendPacketIn(frame) : this.sendFrame(interfaceIndex, frame);
    if (!sent) this.refused++;
  }

  close(): void {
    this.frames?.close();
    this.packets.close();
  }

  private sendPacketIn(frame: Uint8Array): boolean {
    this.link.read(new DataView(frame.buffer), frame.byteOffset);
    return this.packets.send(frame.subarray(this.link.length));
  }

  private sendFrame(interfaceIndex: number, frame: Uint8Array): boolean {
    try {
      this.frames ??= new FrameSender();
    } catch (error) {
      // Out of descriptors, or in a sandbox that has no packet sockets.
      if (!(error instanceof SystemError)) throw error;
    }
    return this.frames?.send(interfaceIndex, frame) ?? false;
  }
}
