import type { Endpoints } from "../../wire/endpoints.js";
import { KeyedHash } from "../support/keyed-hash.js";
import type { Secrets } from "../support/secrets.js";

const REMEMBER_SECONDS = 120;
/** Room for two minutes at about 60,000 fast opens a second, in 64 MiB of address space. */
const DEFAULT_ENTRIES = 1 << 23;

// The memory is a header, then buckets of one cache line. An entry is its expiry in seconds and a fingerprint.
const BUCKET_ENTRIES = 8;
const BUCKET_WORDS = 2 * BUCKET_ENTRIES;
const HEADER_WORDS = 16;
/** The header holds two hash keys, then the last expiry in each tier. */
const KEY_WORDS = 4;
const FIRST_TIER_BUCKETS = 512;
const TIER_GROWTH = 8;

export function createReplayMemory(entries: number = DEFAULT_ENTRIES): SharedArrayBuffer {
  return new SharedArrayBuffer(4 * (HEADER_WORDS + BUCKET_WORDS * Math.max(Math.ceil(entries / BUCKET_ENTRIES), 1)));
}

export type Sighting = "new" | "replayed" | "full";

/**
 * The openings whose data was delivered lately, shared by the workers without a lock. Tiers of growing size fill in order,
 * so the pages that are touched follow the rate of fast opens and not the size of the memory.
 */
export class ReplayMemory {
  private readonly words: Int32Array;
  private readonly placeHash: KeyedHash;
  private readonly fingerprintHash: KeyedHash;
  /** The first bucket of each tier, and the end of the last. */
  private readonly tierStarts: number[] = [0];

  constructor(memory: SharedArrayBuffer, secrets: Secrets) {
    const words = new Int32Array(memory);
    // The first engine's keys are everybody's.
    for (let word = 0; word < KEY_WORDS; word++) Atomics.compareExchange(words, word, 0, secrets.word() || 1);
    this.words = words;
    this.placeHash = new KeyedHash(words[0], words[1]);
    this.fingerprintHash = new KeyedHash(words[2], words[3]);
    const buckets = (words.length - HEADER_WORDS) / BUCKET_WORDS;
    for (let end = FIRST_TIER_BUCKETS; 2 * end <= buckets; end *= TIER_GROWTH) this.tierStarts.push(end);
    this.tierStarts.push(buckets);
  }

  knows(endpoints: Endpoints, nonce: number, seconds: number): boolean {
    return this.copies(this.placeOf(endpoints, nonce), this.fingerprintOf(endpoints, nonce), seconds) > 0;
  }

  /** Remembers the opening that the endpoints and `nonce` name, unless it is known or there is no room. */
  witness(endpoints: Endpoints, nonce: number, seconds: number): Sighting {
    return this.enter(endpoints, nonce, seconds, BUCKET_WORDS);
  }

  /** For an opening that goes ahead even without room. Half of the largest tier stays for those that would not. */
  note(endpoints: Endpoints, nonce: number, seconds: number): void {
    this.enter(endpoints, nonce, seconds, BUCKET_WORDS / 2);
  }

  /** How many words, from the start, hold the header and every entry that is live. */
  liveWords(seconds: number): number {
    const lastLive = this.tierStarts.slice(1).findLastIndex((_, tier) => this.words[KEY_WORDS + tier] > seconds);
    return HEADER_WORDS + BUCKET_WORDS * this.tierStarts[lastLive + 1];
  }

  private enter(endpoints: Endpoints, nonce: number, seconds: number, wordsInLastTier: number): Sighting {
    const lastTier = this.tierStarts.length - 2;
    const place = this.placeOf(endpoints, nonce);
    const fingerprint = this.fingerprintOf(endpoints, nonce);
    if (this.copies(place, fingerprint, seconds) > 0) return "replayed";
    for (let tier = 0; tier <= lastTier; tier++) {
      if (!this.claim(tier, place, fingerprint, seconds, tier === lastTier ? wordsInLastTier : BUCKET_WORDS)) continue;
      // Two workers that raced with the same SYN cannot both miss the other's entry.
      return this.copies(place, fingerprint, seconds) > 1 ? "replayed" : "new";
    }
    return "full";
  }

  private placeOf(endpoints: Endpoints, nonce: number): number {
    return this.placeHash.ofEndpoints(endpoints, nonce) >>> 1;
  }

  private fingerprintOf(endpoints: Endpoints, nonce: number): number {
    return this.fingerprintHash.ofEndpoints(endpoints, nonce) || 1;
  }

  private bucketOf(tier: number, place: number): number {
    const start = this.tierStarts[tier];
    return HEADER_WORDS + BUCKET_WORDS * (start + (place % (this.tierStarts[tier + 1] - start)));
  }

  private copies(place: number, fingerprint: number, seconds: number): number {
    const { words } = this;
    let copies = 0;
    for (let tier = 0; tier < this.tierStarts.length - 1; tier++) {
      if (words[KEY_WORDS + tier] <= seconds) continue;
      const bucket = this.bucketOf(tier, place);
      for (let at = bucket; at < bucket + BUCKET_WORDS; at += 2) {
        if (words[at + 1] === fingerprint && words[at] > seconds) copies++;
      }
    }
    return copies;
  }

  private claim(tier: number, place: number, fingerprint: number, seconds: number, room: number): boolean {
    const { words } = this;
    const bucket = this.bucketOf(tier, place);
    const expiry = seconds + REMEMBER_SECONDS + 1;
    for (let at = bucket; at < bucket + room; at += 2) {
      const old = words[at];
      if (old > seconds || Atomics.compareExchange(words, at, old, expiry) !== old) continue;
      if (words[KEY_WORDS + tier] < expiry) Atomics.store(words, KEY_WORDS + tier, expiry);
      Atomics.store(words, at + 1, fingerprint);
      return true;
    }
    return false;
  }
}
