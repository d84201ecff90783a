import type { Endpoints } from "../../wire/endpoints.js";
import { memoryOf } from "../../wire/memory.js";
import { plus } from "../../wire/sequence.js";
import type { Clock } from "./clock.js";
import { KeyedHash } from "./keyed-hash.js";

const SEED_BYTES = 32;

/** Everything that a peer must not guess, each drawn from its own quarter of the engine's seed. */
export class Secrets {
  readonly flowHash: KeyedHash;
  private readonly sequenceHash: KeyedHash;
  private readonly timestampHash: KeyedHash;
  private readonly generator: KeyedHash;
  private drawn = 0;

  constructor(seed: Uint8Array) {
    if (seed.length < SEED_BYTES) throw new RangeError(`The engine needs a seed of ${SEED_BYTES} bytes.`);
    const { view } = memoryOf(seed);
    const keyedAt = (at: number): KeyedHash => new KeyedHash(view.getInt32(at), view.getInt32(at + 4));
    this.flowHash = keyedAt(0);
    this.sequenceHash = keyedAt(8);
    this.timestampHash = keyedAt(16);
    this.generator = keyedAt(24);
  }

  /** RFC 6528 section 3: a secret function of the endpoints, plus a clock that ticks every four microseconds. */
  initialSequence(endpoints: Endpoints, clock: Clock): number {
    const quarters = Math.imul(clock.tick, 250) + (clock.microsSince(Math.imul(clock.tick, 1000)) >> 2);
    return plus(this.sequenceHash.ofEndpoints(endpoints, 0), quarters);
  }

  /** Hides the host's uptime (RFC 7323 section 7.1), yet keeps timestamps rising between the same endpoints. */
  timestampOffset(endpoints: Endpoints): number {
    return this.timestampHash.ofEndpoints(endpoints, 0);
  }

  word(): number {
    this.drawn++;
    return this.generator.ofWords(this.drawn | 0, (this.drawn / 2 ** 32) | 0);
  }

  fill(array: Uint8Array | Int32Array): void {
    for (let index = 0; index < array.length; index++) array[index] = this.word();
  }
}
