import { finish, type Steps, visitEach } from "../base/steps.js";
import type { BpfMap } from "../linux/libbpf-map.js";

export interface Entry {
  readonly key: Buffer;
  readonly value: Buffer;
}

/** A hash map that only the agent writes, entry by entry. One that stays as it is never goes missing on the way. */
export class MirroredMap {
  /** The values, by their keys in hex. */
  private readonly written = new Map<string, Buffer>();

  constructor(private readonly map: BpfMap) {}

  replace(entries: Iterable<Entry>): void {
    finish(this.replaceInSteps(entries));
  }

  *replaceInSteps(entries: Iterable<Entry>): Steps<void> {
    const wanted = new Map<string, Entry>();
    yield* visitEach(entries, (entry) => wanted.set(entry.key.toString("hex"), entry));
    yield* visitEach(this.written.keys(), (id) => {
      if (wanted.has(id)) return;
      this.map.delete(Buffer.from(id, "hex"));
      this.written.delete(id);
    });
    yield* visitEach(wanted, ([id, { key, value }]) => {
      if (this.written.get(id)?.equals(value)) return;
      this.map.set(key, value);
      this.written.set(id, value);
    });
  }
}
