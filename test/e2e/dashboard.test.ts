import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { scratchFolder } from "../support/command.js";
import { expectRealSeries } from "../support/queries.js";

const { panels, templating } = JSON.parse(readFileSync("packaging/dashboard.json", "utf8"));
const queries = panels.flatMap(({ title, targets = [] }) => targets.map((target) => ({ title, ...target })));

/** As Grafana fills it in, with everything selected. */
function filledIn(query) {
  const variables = templating.list.map(({ name }) => name).join("|");
  return query.replaceAll("$__rate_interval", "5m").replace(new RegExp(`\\$(${variables})\\b`, "g"), ".*");
}

function promtool(verb, document) {
  const folder = scratchFolder();
  folder.write("file.yml", JSON.stringify(document));
  const { status, stdout, stderr } = spawnSync("promtool", [verb, "rules", "file.yml"], { cwd: folder.path });
  expect(status, `${stdout}${stderr}`).toBe(0);
}

test.each(queries)("$title ($refId) names real metrics, labels and values", ({ expr, legendFormat = "" }) => {
  const labels = expectRealSeries(expr);
  const grouping = /\bby \((.*?)\)/.exec(expr)?.[1].split(", ") ?? labels;
  expect(labels).toEqual(expect.arrayContaining(grouping));
  expect(grouping).toEqual(expect.arrayContaining(legendFormat.match(/(?<=\{\{)\w+/g) ?? []));
  expect(filledIn(expr)).not.toContain("$");
});

test("the menus list labels that exist", () => {
  for (const name of ["job", "listener"]) {
    expect(expectRealSeries(templating.list.find((each) => each.name === name).query)).toContain(name);
  }
});

test("Prometheus parses every query", () => {
  const rules = queries.map(({ expr }, index) => ({ record: `query${index}`, expr: filledIn(expr) }));
  promtool("check", { groups: [{ name: "dashboard", rules }] });
});

test("a dead agent counts as not serving, and forged cookies do not lower the share of successes", () => {
  const series = {
    'up{instance="serves"}': "1x10",
    'up{instance="drains"}': "1x10",
    'up{instance="dead"}': "0x10",
    'tfoctl_serving{instance="serves"}': "1x10",
    'tfoctl_serving{instance="drains"}': "0x10",
    'tfoctl_fast_open_total{result="accepted"}': "0+180x10",
    'tfoctl_fast_open_total{result="over_limit"}': "0+60x10",
    'tfoctl_fast_open_total{result="invalid_cookie"}': "0+60000x10",
  };
  const shown = { "Agents serving": 1, "Agents not serving": 2, "Fast opens that succeed": 0.75 };
  const input_series = Object.entries(series).map(([series, values]) => ({ series, values }));
  const promql_expr_test = Object.entries(shown).map(([title, value]) => ({
    expr: filledIn(queries.find((query) => query.title === title).expr),
    eval_time: "10m",
    exp_samples: [{ labels: "{}", value }],
  }));
  promtool("test", { tests: [{ interval: "1m", input_series, promql_expr_test }] });
});
