import type { Options } from "../../wire/options.js";
import { after, before, earlier, later } from "../../wire/sequence.js";

export const MAX_RANGES = 256;

/** Which bytes beyond RCV.NXT have arrived, and what the next SACK option must say. The bytes are in the Receiver. */
export class Reassembly {
  /** Where a FIN that overtook data lies. */
  fin: number | undefined = undefined;
  /** The start and end of each range. No two touch; the one that changed last is last. */
  private readonly edges: number[] = [];
  private duplicateStart = 0;
  private duplicateEnd = 0;

  get holdsData(): boolean {
    return this.edges.length > 0;
  }

  get empty(): boolean {
    return !this.holdsData && this.fin === undefined && this.duplicateStart === this.duplicateEnd;
  }

  hasRoomFor(start: number, end: number): boolean {
    const { edges } = this;
    if (edges.length < 2 * MAX_RANGES) return true;
    for (let at = 0; at < edges.length; at += 2)
      if (!after(start, edges[at + 1]) && !before(end, edges[at])) return true;
    return false;
  }

  /** Records a range, merged with those that it touches. */
  add(start: number, end: number): void {
    const { edges } = this;
    let mergedStart = start;
    let mergedEnd = end;
    let kept = 0;
    for (let at = 0; at < edges.length; at += 2) {
      const from = edges[at];
      const to = edges[at + 1];
      if (after(start, to) || before(end, from)) {
        edges[kept++] = from;
        edges[kept++] = to;
        continue;
      }
      if (before(start, to) && after(end, from)) this.noteDuplicate(later(start, from), earlier(end, to));
      mergedStart = earlier(mergedStart, from);
      mergedEnd = later(mergedEnd, to);
    }
    edges[kept++] = mergedStart;
    edges[kept++] = mergedEnd;
    if (kept < edges.length) edges.length = kept;
  }

  /** Takes a range that starts at RCV.NXT, and returns the new RCV.NXT. */
  fill(start: number, end: number): number {
    this.add(start, end);
    const next = this.edges.pop() as number;
    this.edges.pop();
    return next;
  }

  /** RFC 2883 section 4: an ACK reports one run of duplicates, the first. */
  noteDuplicate(start: number, end: number): void {
    if (this.duplicateStart === this.duplicateEnd) this.duplicateStart = this.duplicateEnd = start;
    if (start === this.duplicateEnd) this.duplicateEnd = end;
  }

  /** RFC 2018 section 4: the most recent range first, after any D-SACK block. */
  report(options: Options, blocks: number): void {
    const { edges } = this;
    if (this.duplicateStart !== this.duplicateEnd) options.addSackBlock(this.duplicateStart, this.duplicateEnd);
    for (let at = edges.length - 2; at >= 0 && options.sackCount < blocks; at -= 2) {
      options.addSackBlock(edges[at], edges[at + 1]);
    }
  }

  /** A duplicate is reported once. */
  forgetDuplicate(): void {
    this.duplicateStart = this.duplicateEnd;
  }
}
