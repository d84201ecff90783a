/** Long work that yields wherever its thread may turn to something else. */
export type Steps<Result> = Generator<void, Result>;

/** Runs it without a pause. */
export function finish<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}
