import { parseArgs } from "node:util";
import { describeMutant, drawSample } from "./sample.js";
import { cpuMs, type Fate, Suite } from "./suite.js";

const { values } = parseArgs({
  options: {
    seed: { type: "string", default: "1" },
    size: { type: "string", default: "200" },
    budget: { type: "string" },
    files: { type: "string", default: "" },
  },
});

function stop(message: string): never {
  console.error(message);
  process.exit(2);
}

function wholeNumber(flag: "seed" | "size" | "budget"): number {
  if (!/^[1-9]\d{0,8}$/.test(values[flag] ?? "")) stop(`--${flag} takes a whole number from 1, not "${values[flag]}".`);
  return Number(values[flag]);
}

const budgetMs = values.budget === undefined ? Number.POSITIVE_INFINITY : wholeNumber("budget");
const { population, mutants, sources } = await drawSample(
  wholeNumber("seed"),
  wholeNumber("size"),
  new RegExp(values.files),
);
if (population === 0) stop(`No file of agent/tcp or agent/proxy matches --files ${values.files}.`);
console.log(`${mutants.length} of ${population} mutants, by seed ${values.seed}`);

const suite = await Suite.open(sources, budgetMs);
const counts: Record<Fate, number> = { killed: 0, hung: 0, survived: 0, unreached: 0 };
await suite.judge(mutants, (mutant, fate) => {
  counts[fate]++;
  const judged = Object.values(counts).reduce((sum, count) => sum + count);
  if (fate !== "killed") console.log(`${judged}. ${fate}: ${describeMutant(mutant)}`);
});
await suite.close();

const dead = counts.killed + counts.hung;
const share = ((100 * dead) / mutants.length).toFixed(1);
console.log(`${dead} of ${mutants.length} died (${share}%), in ${Math.round(cpuMs() / 1000)} s of CPU:`, counts);
// Vitest has set a failure if a mutant crashed its thread.
process.exitCode = 0;
