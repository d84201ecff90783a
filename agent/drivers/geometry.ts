import { Verdict } from "../abi/verdict.js";
import { XDP_HEADROOM } from "../linux/xsk.js";

/** Ethernet with two VLAN tags. */
const LONGEST_LINK_HEADER = 22;

/** How an interface's AF_XDP sockets are laid out. It is fixed at start. */
export interface Geometry {
  readonly interfaceIndex: number;
  readonly interfaceName: string;
  readonly frameBytes: number;
  readonly receiveFrames: number;
  readonly forceCopy: boolean;
  readonly multiBuffer: boolean;
  readonly partialChecksums: boolean;
}

function mtuOfFrame(frameBytes: number): number {
  return frameBytes - XDP_HEADROOM - Verdict.size - LONGEST_LINK_HEADER;
}

/** A frame is at most a page, so on a jumbo link the engine offers a smaller MSS than the link could carry. */
export function frameBytesFor(linkMtu: number): number {
  return linkMtu <= mtuOfFrame(2048) ? 2048 : 4096;
}

export function engineMtu(linkMtu: number, frameBytes: number): number {
  return Math.min(linkMtu, mtuOfFrame(frameBytes));
}

/** Receive frames are pinned memory, so each of many queues gets fewer. */
export function receiveFramesFor(queues: number): number {
  return queues <= 8 ? 4096 : 2048;
}
