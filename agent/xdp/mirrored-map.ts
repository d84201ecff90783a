import type { BpfMap } from "../linux/libbpf-map.js";

export interface Entry {
  readonly key: Buffer;
  readonly value: Buffer;
}

/** A hash map that only the agent writes, entry by entry. One that stays as it is never goes missing on the way. */
export class MirroredMap {
  private readonly written = new Map<string, Entry>();

  constructor(private readonly map: BpfMap) {}

  replace(entries: readonly Entry[]): void {
    const wanted = new Map(entries.map((entry) => [entry.key.toString("hex"), entry]));
    for (const [id, { key }] of this.written) {
      if (wanted.has(id)) continue;
      this.map.delete(key);
      this.written.delete(id);
    }
    for (const [id, entry] of wanted) {
      if (this.written.get(id)?.value.equals(entry.value)) continue;
      this.map.set(entry.key, entry.value);
      this.written.set(id, entry);
    }
  }
}
