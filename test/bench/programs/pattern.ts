import { Random } from "../../kit/random.js";

/** A prime, so that no misplaced segment or buffer lines up, and small, so that checking stays in the cache. */
export const PERIOD = 65_521;
export const DOWNLOAD_BYTES = 32 << 20;

export function pattern(length: number): Buffer {
  return Buffer.alloc(length, new Random(1).bytes(PERIOD));
}
