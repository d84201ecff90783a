/** The methods that are safe to repeat (RFC 9110 section 9.2.1). */
const SAFE_STARTS = ["GET ", "HEAD ", "OPTIONS "].map((start) => new TextEncoder().encode(start));
const CR = 0x0d;
const LF = 0x0a;

/** Whether the bytes are a request with a safe method and nothing behind its head, where another could hide. */
export function isOneSafeRequest(bytes: Uint8Array, start: number, length: number): boolean {
  const end = start + length;
  if (!SAFE_STARTS.some((safe) => safe.length <= length && safe.every((byte, at) => bytes[start + at] === byte))) {
    return false;
  }
  let lineIsEmpty = false;
  for (let at = start; at < end; at++) {
    if (bytes[at] === LF && lineIsEmpty) return at === end - 1;
    if (bytes[at] !== CR) lineIsEmpty = bytes[at] === LF;
  }
  return true;
}
