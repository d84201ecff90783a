import type { Mutant } from "./sample.js";

export interface KnownTest {
  readonly failure?: string;
  readonly cpuMs: number;
  readonly steps: number;
  readonly reached: Set<number>;
}

export type Site = Pick<Mutant, "id" | "fileName" | "location">;

/** A kill says more about a test than any number of lines that it merely passes. */
const KILL_WEIGHT = 20;

/** Guesses which tests will kill a mutant, from those that reach or killed its neighbours. */
export class Order {
  private readonly reachers = new Map<Site, number[]>();
  private readonly killers = new Map<Site, number>();

  constructor(
    private readonly tests: KnownTest[],
    sites: Site[],
  ) {
    const all = [...tests.keys()];
    for (const site of sites) {
      const reachers = all.filter((test) => tests[test].reached.has(Number(site.id)));
      this.reachers.set(site, reachers);
    }
  }

  noteKill(site: Site, test: number): void {
    this.killers.set(site, test);
  }

  /** The tests that reach it, or all, by their promise for each millisecond. */
  for(site: Site, all: boolean): number[] {
    const promise = this.tests.map(() => 1e-4);
    for (const [other, reachers] of this.reachers) {
      if (other.fileName !== site.fileName) continue;
      const nearness = 1 / (1 + Math.abs(other.location.start.line - site.location.start.line));
      for (const test of reachers) promise[test] += nearness / reachers.length;
      const killer = this.killers.get(other);
      if (killer !== undefined) promise[killer] += KILL_WEIGHT * nearness;
    }
    const worth = (test: number): number => promise[test] / (this.tests[test].cpuMs + 1);
    const candidates = all ? this.tests.keys() : (this.reachers.get(site) ?? []);
    return [...candidates].sort((one, other) => worth(other) - worth(one));
  }
}
