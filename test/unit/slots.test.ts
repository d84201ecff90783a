import { describe, expect, test } from "vitest";
import { MAX_LISTENERS } from "../../agent/abi/ledger.js";
import { assignSlots } from "../../agent/workers/slots.js";

describe("slots", () => {
  const named = (...names) => names.map((name) => ({ name }));
  const [busy, idle] = [() => false, () => true];

  test("a listener keeps its slot whatever its place in the file", () => {
    const first = assignSlots([], named(":80", ":443"), idle);
    expect(assignSlots(first, named(":25", ":443", ":80"), idle).map(({ slot }) => slot)).toEqual([2, 1, 0]);
  });

  test("a removed listener's slot is reused only once its connections have gone", () => {
    const removed = assignSlots(assignSlots([], named(":80"), idle), named(":81"), idle);
    expect(removed).toEqual([
      { name: ":81", slot: 1, retired: false },
      { name: ":80", slot: 0, retired: true },
    ]);
    expect(assignSlots(removed, named(":81", ":82"), busy).map(({ slot }) => slot)).toEqual([1, 2, 0]);
    expect(assignSlots(removed, named(":81", ":82"), idle).map(({ slot }) => slot)).toEqual([1, 0]);
    expect(assignSlots(removed, named(":80"), busy)[0]).toEqual({ name: ":80", slot: 0, retired: false });
  });

  test("too many are refused", () => {
    const names = Array.from({ length: MAX_LISTENERS + 1 }, (_, index) => `:${index + 1}`);
    expect(() => assignSlots([], named(...names), idle)).toThrow(/257 listeners/);
  });
});
