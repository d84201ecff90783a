// The one file that Vitest runs. It collects the tests and calls them itself, mutant after mutant: starting Vitest and
// warming V8 up for each would cost several times as much as the tests do.
import { setMaxListeners } from "node:events";
import { BroadcastChannel } from "node:worker_threads";
import { describe, inject, type RunnerTask, type RunnerTestCase, type RunnerTestSuite, TestRunner, test } from "vitest";
import { type KnownTest, Order, type Site } from "./order.js";
import type { Coverage, Plan, Report } from "./suite.js";
import { NO_MUTANT, Switches } from "./switches.js";

declare module "vitest" {
  interface ProvidedContext {
    plan: Plan;
  }
}

/** A mutant loops if a test takes this many steps, and a hundred times as many as without it. */
const SPARE_STEPS = 200_000;

const { trials, ...plan } = inject("plan");
const first = Number(trials?.sites[0].id);
const switches = new Switches(trials?.coverage.reachedByLoading.has(first) ? first : NO_MUTANT);
if (trials !== undefined) switches.stepsLeft = 100 * SPARE_STEPS;
Object.assign(globalThis, { mutation: switches });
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
  const known: KnownTest[] = [];
  const reachedByLoading = switches.reached;
  for (const task of tests) {
    Object.assign(switches, { reached: new Set(), steps: 0 });
    const start = process.cpuUsage();
    const failure = await failureOf(task);
    const { user, system } = process.cpuUsage(start);
    known.push({ failure, cpuMs: (user + system) / 1000, steps: switches.steps, reached: switches.reached });
  }
  report({ tests: known, reachedByLoading });
}

async function judge(tests: RunnerTestCase[], coverage: Coverage, sites: Site[]): Promise<void> {
  const order = new Order(coverage.tests, sites);
  const fails = async (index: number, active: number): Promise<boolean> => {
    const { cpuMs, steps } = coverage.tests[index];
    report({ expectedCpuMs: cpuMs });
    Object.assign(switches, { active, stepsLeft: SPARE_STEPS + 100 * steps });
    return (await failureOf(tests[index])) !== undefined;
  };
  const killerOf = async (site: Site, candidates: number[]): Promise<number | undefined> => {
    let leftMs = plan.budgetMs;
    for (const index of candidates) {
      if (coverage.tests[index].cpuMs > leftMs) continue;
      leftMs -= coverage.tests[index].cpuMs;
      if (await fails(index, Number(site.id))) return index;
    }
    return undefined;
  };
  for (const site of sites) {
    const candidates = order.for(site, coverage.reachedByLoading.has(Number(site.id)));
    const killer = await killerOf(site, candidates);
    if (killer === undefined) {
      report({ fate: candidates.length > 0 ? "survived" : "unreached" });
      continue;
    }
    // An earlier mutant may have spoilt a module's state. Then this one gets a new thread.
    if (site !== sites[0] && (await fails(killer, NO_MUTANT))) return;
    order.noteKill(site, killer);
    report({ fate: "killed" });
  }
}

test("mutants", async ({ task }) => {
  const tests = testsIn(task.file).filter((each) => each !== task && !plan.leftOut.test(each.name));
  if (trials === undefined) await learn(tests);
  // A mutant that stops a file from loading is dead, and would shift the tests' numbers.
  else if (tests.length === trials.coverage.tests.length) await judge(tests, trials.coverage, trials.sites);
  channel.close();
});
