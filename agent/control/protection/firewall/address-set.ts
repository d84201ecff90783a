import type { Steps } from "../../../base/steps.js";
import type { Range } from "../../../routing/ranges.js";

const RANGES_PER_STEP = 64;

/** Any number of addresses. Work on many ranges comes in steps, since a list of bans can be long. */
export class AddressSet {
  /** Ascending. An address is in the set if an odd number of these are at or below it. */
  private readonly edges: bigint[];

  constructor(range?: Range) {
    this.edges = range && range.first <= range.last ? [range.first, range.last + 1n] : [];
  }

  get isEmpty(): boolean {
    return this.edges.length === 0;
  }

  *ranges(): Generator<Range> {
    for (let at = 0; at < this.edges.length; at += 2) yield { first: this.edges[at], last: this.edges[at + 1] - 1n };
  }

  put({ first, last }: Range, present: boolean): void {
    const [from, to] = [this.countUpTo(first - 1n), this.countUpTo(last + 1n)];
    const changes = (count: number): boolean => (count % 2 === 1) !== present;
    this.edges.splice(from, to - from, ...(changes(from) ? [first] : []), ...(changes(to) ? [last + 1n] : []));
  }

  *add(other: AddressSet): Steps<this> {
    yield* other.visit((range) => this.put(range, true));
    return this;
  }

  *remove(other: AddressSet): Steps<this> {
    yield* other.visit((range) => this.put(range, false));
    return this;
  }

  /** A new set. It takes time by the size of the smaller one. */
  *sharedWith(other: AddressSet): Steps<AddressSet> {
    const [small, large] = this.edges.length < other.edges.length ? [this, other] : [other, this];
    const shared = new AddressSet();
    yield* small.visit(({ first, last }) => {
      const [from, to] = [large.countUpTo(first), large.countUpTo(last)];
      if (from % 2 === 1) shared.edges.push(first);
      for (let at = from; at < to; at++) shared.edges.push(large.edges[at]);
      if (to % 2 === 1) shared.edges.push(last + 1n);
    });
    return shared;
  }

  *visit(work: (range: Range) => void): Steps<void> {
    let count = 0;
    for (const range of this.ranges()) {
      work(range);
      if (++count % RANGES_PER_STEP === 0) yield;
    }
  }

  private countUpTo(address: bigint): number {
    let [low, high] = [0, this.edges.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.edges[middle] <= address) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
