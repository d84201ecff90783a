import { PREFIX_WORDS } from "../../wire/options.js";
import { after } from "../../wire/sequence.js";

/** A 64- or 128-bit timestamp (RFC 6013 section 3.4): the ordinary 32 bits, under a prefix that takes their carry. */
export class WideTimestamp {
  readonly prefix: Int32Array = new Int32Array(PREFIX_WORDS);
  /** The prefix was set from the other side's choice, or was ours to choose. */
  known = false;
  private lowest = 0;

  set(prefix: Int32Array, lowest: number): void {
    this.prefix.set(prefix);
    this.lowest = lowest;
    this.known = true;
  }

  advanceTo(lowest: number): void {
    if (after(lowest, this.lowest) && lowest >>> 0 < this.lowest >>> 0) {
      for (let word = PREFIX_WORDS - 1; word >= 0; word--) {
        this.prefix[word]++;
        if (this.prefix[word] !== 0) break;
      }
    }
    this.lowest = lowest;
  }

  /** PAWS over the prefix's share of a timestamp of `words` words. */
  isAheadOf(prefix: Int32Array, words: number): boolean {
    for (let word = PREFIX_WORDS - (words - 1); this.known && word < PREFIX_WORDS; word++) {
      if (prefix[word] === this.prefix[word]) continue;
      const highest = word === PREFIX_WORDS - (words - 1);
      return highest ? after(this.prefix[word], prefix[word]) : this.prefix[word] >>> 0 > prefix[word] >>> 0;
    }
    return false;
  }
}
