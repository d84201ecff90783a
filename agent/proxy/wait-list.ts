import { AgeList } from "../base/age-list.js";
import { now } from "../base/clock.js";

/** Something that waits for what no event announces. It is in one list at most. */
export abstract class Waiter {
  older: Waiter | undefined = undefined;
  newer: Waiter | undefined = undefined;
  list: WaitList | undefined = undefined;

  /** Called at the list's interval. */
  abstract tick(time: number): void;

  /** Resets both sides of its connection. */
  abstract abort(): void;

  /** Moves to the end of another list, or out of all. */
  protected waitIn(list: WaitList | undefined): void {
    if (this.list === list) return;
    this.list?.remove(this);
    this.list = list;
    list?.add(this);
  }
}

/**
 * A list whose timer runs only while it has members. It is not a Set, whose discarded tables would carry every closed
 * connection through to V8's old generation.
 */
export class WaitList extends AgeList<Waiter> {
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly intervalMs: number,
    /** In a "line", nobody gets a tick before those in front have left. */
    private readonly kind: "crowd" | "line",
  ) {
    super();
  }

  override add(waiter: Waiter): void {
    super.add(waiter);
    this.timer ??= setTimeout(() => this.ring(), this.intervalMs).unref();
  }

  private tick(): void {
    const time = now();
    if (this.kind === "line") {
      for (let first = this.oldest; first !== undefined; first = first === this.oldest ? undefined : this.oldest)
        first.tick(time);
      return;
    }
    // A tick may take any member out, so the links cannot be followed meanwhile.
    const members: Waiter[] = [];
    for (let member = this.oldest; member !== undefined; member = member.newer) members.push(member);
    for (const member of members) if (member.list === this) member.tick(time);
  }

  private ring(): void {
    this.timer = undefined;
    this.tick();
    if (this.size > 0) this.timer ??= setTimeout(() => this.ring(), this.intervalMs).unref();
  }
}
