export interface Aged<Item> {
  older: Item | undefined;
  newer: Item | undefined;
}

/** Keeps items in the order of their arrival, through links of their own, so that any can leave at no cost. */
export class AgeList<Item extends Aged<Item>> {
  size = 0;
  oldest: Item | undefined = undefined;
  private newest: Item | undefined = undefined;

  add(item: Item): void {
    item.older = this.newest;
    if (this.newest === undefined) this.oldest = item;
    else this.newest.newer = item;
    this.newest = item;
    this.size++;
  }

  /** Does nothing for an item that is in no list. */
  remove(item: Item): void {
    const { older, newer } = item;
    if (older === undefined && this.oldest !== item) return;
    if (older === undefined) this.oldest = newer;
    else older.newer = newer;
    if (newer === undefined) this.newest = older;
    else newer.older = older;
    item.older = item.newer = undefined;
    this.size--;
  }
}
