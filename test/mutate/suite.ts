import { readdirSync } from "node:fs";
import { resolve } from "node:path";
import { BroadcastChannel, receiveMessageOnPort } from "node:worker_threads";
import { createVitest, type Vitest } from "vitest/node";
import type { Mutant } from "./sample.js";

// The tests that need no root, with shorter seeded runs and without the tests of sheer size. So the score is a floor.
const FILES = /^(engine\/|unit\/(tcp-|proxy\/|manual)).*\.test\.ts$/;
const SHORTER_RUNS = { SIM_RUNS: "200", FUZZ_RUNS: "20000", CROWD_RUNS: "1" };
const SHEER_SIZE = /100,000|long-lived engine/;
const WATCH_INTERVAL_MS = 200;
/** A trial that uses no CPU for so many intervals waits for something that will not come. */
const MOST_IDLE_INTERVALS = 150;

export type Fate = "killed" | "hung" | "survived" | "unreached";
export type Hits = Record<string, number>;

export interface Trial {
  readonly id: string;
  /** It acts while modules load, and so needs a thread of its own. */
  readonly isStatic: boolean;
  readonly hitLimit: number;
  /** The tests to run, by their index. */
  readonly order: number[];
}

/** Without trials, every test runs with no mutant, to learn which mutants it reaches. */
export interface Plan {
  readonly files: string[];
  readonly leftOut: RegExp;
  readonly trials?: Trial[];
}

export interface Coverage {
  readonly tests: { failure?: string; ms: number; hits: Hits }[];
  readonly staticHits: Hits;
}

export type Report = Coverage | { fate: Fate };

export function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** Only the tests that reach the mutant, the quickest first. */
function trialOf(id: string, { tests, staticHits }: Coverage): Trial {
  const isStatic = id in staticHits;
  const order = [...tests.keys()]
    .filter((index) => isStatic || id in tests[index].hits)
    .sort((one, other) => tests[one].ms - tests[other].ms);
  const hits = tests.reduce((sum, test) => sum + (test.hits[id] ?? 0), 0);
  return { id, isStatic, order, hitLimit: isStatic ? Number.POSITIVE_INFINITY : 100_000 + 100 * hits };
}

/** The tests, over sources in which mutants can be switched on. */
export class Suite {
  private readonly files = readdirSync("test", { recursive: true, encoding: "utf8" })
    .filter((name) => FILES.test(name))
    .sort()
    .map((name) => resolve("test", name));
  /** Time is judged by the CPU, so that a busy machine kills no mutant. */
  private mostCpuMs = Number.POSITIVE_INFINITY;

  private constructor(private readonly vitest: Vitest) {}

  static async open(sources: Map<string, string>): Promise<Suite> {
    const vitest = await createVitest(
      "test",
      {
        config: false,
        watch: false,
        include: ["test/mutate/trial.ts"],
        env: SHORTER_RUNS,
        reporters: [{}],
        pool: "threads",
        testTimeout: 0,
      },
      { plugins: [{ name: "mutants", enforce: "pre", load: (path) => sources.get(path) }] },
    );
    await vitest.standalone();
    return new Suite(vitest);
  }

  async judge(mutants: Mutant[], onFate: (mutant: Mutant, fate: Fate) => void): Promise<void> {
    const coverage = await this.learn();
    const trials = mutants.map((mutant) => ({ mutant, trial: trialOf(mutant.id, coverage) }));
    for (const { mutant, trial } of trials) if (trial.order.length === 0) onFate(mutant, "unreached");
    const batches = [
      trials.filter(({ trial }) => !trial.isStatic && trial.order.length > 0),
      ...trials.filter(({ trial }) => trial.isStatic).map((each) => [each]),
    ];
    for (const batch of batches) {
      const settle = (fate: Fate): void => onFate(batch.splice(0, 1)[0].mutant, fate);
      while (batch.length > 0) {
        const before = batch.length;
        const hung = await this.run(
          (report) => "fate" in report && settle(report.fate),
          batch.map(({ trial }) => trial),
        );
        // Where a new thread ends before its first report, the mutant has crashed it.
        if (batch.length === before) settle(hung ? "hung" : "killed");
      }
    }
  }

  close(): Promise<void> {
    return this.vitest.close();
  }

  private async learn(): Promise<Coverage> {
    const start = cpuMs();
    const reports: Report[] = [];
    await this.run((report) => reports.push(report));
    this.mostCpuMs = 2 * (cpuMs() - start);
    const coverage = reports[0] as Coverage | undefined;
    const failures = coverage?.tests.flatMap(({ failure }) => failure ?? []) ?? ["They do not load."];
    if (coverage !== undefined && failures.length === 0) return coverage;
    throw new Error(`The tests fail with no mutant. Make \`npm test\` pass first.\n${failures.join("\n")}`);
  }

  /** Runs one thread. True if it had to be stopped. */
  private async run(onReport: (report: Report) => unknown, trials?: Trial[]): Promise<boolean> {
    const channel = new BroadcastChannel("mutate");
    let [reportedAt, last, idle, hung] = [cpuMs(), cpuMs(), 0, false];
    const hear = (report: Report): void => {
      reportedAt = cpuMs();
      onReport(report);
    };
    channel.onmessage = (event) => hear((event as { data: Report }).data);
    const watchdog = setInterval(() => {
      idle = cpuMs() - last < 2 ? idle + 1 : 0;
      last = cpuMs();
      hung ||= last - reportedAt > this.mostCpuMs || idle > MOST_IDLE_INTERVALS;
      // The second call ends a thread that does not listen.
      if (hung) void this.vitest.cancelCurrentRun("keyboard-input");
    }, WATCH_INTERVAL_MS);
    this.vitest.provide("plan", { files: this.files, leftOut: SHEER_SIZE, trials });
    await this.vitest.runTestSpecifications(await this.vitest.globTestSpecifications());
    clearInterval(watchdog);
    const unheard = () => receiveMessageOnPort(channel as never);
    for (let late = unheard(); late !== undefined; late = unheard()) hear(late.message);
    channel.close();
    return hung;
  }
}
