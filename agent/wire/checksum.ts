// The Internet checksum (RFC 1071). A "sum" is the one's complement sum, before the final inversion.

export const VALID_SUM = 0xffff;

/** Folds a sum below 2^31 into 16 bits. */
export function fold(sum: number): number {
  const once = (sum & 0xffff) + (sum >>> 16);
  return (once & 0xffff) + (once >>> 16);
}

/** The sum of the same bytes, had they started at an odd offset (RFC 1071 section 2, B). */
export function swapSum(sum: number): number {
  return ((sum & 0xff) << 8) | (sum >>> 8);
}

export function sumWord(word: number): number {
  return (word & 0xffff) + (word >>> 16);
}

/**
 * Sums up to 64 KiB, 32 bits at a time in the host's order. The words' total may wrap: with the exact total of their
 * upper halves it still gives that of the lower halves, which saves a mask for each word.
 */
export function sumBytes(view: DataView, start: number, length: number): number {
  const end = (start + length) | 0;
  let total = 0;
  let upper = 0;
  let at = start | 0;
  for (; at <= end - 16; at = (at + 16) | 0) {
    const a = view.getInt32(at, true);
    const b = view.getInt32((at + 4) | 0, true);
    const c = view.getInt32((at + 8) | 0, true);
    const d = view.getInt32((at + 12) | 0, true);
    total = (total + a + b + c + d) | 0;
    upper = (upper + (a >>> 16) + (b >>> 16) + (c >>> 16) + (d >>> 16)) | 0;
  }
  return finishSum(total, upper, view, at, end);
}

/** As `sumBytes`, while it copies the bytes. */
export function copyAndSum(from: DataView, start: number, to: DataView, toStart: number, length: number): number {
  const end = (start + length) | 0;
  let total = 0;
  let upper = 0;
  let at = start | 0;
  let target = toStart | 0;
  for (; at <= end - 16; at = (at + 16) | 0, target = (target + 16) | 0) {
    const a = from.getInt32(at, true);
    const b = from.getInt32((at + 4) | 0, true);
    const c = from.getInt32((at + 8) | 0, true);
    const d = from.getInt32((at + 12) | 0, true);
    to.setInt32(target, a, true);
    to.setInt32((target + 4) | 0, b, true);
    to.setInt32((target + 8) | 0, c, true);
    to.setInt32((target + 12) | 0, d, true);
    total = (total + a + b + c + d) | 0;
    upper = (upper + (a >>> 16) + (b >>> 16) + (c >>> 16) + (d >>> 16)) | 0;
  }
  for (let rest = at; rest < end; rest++) to.setUint8(target++, from.getUint8(rest));
  return finishSum(total, upper, from, at, end);
}

/** Adds the last few bytes, and turns to network order. */
function finishSum(total: number, upper: number, view: DataView, start: number, end: number): number {
  let lower = (total - (upper << 16)) | 0;
  let at = start;
  for (; at <= end - 2; at += 2) lower += view.getUint16(at, true);
  if (at < end) lower += view.getUint8(at);
  return swapSum(fold(fold(lower) + fold(upper)));
}
