import { ListenerLoad, loadIndex, MAX_LISTENERS } from "../abi/ledger.js";
import { ListenerPrefix, LocalPrefix, MAX_LOCAL_PREFIXES, SparedSource, Sparing } from "../abi/protection.js";
import { finish, type Steps } from "../base/steps.js";
import type { Prefix } from "../wire/address.js";
import type { Front } from "./front.js";
import { type Entry, MirroredMap } from "./mirrored-map.js";

const PRESENT = Buffer.alloc(4);

function entryOf(struct: { size: number; at: { address: number } }, address: Uint8Array, ...words: number[][]): Entry {
  const key = Buffer.alloc(struct.size);
  key.set(address, struct.at.address);
  for (const [at, value] of words) key.writeUInt32LE(value, at);
  return { key, value: PRESENT };
}

function prefixEntry(slot: number, { address, bits }: Prefix): Entry {
  const { at } = ListenerPrefix;
  return entryOf(ListenerPrefix, address, [at.prefixBits, 8 * (at.address - at.listener) + bits], [at.listener, slot]);
}

/** The tables that say where a kernel listener applies, and where it gives no cookie. Each is by slot. */
export class Exemptions {
  private readonly local: MirroredMap;
  private readonly ceded: MirroredMap;
  private readonly barred: MirroredMap;
  private readonly spared: MirroredMap;

  constructor(private readonly front: Front) {
    this.local = new MirroredMap(front.map("local_prefixes"));
    this.ceded = new MirroredMap(front.map("ceded_prefixes"));
    this.barred = new MirroredMap(front.map("barred_prefixes"));
    this.spared = new MirroredMap(front.map("spared_sources"));
  }

  setLocal(prefixes: readonly Prefix[]): void {
    const entry = ({ address, bits }: Prefix) => entryOf(LocalPrefix, address, [LocalPrefix.at.prefixBits, bits]);
    this.local.replace(prefixes.slice(0, MAX_LOCAL_PREFIXES).map(entry));
  }

  cede(prefixes: ReadonlyMap<number, readonly Prefix[]>): void {
    finish(this.replace(this.ceded, "cededPrefixes", prefixes, prefixEntry));
  }

  bar(prefixes: ReadonlyMap<number, readonly Prefix[]>): Steps<void> {
    return this.replace(this.barred, "barredPrefixes", prefixes, prefixEntry);
  }

  spare(sources: ReadonlyMap<number, readonly { source: Uint8Array; blocked?: boolean }[]>): void {
    finish(
      this.replace(this.spared, "sparedSources", sources, (slot, { source, blocked }) => ({
        ...entryOf(SparedSource, source, [SparedSource.at.listener, slot]),
        value: Buffer.of(Sparing.code[blocked ? "blocked" : "on_trial"], 0, 0, 0),
      })),
    );
  }

  private *replace<Item>(
    map: MirroredMap,
    count: keyof typeof ListenerLoad.at,
    items: ReadonlyMap<number, readonly Item[]>,
    entry: (slot: number, item: Item) => Entry,
  ): Steps<void> {
    function* entries(): Generator<Entry> {
      for (const [slot, list] of items) for (const item of list) yield entry(slot, item);
    }
    yield* map.replaceInSteps(entries());
    for (let slot = 0; slot < MAX_LISTENERS; slot++) {
      Atomics.store(this.front.ledger, loadIndex(slot, ListenerLoad.at[count]), items.get(slot)?.length ?? 0);
    }
  }
}
