import { expect, it } from "vitest";
import { Overflow } from "../../agent/control/protection/overflow.js";

it("lasts from a growth of the count until ten seconds after the last", () => {
  const overflow = new Overflow();
  const seen = [
    [7, 0],
    [7, 1000],
    [8, 2000],
    [8, 11_000],
    [8, 12_000],
    [0, 13_000],
  ].map(([count, now]) => {
    overflow.hear(count, now);
    return overflow.lasts(now);
  });
  expect(seen).toEqual([false, false, true, true, false, false]);
});
