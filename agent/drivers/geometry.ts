import { Verdict } from "../abi/verdict.js";
import { XDP_HEADROOM } from "../linux/xsk.js";

/** Ethernet with two VLAN tags. */
const LONGEST_LINK_HEADER = 22;
export const LARGEST_FRAME_BYTES = 4096;
/** What a driver may hold beyond its ring, in batches and caches. */
const DRIVER_SLACK_FRAMES = 512;
/** For a driver that does not report its ring: more than any that we know has. */
const LARGEST_NIC_RING = 8192;

/** How frames get from XDP to an engine: by the worker's inbox, or by AF_XDP in one of its two modes. */
export type Delivery = "inbox" | "copy" | "zero-copy";

/** How a device's AF_XDP sockets are laid out. It is fixed when the program is attached. */
export interface Geometry {
  readonly delivery: Delivery;
  readonly frameBytes: number;
  /** How many frames can wait for the engine. */
  readonly receiveFrames: number;
  /** More frames, which the receive ring has no room for, so that a stalled engine cannot take them from the NIC. */
  readonly spareFrames: number;
}

/** A device that the XDP program runs on, as an engine sees it. Plain data, so that it can be sent to a thread. */
export interface HookLayout {
  readonly deviceIndex: number;
  readonly deviceName: string;
  /** The device's bond, or else the device itself. */
  readonly interfaceIndex: number;
  readonly firstSocket: number;
  readonly queues: number;
  /** The link is up, and is no bond's standby. */
  readonly transmits: boolean;
  readonly geometry: Geometry;
}

export function mtuOfFrame(frameBytes: number): number {
  return frameBytes - XDP_HEADROOM - Verdict.size - LONGEST_LINK_HEADER;
}

export function geometryFor(delivery: Delivery, mtu: number, queues: number, nicRing = LARGEST_NIC_RING): Geometry {
  // In zero-copy the NIC receives the whole host's traffic into our frames. Some round a frame's size down to whole
  // kibibytes, and all drop everything once they have no frame.
  const shared = delivery === "zero-copy";
  // Receive frames are pinned memory, so each of many queues gets fewer.
  const receiveFrames = queues <= 8 ? 4096 : 2048;
  return {
    delivery,
    frameBytes: shared || mtu > mtuOfFrame(2048) ? LARGEST_FRAME_BYTES : 2048,
    receiveFrames: delivery === "inbox" ? 0 : receiveFrames,
    spareFrames: shared ? nicRing + DRIVER_SLACK_FRAMES : 0,
  };
}
