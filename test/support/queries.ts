import { expect } from "vitest";
import { FastOpenResult } from "../../agent/abi/counters.js";
import { METRICS } from "../../agent/control/metrics/catalogue.js";
import { UPSTREAM_ANSWERS } from "../../agent/proxy/news.js";
import { EngineEvent } from "../../agent/tcp/counters.js";

const VALUES = { result: FastOpenResult.names, answer: UPSTREAM_ANSWERS, event: EngineEvent.names };

/** Checks each metric, label and label value that PromQL text names. Returns the labels that those metrics have. */
export function expectRealSeries(text: string): string[] {
  const series = [...text.matchAll(/\b((?:tfoctl|process)_\w+)(?:\{(.*?)\})?/g)];
  expect(series, text).not.toEqual([]);
  return series.flatMap(([, name, selector = ""]) => {
    const metric = METRICS.find((each) => each.name === name) ?? expect.unreachable(name);
    const labels = ["job", "instance", ...metric.labels];
    for (const [, label, values] of selector.matchAll(/(\w+)[=!~]+"(.*?)"/g)) {
      expect(labels, name).toContain(label);
      if (!VALUES[label]) continue;
      for (const value of values.split("|")) expect(VALUES[label]).toContainEqual(expect.stringMatching(`^${value}$`));
    }
    return labels;
  });
}
