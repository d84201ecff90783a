import { Counter, Gauge, Registry } from "prom-client";
import type { MetricSamples } from "./catalogue.js";

export const METRICS_CONTENT_TYPE: string = Registry.PROMETHEUS_CONTENT_TYPE;

/** The counts live in BPF maps and typed arrays, so each scrape fills a registry of its own from one snapshot. */
export function renderMetrics(metrics: readonly MetricSamples[]): Promise<string> {
  const registry = new Registry();
  for (const { name, help, type, samples } of metrics) {
    const options = { name, help, labelNames: Object.keys(samples[0]?.labels ?? {}), registers: [registry] };
    const metric = type === "counter" ? new Counter(options) : new Gauge(options);
    for (const { labels, value } of samples) metric.inc(labels, value);
  }
  return registry.metrics();
}
