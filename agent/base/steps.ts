/** Long work that yields wherever its thread may turn to something else. */
export type Steps<Result> = Generator<void, Result>;

/** A step costs its runner a system call, which is more than most items take. */
const ITEMS_PER_STEP = 64;

export function* visitEach<Item>(items: Iterable<Item>, work: (item: Item) => void): Steps<void> {
  let count = 0;
  for (const item of items) {
    work(item);
    if (++count % ITEMS_PER_STEP === 0) yield;
  }
}

/** `sort` finds the two runs, and only merges them. */
export function* sortInSteps<Item>(items: readonly Item[], compare: (one: Item, other: Item) => number): Steps<Item[]> {
  if (items.length <= ITEMS_PER_STEP) return items.toSorted(compare);
  const half = items.length >> 1;
  const lower = yield* sortInSteps(items.slice(0, half), compare);
  const upper = yield* sortInSteps(items.slice(half), compare);
  yield;
  return lower.concat(upper).sort(compare);
}

/** Runs it without a pause. */
export function finish<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}
