import { expect, test, vi } from "vitest";
import { Waiter, WaitList } from "../../../agent/proxy/wait-list.js";
import { pass, useFakeClock } from "./rig.js";

useFakeClock();

/** Members a, b and c wait in a list. At its tick, each takes out those that `takesOut` names for it. */
function waiting(kind, takesOut) {
  const list = new WaitList(10, kind);
  const ticks = [];
  const members = {};
  for (const name of "abc") {
    const tick = () => {
      ticks.push(name);
      for (const other of takesOut[name] ?? "") members[other].waitIn(undefined);
    };
    members[name] = Object.assign(new Waiter(), { tick });
    members[name].waitIn(list);
  }
  return ticks;
}

test.each([
  ["crowd", {}, "abcabc", 1],
  ["crowd", { a: "b" }, "acac", 1],
  ["crowd", { c: "abc" }, "abc", 0],
  ["line", {}, "aa", 1],
  ["line", { a: "a" }, "abb", 1],
  ["line", { a: "a", b: "b", c: "c" }, "abc", 0],
])(
  "a %s whose members take out %j ticks %s in two intervals, and keeps %i timers",
  async (kind, takesOut, order, timers) => {
    const ticks = waiting(kind, takesOut);
    await pass(20);
    expect([ticks.join(""), vi.getTimerCount()]).toEqual([order, timers]);
  },
);
