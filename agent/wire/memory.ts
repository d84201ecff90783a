/** Two views of the same bytes, made once so that no packet needs a view of its own. */
export interface Memory {
  readonly bytes: Uint8Array;
  readonly view: DataView;
}

export function memoryOf(bytes: Uint8Array): Memory {
  return { bytes, view: new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength) };
}

/** Below this, a loop costs less than the call into memmove. */
const SHORT_COPY = 32;
const nativeCopy: Buffer["copy"] = Buffer.prototype.copy;

/** Copies between two arrays without making a view of either. */
export function copyBytes(from: Uint8Array, start: number, to: Uint8Array, at: number, length: number): void {
  if (length > SHORT_COPY) nativeCopy.call(from, to, at, start, start + length);
  else for (let index = 0; index < length; index++) to[at + index] = from[start + index];
}

export function sameBytes(one: Uint8Array, other: Uint8Array, length: number): boolean {
  let difference = 0;
  for (let index = 0; index < length; index++) difference |= one[index] ^ other[index];
  return difference === 0;
}
