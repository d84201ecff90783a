import { now } from "../base/clock.js";
import { latestNews, UPSTREAM_TROUBLES, type UpstreamAnswer, type UpstreamNews } from "../proxy/news.js";
import { describeUpstream, type Upstream } from "../proxy/service.js";
import type { ListenerSetup } from "./setup.js";
import { probeUpstream } from "./upstream-probe.js";

/** News that is older than this makes a health check try the upstream itself. */
const RECENT_MS = 2000;
const NO_NEWS: UpstreamNews = { answer: "unknown", at: 0, addresses: [] };

export interface UpstreamStatus {
  readonly upstream: string;
  /** The listeners that relay to it. */
  readonly listeners: readonly string[];
  readonly addresses: readonly string[];
  /** To the latest attempt to connect, by a client or a health check. */
  readonly answer: UpstreamAnswer;
  /** Absent while the answer is unknown. */
  readonly answeredSecondsAgo?: number;
}

type News = Readonly<Record<string, UpstreamNews>>;

function upstreamsOf(listeners: readonly ListenerSetup[]): Map<string, { upstream: Upstream; names: string[] }> {
  const found = new Map<string, { upstream: Upstream; names: string[] }>();
  for (const { name, service } of listeners) {
    if (service?.kind !== "proxy") continue;
    const key = describeUpstream(service.upstream);
    found.set(key, { upstream: service.upstream, names: [...(found.get(key)?.names ?? []), name] });
  }
  return found;
}

/** Joins what the workers have heard from each upstream with what health checks have. */
export class UpstreamHealth {
  private probed: Record<string, UpstreamNews> = {};
  /** Checks that overlap share a probe. */
  private readonly probing = new Map<string, Promise<void>>();

  describe(listeners: readonly ListenerSetup[], heard: News): UpstreamStatus[] {
    const news = latestNews([this.probed, heard]);
    return [...upstreamsOf(listeners)].map(([upstream, { names }]) => {
      const { answer, at } = news[upstream] ?? NO_NEWS;
      const answeredSecondsAgo = answer === "unknown" ? undefined : Math.round(now() - at) / 1000;
      return { upstream, listeners: names, addresses: heard[upstream]?.addresses ?? [], answer, answeredSecondsAgo };
    });
  }

  /** Tries each upstream that has no recent news, and returns a sentence for each that is down. */
  async check(listeners: readonly ListenerSetup[], heard: News): Promise<string[]> {
    const upstreams = upstreamsOf(listeners);
    this.probed = Object.fromEntries(Object.entries(this.probed).filter(([name]) => upstreams.has(name)));
    const news = latestNews([this.probed, heard]);
    const probes = [...upstreams].map(([name, { upstream }]) => {
      const { answer, at } = news[name] ?? NO_NEWS;
      const recent = answer !== "unknown" && now() - at < RECENT_MS;
      return recent ? undefined : this.probe(name, upstream, heard[name] ?? NO_NEWS);
    });
    await Promise.all(probes);
    return this.describe(listeners, heard).flatMap(({ upstream, listeners: names, answer }) => {
      const trouble = UPSTREAM_TROUBLES[answer];
      return trouble ? `The upstream ${upstream} of ${names.join(" and ")} ${trouble}.` : [];
    });
  }

  private probe(name: string, upstream: Upstream, { answer: heard, addresses }: UpstreamNews): Promise<void> {
    // The workers' addresses are the ones that count, since those outlast a failure of the resolver.
    const awaitsResolver = heard === "unknown" && addresses.length === 0;
    const probing =
      this.probing.get(name) ??
      probeUpstream(upstream, awaitsResolver ? undefined : addresses).then(({ answer, shortage }) => {
        // The proxy would make room for a client, so one address that holds every port cannot fail the check.
        if (!shortage || heard !== "accepted") this.probed[name] = { answer, at: now(), addresses };
        this.probing.delete(name);
      });
    this.probing.set(name, probing);
    return probing;
  }
}
