// The one file that Vitest runs. It collects the tests and calls them itself, mutant after mutant: starting Vitest and
// warming V8 up for each would cost several times as much as the tests do.
import { setMaxListeners } from "node:events";
import { BroadcastChannel } from "node:worker_threads";
import { describe, inject, type RunnerTask, type RunnerTestCase, type RunnerTestSuite, TestRunner, test } from "vitest";
import type { Coverage, Hits, Plan, Report, Trial } from "./suite.js";

declare module "vitest" {
  interface ProvidedContext {
    plan: Plan;
  }
}

/** What the instrumented code reads and writes. */
interface Stryker {
  activeMutant?: string;
  hitCount?: number;
  hitLimit?: number;
  currentTestId?: string;
  mutantCoverage?: { static: Hits; perTest: Record<string, Hits> };
}

const plan = inject("plan");
const stryker: Stryker = { activeMutant: plan.trials?.[0].isStatic ? plan.trials[0].id : undefined };
Object.assign(globalThis, { __stryker__: stryker });
const channel = new BroadcastChannel("mutate");
const report = (news: Report): void => channel.postMessage(news);

for (const file of plan.files) describe.skip(file, () => import(file));

const testsIn = (task: RunnerTask): RunnerTestCase[] => (task.type === "test" ? [task] : task.tasks.flatMap(testsIn));

/** Returns why the test failed, if it did. */
async function failureOf(task: RunnerTestCase): Promise<string | undefined> {
  const suites: RunnerTestSuite[] = [];
  for (let suite = task.suite; suite !== undefined; suite = suite.suite) suites.unshift(suite);
  const hooks = suites.map((suite) => TestRunner.getSuiteHooks(suite));
  // Vitest expects each test to run once, and under its own eye.
  setMaxListeners(0, task.context.signal);
  Object.assign(task.context, { annotate: async () => {} });
  try {
    for (const hook of hooks.flatMap(({ beforeEach }) => beforeEach)) await hook(task.context, suites[0]);
    await TestRunner.getTestFn(task)();
    return undefined;
  } catch (error) {
    return `${task.name}: ${error}`;
  } finally {
    for (const hook of hooks.flatMap(({ afterEach }) => afterEach).reverse()) await hook(task.context, suites[0]);
  }
}

async function learn(tests: RunnerTestCase[]): Promise<void> {
  const known: Coverage["tests"] = [];
  for (const task of tests) {
    stryker.currentTestId = task.id;
    const start = performance.now();
    const failure = await failureOf(task);
    known.push({ failure, ms: performance.now() - start, hits: stryker.mutantCoverage?.perTest[task.id] ?? {} });
  }
  report({ tests: known, staticHits: stryker.mutantCoverage?.static ?? {} });
}

async function killerOf({ id, hitLimit, order }: Trial, tests: RunnerTestCase[]): Promise<RunnerTestCase | undefined> {
  Object.assign(stryker, { activeMutant: id, hitCount: 0, hitLimit });
  for (const index of order) if ((await failureOf(tests[index])) !== undefined) return tests[index];
  return undefined;
}

test("mutants", async ({ task }) => {
  const tests = testsIn(task.file).filter((each) => each !== task && !plan.leftOut.test(each.name));
  if (plan.trials === undefined) await learn(tests);
  for (const [index, trial] of plan.trials?.entries() ?? []) {
    const killer = await killerOf(trial, tests);
    stryker.activeMutant = undefined;
    // An earlier mutant may have spoilt a module's state. Then this one gets a new thread.
    if (killer !== undefined && index > 0 && (await failureOf(killer)) !== undefined) break;
    report({ fate: killer === undefined ? "survived" : "killed" });
  }
  channel.close();
});
