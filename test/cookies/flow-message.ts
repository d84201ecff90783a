import type { Endpoints } from "../../agent/wire/endpoints.js";
import { memoryOf } from "../../agent/wire/memory.js";

/** The remote and then the local address, 8 or 32 bytes as on the wire, followed by `more` zeros. */
export function addressMessage(endpoints: Endpoints, more = 0): Uint8Array {
  const { bytes, view } = memoryOf(new Uint8Array((endpoints.ipv4 ? 8 : 32) + more));
  if (endpoints.ipv4) {
    view.setInt32(0, endpoints.remote3);
    view.setInt32(4, endpoints.local3);
  } else {
    endpoints.writeAddresses(view, 0, 16);
  }
  return bytes;
}

/** The addresses and ports as on the wire, then little-endian 32-bit `words`, then `tail`. */
export function flowMessage(endpoints: Endpoints, words: readonly number[], tail: ArrayLike<number> = []): Uint8Array {
  const more = 4 + 4 * words.length + tail.length;
  const { bytes, view } = memoryOf(addressMessage(endpoints, more));
  const start = bytes.length - more;
  view.setInt32(start, endpoints.ports);
  for (const [index, word] of words.entries()) view.setInt32(start + 4 + 4 * index, word, true);
  bytes.set(tail, bytes.length - tail.length);
  return bytes;
}
