/** Longer than the gaps in a flood that only just exceeds what the agent can send. */
const LASTS_MS = 10_000;

/** Tells from a listener's `route_not_taken` whether its SYNs go to the kernel because the courier has no room. */
export class Overflow {
  private count: number | undefined;
  private grewAt = -Infinity;

  /** The first count is only a base: an earlier agent may have left it. */
  hear(count: number, now: number): void {
    if (count > (this.count ?? count)) this.grewAt = now;
    this.count = count;
  }

  lasts(now: number): boolean {
    return now - this.grewAt < LASTS_MS;
  }
}
