import { type Steps, visitEach } from "../../../base/steps.js";
import type { Range } from "../../../routing/ranges.js";

const FEW_EDGES = 16;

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

  /** Quick only near the end, so many ranges should come in ascending order. */
  put({ first, last }: Range, present: boolean): void {
    const [from, to] = [this.countUpTo(first - 1n), this.countUpTo(last + 1n)];
    const changes = (count: number): boolean => (count % 2 === 1) !== present;
    this.edges.splice(from, to - from, ...(changes(from) ? [first] : []), ...(changes(to) ? [last + 1n] : []));
  }

  add(other: AddressSet): Steps<this> {
    return this.putAll(other, true);
  }

  remove(other: AddressSet): Steps<this> {
    return this.putAll(other, false);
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

  visit(work: (range: Range) => void): Steps<void> {
    return visitEach(this.ranges(), work);
  }

  /** For many ranges, the edges beyond each are held back meanwhile, so that it need not move them. */
  private *putAll(other: AddressSet, present: boolean): Steps<this> {
    const held = other.edges.length > FEW_EDGES ? this.edges.splice(0) : [];
    let next = 0;
    yield* other.visit((range) => {
      while (next < held.length && held[next] <= range.last + 1n) this.edges.push(held[next++]);
      this.put(range, present);
    });
    while (next < held.length) this.edges.push(held[next++]);
    return this;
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
