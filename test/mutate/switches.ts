/** What the instrumented code reads and writes, as the global `mutation`. */
export class Switches {
  /** Each switch that is passed takes a step. A count of steps, unlike a time, is the same on a busy machine. */
  stepsLeft = 0;
  /** While no mutant is on: the mutants that were reached, and the steps that were taken. */
  reached = new Set<number>();
  steps = 0;

  constructor(public active: number) {}

  outOfSteps(...mutants: number[]): void {
    if (this.active !== NO_MUTANT) throw new Error("The mutant loops.");
    this.stepsLeft = 0;
    this.steps++;
    for (const mutant of mutants) this.reached.add(mutant);
  }
}

export const NO_MUTANT = -1;

const step = (mutants: string): string => `--$m.stepsLeft < 0 && $m.outOfSteps(${mutants.replaceAll('"', "")})`;

/** StrykerJS's own switches are calls that look strings up, which makes the engine several times slower. */
export function withQuickSwitches(instrumented: string): string {
  const code = instrumented
    .replace(/stryMutAct_9fa48\("(\d+)"\)/g, (_, id) => `($m.active === ${id} && (${step("")}, true))`)
    .replace(/stryCov_9fa48\(("[^)]*)\)/g, (_, ids) => `void (${step(ids)})`);
  return `const $m = globalThis.mutation;\n${code}`;
}
