/** How an upstream answered an attempt to connect. These names are metric labels. */
export const UPSTREAM_ANSWERS = [
  "unknown",
  "accepted",
  "refused",
  "unreachable",
  "timeout",
  "busy",
  "unresolved",
] as const;

export type UpstreamAnswer = (typeof UPSTREAM_ANSWERS)[number];

/** The answers that mean it is down, in words. */
export const UPSTREAM_TROUBLES: Readonly<Partial<Record<UpstreamAnswer, string>>> = {
  refused: "refuses connections",
  unreachable: "cannot be reached",
  timeout: "does not answer",
  busy: "has a full backlog",
  unresolved: "has a name that does not resolve",
};

/** The latest that one thread knows of an upstream; plain data, so that it can cross threads. */
export interface UpstreamNews {
  readonly answer: UpstreamAnswer;
  /** By `now`. */
  readonly at: number;
  /** The IP addresses, in the order in which they are tried. */
  readonly addresses: readonly string[];
}

const ANSWER_OF_ERROR: Readonly<Record<string, UpstreamAnswer>> = {
  ECONNREFUSED: "refused",
  // A Unix server removes its socket's file when it stops.
  ENOENT: "refused",
  ETIMEDOUT: "timeout",
  EAGAIN: "busy",
};

/** What it means that `connect` failed with this code. */
export function answerOf(code: string): UpstreamAnswer {
  return ANSWER_OF_ERROR[code] ?? "unreachable";
}

/** Keeps the latest news of each upstream. */
export function latestNews(sources: readonly Record<string, UpstreamNews>[]): Record<string, UpstreamNews> {
  const all = sources.flatMap((source) => Object.entries(source));
  return Object.fromEntries(all.sort(([, one], [, other]) => one.at - other.at));
}
