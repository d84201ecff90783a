const clockOrigin = Number(process.hrtime.bigint()) / 1e6 - performance.now();

/** CLOCK_MONOTONIC in milliseconds: the same in every thread and in XDP, and read without making a BigInt. */
export function now(): number {
  return clockOrigin + performance.now();
}
