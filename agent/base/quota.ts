/** Allows so many events in each second. */
export class Quota {
  refused = 0;
  private second = 0;
  private used = 0;

  constructor(private readonly perSecond: number) {}

  take(): boolean {
    const second = Math.floor(performance.now() / 1000);
    this.used = second === this.second ? this.used + 1 : 1;
    this.second = second;
    if (this.used > this.perSecond) this.refused++;
    return this.used <= this.perSecond;
  }
}
