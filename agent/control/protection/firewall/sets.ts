import type { SetElement } from "../../../linux/nftables.js";
import { Doubt, leastOf, mayEqual, slice, type Value } from "./packet.js";

export interface Lookup {
  /** The elements that the key may hit. With no doubt, there is one at most. */
  readonly hits: readonly SetElement[];
  readonly doubt: number;
}

/** Each field of a concatenation begins a new word. */
function liesWithin(value: Uint8Array, low: Buffer, high: Buffer): boolean {
  for (let at = 0; at < low.length; at += 4) {
    const word = value.subarray(at, at + 4);
    if (low.subarray(at, at + 4).compare(word) > 0 || high.subarray(at, at + 4).compare(word) < 0) return false;
  }
  return true;
}

function findExactly(elements: readonly SetElement[], intervals: boolean, value: Uint8Array): SetElement | undefined {
  if (!intervals || elements.some(({ keyEnd }) => keyEnd)) {
    return elements.find(({ key, keyEnd }) => key && liesWithin(value, key, keyEnd ?? key));
  }
  let nearest: SetElement | undefined;
  for (const element of elements) {
    if (!element.key || element.key.compare(value) > 0) continue;
    const order = nearest?.key ? element.key.compare(nearest.key) : 1;
    if (order > 0 || (order === 0 && !element.endsInterval)) nearest = element;
  }
  return nearest?.endsInterval ? undefined : nearest;
}

/** `register` begins with the key. */
export function lookUp(elements: readonly SetElement[], intervals: boolean, register: Value): Lookup {
  const length = elements.find(({ key }) => key)?.key?.length ?? 0;
  const value = slice(register, 0, length);
  const { bytes, doubts } = value;
  const doubt = Math.max(Doubt.none, ...doubts);
  if (doubt === Doubt.none) {
    const hit = findExactly(elements, intervals, bytes) ?? elements.find(({ key }) => !key);
    return { hits: hit ? [hit] : [], doubt };
  }
  const least = leastOf(value);
  const lowest = intervals ? findExactly(elements, intervals, least) : undefined;
  const agrees = (element: SetElement): boolean => {
    const { key, keyEnd } = element;
    if (!key || element === lowest) return true;
    return intervals ? (keyEnd ?? key).compare(least) >= 0 : mayEqual(value, key);
  };
  return { hits: elements.filter((element) => !element.endsInterval && agrees(element)), doubt };
}
