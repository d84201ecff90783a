import { TfoctlError } from "../base/error.js";
import { type Delivery, LARGEST_FRAME_BYTES, mtuOfFrame } from "../drivers/geometry.js";
import { type Device, isVirtual, knowledgeOf } from "./device.js";
import { nativeObstacles, type Obstacle } from "./obstacles.js";
import type { XdpMode } from "./plan.js";

// How the program goes onto a device. `run` acts on this answer and `doctor` prints it, so the two cannot differ.

const STANDARD_MTU = 1500;

export const GENERIC_COST =
  "Generic mode answers a flood more slowly, and slows the device's other traffic, since it turns GRO off or copies merged packets.";

export interface Wishes {
  readonly xdpMode: XdpMode;
  readonly zeroCopy: boolean;
}

export interface Decision {
  readonly mode: "native" | "generic";
  /** The program is loaded as `xdp.frags`, and takes a frame that lies in several buffers. */
  readonly multiBuffer: boolean;
  readonly delivery: Delivery;
  /** Why `auto` did not get native mode. */
  readonly fallback?: Obstacle;
}

export function inOneSentence(obstacles: readonly Obstacle[]): Obstacle {
  const remedies = obstacles.flatMap(({ remedy }) => remedy ?? []);
  return {
    reason: obstacles.map(({ reason }) => reason).join(", and "),
    remedy: remedies.length === obstacles.length ? remedies.join(". ") : undefined,
  };
}

export function nativeRefusal({ link }: Device, { reason, remedy }: Obstacle): TfoctlError {
  const remedies = remedy ? `${remedy}. Or set xdp_mode = "generic".` : 'Set xdp_mode = "auto" or "generic".';
  return new TfoctlError("TFOCTL_ATTACH_REFUSED", `Native XDP will not work on ${link.name}: ${reason}.`, remedies);
}

export function genericMode(device: Device, fallback?: Obstacle): Decision {
  // Generic mode turns off the device's own merging. What a peer or a lower device has merged stays up to 64 KiB long.
  const delivery = isVirtual(device.link, device.driver) ? "inbox" : "copy";
  return { mode: "generic", multiBuffer: false, delivery, fallback };
}

function nativeMode({ link, driver, declared }: Device, zeroCopy: boolean): Decision {
  const known = knowledgeOf(driver);
  const fitsOneBuffer = link.mtu <= (known.largestMtu ?? STANDARD_MTU);
  const multiBuffer = !fitsOneBuffer && declared?.multiBuffer !== false;
  let delivery: Delivery = "copy";
  if (multiBuffer || known.needsInbox || declared?.redirect === false) delivery = "inbox";
  else if (zeroCopy && link.mtu <= mtuOfFrame(LARGEST_FRAME_BYTES)) delivery = "zero-copy";
  return { mode: "native", multiBuffer, delivery };
}

/** Throws if the wishes cannot be met. It looks at nothing but its arguments. */
export function decide(device: Device, { xdpMode, zeroCopy }: Wishes): Decision {
  if (xdpMode === "generic") return genericMode(device);
  const obstacles = nativeObstacles(device).filter(({ unsure }) => xdpMode === "auto" || !unsure);
  if (obstacles.length === 0) return nativeMode(device, zeroCopy);
  if (xdpMode === "native") throw nativeRefusal(device, inOneSentence(obstacles));
  return genericMode(device, inOneSentence(obstacles));
}
