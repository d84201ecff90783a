import { finish, type Steps } from "../base/steps.js";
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
    for (const entry of entries) {
      wanted.set(entry.key.toString("hex"), entry);
      yield;
    }
    for (const id of this.written.keys()) {
      yield;
      if (wanted.has(id)) continue;
      this.map.delete(Buffer.from(id, "hex"));
      this.written.delete(id);
    }
    for (const [id, { key, value }] of wanted) {
      yield;
      if (this.written.get(id)?.equals(value)) continue;
      this.map.set(key, value);
      this.written.set(id, value);
    }
  }
}
