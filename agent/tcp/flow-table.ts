import { FlowKey } from "../abi/verdict.js";
import { Endpoints } from "../wire/endpoints.js";
import type { Shrinkable } from "./buffers/spares.js";
import type { Flow } from "./host.js";
import type { KeyedHash } from "./support/keyed-hash.js";

/** A flow's identity. It passes from a connection to its TIME-WAIT record and on to the next connection. */
export class FlowId extends Endpoints implements Flow {
  hash = 0;

  writeKey(view: DataView, offset: number): void {
    this.writeAddresses(view, offset + FlowKey.at.remoteAddress, offset + FlowKey.at.localAddress);
    view.setUint16(offset + FlowKey.at.remotePort, this.remotePort);
    view.setUint16(offset + FlowKey.at.localPort, this.localPort);
  }
}

const EMPTY = 0;
const FIRST_CAPACITY = 64;
/** A table of this size is not worth shrinking. */
const KEPT_CAPACITY = 4096;

/**
 * Open addressing, at most half full. A probe reads only the array of hashes until one matches, so a look-up touches
 * about two cache lines however many flows there are. The hash is keyed, so a peer cannot aim for collisions.
 */
export class FlowTable<Entry extends { readonly endpoints: FlowId }> implements Shrinkable {
  size = 0;
  private hashes = new Int32Array(FIRST_CAPACITY);
  private entries: (Entry | undefined)[] = new Array(FIRST_CAPACITY).fill(undefined);

  constructor(private readonly keyed: KeyedHash) {}

  get slots(): number {
    return this.hashes.length;
  }

  get oversized(): boolean {
    return this.slots > KEPT_CAPACITY && 16 * this.size < this.slots;
  }

  shrink(): boolean {
    const { oversized } = this;
    while (this.oversized) this.resize(this.slots >> 1);
    return oversized;
  }

  identify(endpoints: Endpoints): FlowId {
    const id = new FlowId();
    id.copyFrom(endpoints);
    id.hash = this.hashOf(endpoints);
    return id;
  }

  find(endpoints: Endpoints): Entry | undefined {
    const { hashes } = this;
    const hash = this.hashOf(endpoints);
    const mask = hashes.length - 1;
    for (let slot = hash & mask; hashes[slot] !== EMPTY; slot = (slot + 1) & mask) {
      if (hashes[slot] === hash && this.entries[slot]?.endpoints.equals(endpoints)) return this.entries[slot];
    }
    return undefined;
  }

  /** Adds an entry, or replaces the one with the same FlowId. True if the flow is new. */
  put(entry: Entry): boolean {
    if (2 * this.size >= this.hashes.length) this.resize(2 * this.slots);
    const slot = this.slotOf(entry.endpoints);
    const added = this.hashes[slot] === EMPTY;
    this.hashes[slot] = entry.endpoints.hash;
    this.entries[slot] = entry;
    if (added) this.size++;
    return added;
  }

  /** False if the entry was not there, or has been replaced. */
  remove(entry: Entry): boolean {
    const { hashes, entries } = this;
    const mask = hashes.length - 1;
    let gap = this.slotOf(entry.endpoints);
    if (entries[gap] !== entry) return false;
    // Entries that had probed past the gap move back into it, so there are no tombstones.
    for (let slot = (gap + 1) & mask; hashes[slot] !== EMPTY; slot = (slot + 1) & mask) {
      if (((slot - hashes[slot]) & mask) < ((slot - gap) & mask)) continue;
      hashes[gap] = hashes[slot];
      entries[gap] = entries[slot];
      gap = slot;
    }
    hashes[gap] = EMPTY;
    entries[gap] = undefined;
    this.size--;
    return true;
  }

  /** Several times as quick as the iterator. */
  forEach(visit: (entry: Entry) => void): void {
    for (const entry of this.entries) if (entry !== undefined) visit(entry);
  }

  *[Symbol.iterator](): Generator<Entry> {
    for (const entry of this.entries) if (entry !== undefined) yield entry;
  }

  private hashOf(endpoints: Endpoints): number {
    return this.keyed.ofEndpoints(endpoints, 0) || 1;
  }

  /** The flow's slot, or the empty one where it belongs. */
  private slotOf(id: FlowId): number {
    const { hashes } = this;
    const mask = hashes.length - 1;
    let slot = id.hash & mask;
    while (hashes[slot] !== EMPTY && (hashes[slot] !== id.hash || this.entries[slot]?.endpoints !== id)) {
      slot = (slot + 1) & mask;
    }
    return slot;
  }

  private resize(slots: number): void {
    const { hashes, entries } = this;
    const mask = slots - 1;
    this.hashes = new Int32Array(slots);
    this.entries = new Array(slots).fill(undefined);
    for (let old = 0; old < hashes.length; old++) {
      if (hashes[old] === EMPTY) continue;
      let slot = hashes[old] & mask;
      while (this.hashes[slot] !== EMPTY) slot = (slot + 1) & mask;
      this.hashes[slot] = hashes[old];
      this.entries[slot] = entries[old];
    }
  }
}
