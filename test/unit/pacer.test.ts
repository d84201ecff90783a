import { setImmediate } from "node:timers/promises";
import { expect, it, onTestFinished } from "vitest";
import { threadCpuMs } from "../../agent/linux/clock.js";
import { Pacer } from "../../agent/linux/pacer.js";

function paced(work: () => void, restMs = 0) {
  const made = {
    runs: 0,
    pacer: new Pacer(() => {
      made.runs++;
      work();
    }, restMs),
  };
  onTestFinished(() => made.pacer.cancel());
  return made;
}

it("does not count the time that the work spent off the core", () => {
  const made = paced(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100));
  made.pacer.ask();
  made.pacer.ask();
  expect(made.runs).toBe(2);
});

it("puts off work that has used more than its share", () => {
  let cost = 0;
  const made = paced(() => {
    for (const start = threadCpuMs(); threadCpuMs() - start < cost; );
  });
  for (let asked = 0; asked < 3; asked++) made.pacer.ask();
  expect(made.runs).toBe(3);
  cost = 200;
  for (let asked = 0; asked < 3; asked++) made.pacer.ask();
  expect(made.runs).toBeLessThan(6);
});

it("can be waited for, which does not hasten it", async () => {
  const made = paced(() => {}, 20);
  made.pacer.ask();
  made.pacer.ask();
  const done = made.pacer.done();
  expect(made.runs).toBe(1);
  await done;
  expect(made.runs).toBe(2);
});

it("gives way between steps, runs once more if asked meanwhile, and cleans up when cancelled", async () => {
  const seen = [];
  const pacer = new Pacer(function* () {
    try {
      seen.push("begun");
      for (const start = threadCpuMs(); threadCpuMs() - start < 10; ) yield;
      seen.push("finished");
    } finally {
      seen.push("closed");
    }
  });
  for (let asked = 0; asked < 3; asked++) pacer.ask();
  await setImmediate();
  expect(seen).toEqual(["begun"]);
  await pacer.done();
  pacer.ask();
  pacer.cancel();
  expect(seen.join(" ")).toBe("begun finished closed begun finished closed begun closed");
});
