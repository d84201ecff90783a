import type { Endpoints } from "../../wire/endpoints.js";

const rotate = (word: number, bits: number): number => (word << bits) | (word >>> (32 - bits));

/** The message of the hash in progress, followed by its length word. */
const message = new Int32Array(12);

/** HalfSipHash-1-3: a keyed hash in the 32-bit arithmetic that JavaScript does quickly. */
export class KeyedHash {
  constructor(
    private readonly key0: number,
    private readonly key1: number,
  ) {}

  ofEndpoints(endpoints: Endpoints, extra: number): number {
    message[0] = extra;
    message[1] = endpoints.ports;
    message[2] = endpoints.remote3;
    message[3] = endpoints.local3;
    if (endpoints.ipv4) return this.digest(4);
    message[4] = endpoints.remote0;
    message[5] = endpoints.remote1;
    message[6] = endpoints.remote2;
    message[7] = endpoints.local0;
    message[8] = endpoints.local1;
    message[9] = endpoints.local2;
    return this.digest(10);
  }

  ofWords(first: number, second: number): number {
    message[0] = first;
    message[1] = second;
    return this.digest(2);
  }

  private digest(words: number): number {
    let v0 = this.key0;
    let v1 = this.key1;
    let v2 = v0 ^ 0x6c796765;
    let v3 = v1 ^ 0x74656462;
    message[words] = words << 26;
    for (let round = 0; round < words + 4; round++) {
      const word = round <= words ? message[round] : 0;
      if (round === words + 1) v2 ^= 0xff;
      v3 ^= word;
      v0 = (v0 + v1) | 0;
      v1 = rotate(v1, 5) ^ v0;
      v2 = (v2 + v3) | 0;
      v3 = rotate(v3, 8) ^ v2;
      v0 = (rotate(v0, 16) + v3) | 0;
      v3 = rotate(v3, 7) ^ v0;
      v2 = (v2 + v1) | 0;
      v1 = rotate(v1, 13) ^ v2;
      v2 = rotate(v2, 16);
      v0 ^= word;
    }
    return v1 ^ v3;
  }
}
