import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { FastOpenResult } from "../../agent/abi/counters.js";
import { METRICS } from "../../agent/control/metrics/catalogue.js";

const RULES = "packaging/alerts.yml";
const CASES = "test/e2e/alerts.test.yml";

test.each([
  ["check", RULES],
  ["test", CASES],
])("promtool %s rules passes", (verb, file) => {
  const { status, stdout, stderr } = spawnSync("promtool", [verb, "rules", file], { encoding: "utf8" });
  expect(status, stdout + stderr).toBe(0);
});

test.each([RULES, CASES])("%s names only metrics, labels and results that exist", (file) => {
  const text = readFileSync(file, "utf8");
  const series = [...text.matchAll(/(tfoctl_\w+)(?:\{(.*?)\})?/g)];
  expect(series).not.toEqual([]);
  for (const [, name, selector = ""] of series) {
    const { labels } = METRICS.find((metric) => metric.name === name) ?? expect.unreachable(name);
    for (const [, label, values] of selector.matchAll(/(\w+)[=!~]+"(.*?)"/g)) {
      expect(["job", "instance", ...labels]).toContain(label);
      if (label !== "result") continue;
      for (const value of values.split("|")) {
        expect(FastOpenResult.names).toContainEqual(expect.stringMatching(`^${value}$`));
      }
    }
  }
});
