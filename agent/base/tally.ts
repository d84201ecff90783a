/** Counts by name. */
export type Tally = Record<string, number>;

export function tallyOf(names: readonly string[], countOf: (code: number) => number): Tally {
  return Object.fromEntries(names.map((name, code) => [name, countOf(code)]));
}

export function sumTallies(tallies: readonly Tally[]): Tally {
  const sum: Tally = {};
  for (const tally of tallies) for (const [name, count] of Object.entries(tally)) sum[name] = (sum[name] ?? 0) + count;
  return sum;
}

export function negated(tally: Tally): Tally {
  return Object.fromEntries(Object.entries(tally).map(([name, count]) => [name, -count]));
}
