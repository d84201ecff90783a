import { readdirSync } from "node:fs";
import { resolve } from "node:path";
import { BroadcastChannel, receiveMessageOnPort } from "node:worker_threads";
import { createVitest, type Vitest } from "vitest/node";
import type { KnownTest, Site } from "./order.js";
import type { Mutant } from "./sample.js";

// The tests that need no root, with shorter seeded runs and without the tests of sheer size. So the score is a floor.
const FILES = /^(engine\/|unit\/(tcp-|proxy\/|manual)).*\.test\.ts$/;
const SHORTER_RUNS = { SIM_RUNS: "200", FUZZ_RUNS: "20000", CROWD_RUNS: "1" };
const SHEER_SIZE = /100,000|long-lived engine/;
/** With a budget, these would never get their turn. */
const LONG_RUNS = /engine\/(simulation|fuzz|crowds|hand-over)\./;
/** A test hangs if it takes this much CPU, and ten times what it took with no mutant. */
const SPARE_CPU_MS = 4000;
const LOADING_CPU_MS = 60_000;
const WATCH_INTERVAL_MS = 200;
/** A trial that uses no CPU for so many intervals waits for something that will not come. */
const MOST_IDLE_INTERVALS = 150;

export type Fate = "killed" | "hung" | "survived" | "unreached";

export interface Coverage {
  readonly tests: KnownTest[];
  /** These act while modules load, and so each needs a thread of its own. */
  readonly reachedByLoading: Set<number>;
}

/** Without trials, every test runs with no mutant, to learn which mutants it reaches. */
export interface Plan {
  readonly files: string[];
  readonly leftOut: RegExp;
  readonly budgetMs: number;
  readonly trials?: { readonly coverage: Coverage; readonly sites: Site[] };
}

export type Report = Coverage | { fate: Fate } | { expectedCpuMs: number };

export function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** The tests, over sources in which mutants can be switched on. */
export class Suite {
  private readonly files: string[];

  private constructor(
    private readonly vitest: Vitest,
    private readonly budgetMs: number,
  ) {
    this.files = readdirSync("test", { recursive: true, encoding: "utf8" })
      .filter((name) => FILES.test(name) && !(Number.isFinite(budgetMs) && LONG_RUNS.test(name)))
      .sort()
      .map((name) => resolve("test", name));
  }

  /** A mutant that outlives `budgetMs` of tests counts as alive. */
  static async open(sources: Map<string, string>, budgetMs: number): Promise<Suite> {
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
    return new Suite(vitest, budgetMs);
  }

  async judge(mutants: Mutant[], onFate: (mutant: Mutant, fate: Fate) => void): Promise<void> {
    const coverage = await this.learn();
    const loading = mutants.filter(({ id }) => coverage.reachedByLoading.has(Number(id)));
    const others = mutants.filter((mutant) => !loading.includes(mutant));
    for (const batch of [others, ...loading.map((mutant) => [mutant])]) {
      const settle = (fate: Fate): void => onFate(batch.splice(0, 1)[0], fate);
      while (batch.length > 0) {
        const before = batch.length;
        const hung = await this.run((report) => "fate" in report && settle(report.fate), { coverage, sites: batch });
        if (hung && batch.length > 0) settle("hung");
        // Where a new thread ends before its first report, the mutant has crashed it.
        else if (batch.length === before) settle("killed");
      }
    }
  }

  close(): Promise<void> {
    return this.vitest.close();
  }

  private async learn(): Promise<Coverage> {
    const reports: Report[] = [];
    await this.run((report) => reports.push(report));
    const coverage = reports[0] as Coverage | undefined;
    const failures = coverage?.tests.flatMap(({ failure }) => failure ?? []) ?? ["They do not load."];
    if (coverage !== undefined && failures.length === 0) return coverage;
    throw new Error(`The tests fail with no mutant. Make \`npm test\` pass first.\n${failures.join("\n")}`);
  }

  /** Runs one thread. True if it had to be stopped. Time is judged by the CPU, so a busy machine kills no mutant. */
  private async run(onReport: (report: Report) => unknown, trials?: Plan["trials"]): Promise<boolean> {
    const channel = new BroadcastChannel("mutate");
    let [dueAt, last, idle, hung] = [cpuMs() + LOADING_CPU_MS, cpuMs(), 0, false];
    const hear = (report: Report): void => {
      dueAt = cpuMs() + SPARE_CPU_MS + ("expectedCpuMs" in report ? 10 * report.expectedCpuMs : 0);
      if (!hung) onReport(report);
    };
    channel.onmessage = (event) => hear((event as { data: Report }).data);
    const watchdog = setInterval(() => {
      idle = cpuMs() - last < 2 ? idle + 1 : 0;
      last = cpuMs();
      hung ||= (trials !== undefined && last > dueAt) || idle > MOST_IDLE_INTERVALS;
      // The second call ends a thread that does not listen.
      if (hung) void this.vitest.cancelCurrentRun("keyboard-input");
    }, WATCH_INTERVAL_MS);
    this.vitest.provide("plan", { files: this.files, leftOut: SHEER_SIZE, budgetMs: this.budgetMs, trials });
    await this.vitest.runTestSpecifications(await this.vitest.globTestSpecifications());
    clearInterval(watchdog);
    const unheard = () => receiveMessageOnPort(channel as never);
    for (let late = unheard(); late !== undefined; late = unheard()) hear(late.message);
    channel.close();
    return hung;
  }
}
