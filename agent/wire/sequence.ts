// Sequence numbers, timestamps and clock readings are int32 values on a circle (RFC 9293 section 3.4).
// V8 keeps an int32 unboxed, which it would not do for the upper half of a uint32.

export function plus(value: number, amount: number): number {
  return (value + amount) | 0;
}

/** How far `to` lies ahead of `from`; negative if it lies behind. */
export function distance(from: number, to: number): number {
  return (to - from) | 0;
}

export function before(one: number, other: number): boolean {
  return ((one - other) | 0) < 0;
}

export function after(one: number, other: number): boolean {
  return ((one - other) | 0) > 0;
}

/** Both ends are included. */
export function within(value: number, first: number, last: number): boolean {
  return (value - first) >>> 0 <= (last - first) >>> 0;
}

export function later(one: number, other: number): number {
  return after(one, other) ? one : other;
}

export function earlier(one: number, other: number): number {
  return before(one, other) ? one : other;
}
