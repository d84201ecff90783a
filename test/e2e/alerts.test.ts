import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { expectRealSeries } from "../support/queries.js";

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
  expectRealSeries(readFileSync(file, "utf8"));
});
