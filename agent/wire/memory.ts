/** Two views of the same bytes, made once so that no packet needs a view of its own. */
export interface Memory {
  readonly bytes: Uint8Array;
  readonly view: DataView;
}

export function memoryOf(bytes: Uint8Array): Memory {
  return { bytes, view: new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength) };
}

/** Up to here, a loop costs less than the view that `set` needs. Every header field is this short. */
const SHORT_COPY = 48;
export function copyBytes(from: Uint8Array, start: number, to: Uint8Array, at: number, length: number): void {
  if (length === from.length) to.set(from, at);
  else if (length > SHORT_COPY) to.set(from.subarray(start, start + length), at);
  else for (let index = 0; index < length; index++) to[at + index] = from[start + index];
}

/** For a packet's data: it makes no view, and so no garbage. */
export function copyWords(from: DataView, start: number, to: DataView, at: number, length: number): void {
  const end = (start + length) | 0;
  let source = start | 0;
  let target = at | 0;
  for (; source <= end - 16; source = (source + 16) | 0, target = (target + 16) | 0) {
    to.setInt32(target, from.getInt32(source, true), true);
    to.setInt32((target + 4) | 0, from.getInt32((source + 4) | 0, true), true);
    to.setInt32((target + 8) | 0, from.getInt32((source + 8) | 0, true), true);
    to.setInt32((target + 12) | 0, from.getInt32((source + 12) | 0, true), true);
  }
  while (source < end) to.setUint8(target++, from.getUint8(source++));
}

export function sameBytes(one: Uint8Array, other: Uint8Array, length: number): boolean {
  let difference = 0;
  for (let index = 0; index < length; index++) difference |= one[index] ^ other[index];
  return difference === 0;
}
