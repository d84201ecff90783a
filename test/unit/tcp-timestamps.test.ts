import { describe, expect, test } from "vitest";
import { Timestamps } from "../../agent/tcp/connection/timestamps.js";
import { adoptUserTimeout, encodeUserTimeout } from "../../agent/tcp/tcpct/user-timeout.js";
import { WideTimestamp } from "../../agent/tcp/tcpct/wide-timestamp.js";

test.each([
  [0, 500],
  [3, 3000],
  [120_000, 120e6],
  [120_001, 0],
  [-1, 0],
])("an echo from %i ms ago shows a round trip of %i microseconds", (age, micros) => {
  const [timestamps, clock] = [new Timestamps(-7), { tick: 5000 }];
  const options = { hasTimestamps: true, timestampEcho: timestamps.value(clock) - age };
  expect(timestamps.roundTripOf(options, clock)).toBe(micros);
  expect(timestamps.roundTripOf({ ...options, hasTimestamps: false }, clock)).toBe(0);
});

test.each([
  [24 * 86_400 - 1, true],
  [24 * 86_400, false],
])("%i seconds after TS.Recent was set, an older timestamp is refused: %s (RFC 7323 section 5.5)", (age, refused) => {
  const timestamps = new Timestamps(0);
  timestamps.record(100, { seconds: 5000 });
  expect(timestamps.isOld({ hasTimestamps: true, timestamp: 99 }, { seconds: 5000 + age })).toBe(refused);
});

describe("a wide timestamp", () => {
  function wide(prefix: number[], lowest = 0) {
    const timestamp = new WideTimestamp();
    timestamp.set(Int32Array.from(prefix), lowest);
    return timestamp;
  }

  test.each([
    [[1, 2, 3], -5, 5, [1, 2, 4]],
    [[1, 2, -1], -5, 0, [1, 3, 0]],
    [[1, -1, -1], -5, 5, [2, 0, 0]],
    [[1, 2, 3], 5, 5, [1, 2, 3]],
    [[1, 2, 3], 5, 4, [1, 2, 3]],
    [[1, 2, 3], 2 ** 31 - 1, -(2 ** 31), [1, 2, 3]],
  ])("with the prefix %j, going from %i to %i, has the prefix %j", (prefix, from, to, carried) => {
    const timestamp = wide(prefix, from);
    for (const _ of [1, 2]) timestamp.advanceTo(to);
    expect([...timestamp.prefix]).toEqual(carried);
  });

  test.each([
    [[1, 5, 5], 4, false],
    [[1, 5, 4], 4, true],
    [[1, 5, 6], 4, false],
    [[1, 4, 9], 4, true],
    [[1, -1, 0], 4, false],
    [[-1, 9, 9], 4, true],
    [[2, 0, 0], 4, false],
    [[0, 0, 5], 2, false],
    [[9, 9, -1], 2, true],
    [[0, 0, 0], 1, false],
  ])("at 1, 5, 5 is ahead of %j in %i words: %s; only the highest word wraps", (other, words, ahead) => {
    expect(wide([1, 5, 5]).isAheadOf(Int32Array.from(other), words)).toBe(ahead);
    expect(new WideTimestamp().isAheadOf(Int32Array.from(other), words)).toBe(false);
  });
});

describe("the User Timeout option (RFC 5482)", () => {
  test.each([
    [0, 1],
    [1001, 2],
    [32_767_000, 32_767],
    [32_768_000, 0x8000 | 547],
    [1e12, 0xffff],
  ])("encodes %i ms as %i", (millis, field) => expect(encodeUserTimeout(millis)).toBe(field));

  test.each([
    [10, 120_000],
    [130, 130_000],
    [0x8000 | 3, 180_000],
    [0x8000 | 11, 600_000],
  ])("of %i makes two minutes %i ms", (field, millis) => {
    const deadlines = { userTimeoutMs: 120_000 };
    adoptUserTimeout(deadlines, field);
    expect(deadlines.userTimeoutMs).toBe(millis);
  });
});
