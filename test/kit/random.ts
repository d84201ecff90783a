/** A seeded source of chance (a Weyl sequence through an integer hash), so that any failure can be run again. */
export class Random {
  private state: number;

  constructor(seed: number) {
    this.state = seed;
    this.state = this.uint32();
  }

  uint32(): number {
    this.state = (this.state + 0x9e3779b9) | 0;
    let mixed = Math.imul(this.state ^ (this.state >>> 16), 0x21f0aaad);
    mixed = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
    return (mixed ^ (mixed >>> 15)) >>> 0;
  }

  /** From 0 up to, but without, 1. */
  fraction(): number {
    return this.uint32() / 2 ** 32;
  }

  /** Both ends are included. */
  int(least: number, most: number): number {
    return least + Math.floor(this.fraction() * (most - least + 1));
  }

  chance(probability: number): boolean {
    return this.fraction() < probability;
  }

  pick<Item>(items: readonly Item[]): Item {
    return items[this.int(0, items.length - 1)];
  }

  bytes(length: number): Buffer {
    const result = Buffer.allocUnsafe(length);
    for (let at = 0; at < length; at++) result[at] = this.uint32();
    return result;
  }
}
