/** SipHash-2-4 (Aumasson and Bernstein). bpf/cookies/siphash.h is its twin. */

/** v0 to v3, each as its low and then its high half. */
const state = new Uint32Array(8);
const [V0, V1, V2, V3] = [0, 2, 4, 6];
/** "somepseudorandomlygeneratedbytes" */
const INITIAL = [0x70736575, 0x736f6d65, 0x6e646f6d, 0x646f7261, 0x6e657261, 0x6c796765, 0x79746573, 0x74656462];

/** `sum += other; other = (other <<< bits) ^ sum`, for fewer than 32 bits. */
function mix(sum: number, other: number, bits: number): void {
  const low = state[other];
  const high = state[other + 1];
  const lowSum = state[sum] + low;
  state[sum] = lowSum;
  state[sum + 1] += high + (lowSum > 0xffffffff ? 1 : 0);
  state[other] = ((low << bits) | (high >>> (32 - bits))) ^ state[sum];
  state[other + 1] = ((high << bits) | (low >>> (32 - bits))) ^ state[sum + 1];
}

function swapHalves(word: number): void {
  const low = state[word];
  state[word] = state[word + 1];
  state[word + 1] = low;
}

function rounds(count: number): void {
  for (let round = 0; round < count; round++) {
    mix(V0, V1, 13);
    swapHalves(V0);
    mix(V2, V3, 16);
    mix(V0, V3, 21);
    mix(V2, V1, 17);
    swapHalves(V2);
  }
}

/** Little-endian, and zero beyond the end. */
function halfAt(bytes: Uint8Array, at: number): number {
  let half = 0;
  for (let index = Math.min(at + 4, bytes.length) - 1; index >= at; index--) half = (half << 8) | bytes[index];
  return half;
}

function absorb(low: number, high: number): void {
  state[V3] ^= low;
  state[V3 + 1] ^= high;
  rounds(2);
  state[V0] ^= low;
  state[V0 + 1] ^= high;
}

function squeeze(digest: Uint8Array, at: number): void {
  rounds(4);
  for (let index = 0; index < 8; index++) {
    const half = index >> 2;
    digest[at + index] = (state[V0 + half] ^ state[V1 + half] ^ state[V2 + half] ^ state[V3 + half]) >>> (8 * index);
  }
}

/** The key has 16 bytes. */
export function siphash(key: Uint8Array, message: Uint8Array, digestBytes: 8 | 16 = 8): Uint8Array {
  const wide = digestBytes === 16;
  for (let half = 0; half < state.length; half++) state[half] = INITIAL[half] ^ halfAt(key, (4 * half) % 16);
  if (wide) state[V1] ^= 0xee;
  const last = message.length & ~7;
  for (let at = 0; at < last; at += 8) absorb(halfAt(message, at), halfAt(message, at + 4));
  absorb(halfAt(message, last), halfAt(message, last + 4) | (message.length << 24));

  const digest = new Uint8Array(digestBytes);
  state[V2] ^= wide ? 0xee : 0xff;
  squeeze(digest, 0);
  if (wide) {
    state[V1] ^= 0xdd;
    squeeze(digest, 8);
  }
  // The rounds can be run backwards from the state to the key.
  state.fill(0);
  return digest;
}
