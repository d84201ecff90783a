import { Writable } from "node:stream";
import { expect, onTestFinished, test, vi } from "vitest";
import { logTo } from "../../agent/base/log.js";
import { LOG_BURST, LOG_WINDOW_MS, LogFilter } from "../../agent/control/log-filter.js";
import { LogOutput } from "../../cli/log-output.js";
import { fakeEnvironment } from "../support/command.js";

function logged(options, format = "auto") {
  const { environment, outcome } = fakeEnvironment(options);
  new LogOutput(environment, format).log.warn({ port: 80, reason: "no\nroute", absent: undefined }, "upstream failed");
  return outcome.stderr;
}

test("a repeated message gets its burst and then a count, and silences no other", () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const lines = [];
  const filter = new LogFilter(
    logTo((_, fields, message) => lines.push({ message, ...fields })),
    "info",
  );
  for (let count = 0; count < 1000; count++) filter.log.warn({}, "noisy");
  filter.log.debug({}, "below the level");
  filter.log.info({}, "rare");
  vi.advanceTimersByTime(LOG_WINDOW_MS);
  filter.log.warn({}, "noisy");
  const suppressed = 1000 - LOG_BURST;
  expect(lines.slice(LOG_BURST)).toEqual([{ message: "rare" }, { message: "noisy", suppressed }, { message: "noisy" }]);
  expect(filter.suppressed).toBe(suppressed);
});

test("each cause of a message has a burst of its own", () => {
  const causes = [];
  const filter = new LogFilter(
    logTo((_, { cause }) => causes.push(cause)),
    "info",
  );
  for (const cause of [...Array(100).fill("no_server"), "firewall"]) filter.log.warn({ cause }, "not protected");
  expect(causes.slice(LOG_BURST)).toEqual(["firewall"]);
  filter.flush();
});

test("the log is JSON unless it goes to a terminal", () => {
  const expected = {
    level: "warn",
    time: expect.stringMatching(/Z$/),
    port: 80,
    reason: "no\nroute",
    msg: "upstream failed",
  };
  expect(JSON.parse(logged({}))).toEqual(expected);
  expect(JSON.parse(logged({ terminal: true }, "json"))).toEqual(expected);
});

test("text is one line, in colour only on a terminal without NO_COLOR", () => {
  const plain = /^[\d:.]{12} WARN {2}upstream failed port=80 reason="no\\nroute"\n$/;
  expect(logged({}, "text")).toMatch(plain);
  expect(logged({ terminal: true, variables: { NO_COLOR: "1" } })).toMatch(plain);
  expect(logged({ terminal: true })).toContain("\x1b[33mWARN");
});

test("a reader that has stalled costs counted lines, and bounded memory", () => {
  const stderr = new Writable({ write() {} });
  const output = new LogOutput({ ...fakeEnvironment().environment, stderr }, "json");
  for (let count = 0; count < 3000; count++) output.log.info({ padding: "x".repeat(1000) }, "line");
  expect(stderr.writableLength).toBeLessThan(1.01 * 2 ** 20);
  expect(output.unwritten).toBeGreaterThan(1900);
});
