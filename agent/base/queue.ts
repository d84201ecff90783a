/** First in, first out, on a ring that doubles when it is full. */
export class Queue<Item> {
  length = 0;
  private ring: (Item | undefined)[] = new Array(64).fill(undefined);
  private head = 0;

  push(item: Item): void {
    if (this.length === this.ring.length) {
      const { ring, head } = this;
      this.ring = ring.slice(head).concat(ring.slice(0, head), new Array(ring.length).fill(undefined));
      this.head = 0;
    }
    this.ring[(this.head + this.length++) & (this.ring.length - 1)] = item;
  }

  peek(): Item | undefined {
    return this.ring[this.head];
  }

  shift(): Item | undefined {
    if (this.length === 0) return undefined;
    const item = this.ring[this.head];
    this.ring[this.head] = undefined;
    this.head = (this.head + 1) & (this.ring.length - 1);
    this.length--;
    return item;
  }

  toArray(): Item[] {
    return Array.from({ length: this.length }, (_, at) => this.ring[(this.head + at) & (this.ring.length - 1)] as Item);
  }

  retain(wanted: (item: Item) => boolean): void {
    for (let left = this.length; left > 0; left--) {
      const item = this.shift() as Item;
      if (wanted(item)) this.push(item);
    }
  }
}
