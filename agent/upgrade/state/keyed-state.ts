import type { ReplayMemory } from "../../tcp/fast-open/replay-memory.js";
import { KeyedHash } from "../../tcp/support/keyed-hash.js";
import type { Secrets } from "../../tcp/support/secrets.js";

// Keys are replaced in place, since the tables that use them were made with the engine.

export type SavedSecrets = Record<string, number | object>;

export function saveSecrets(secrets: Secrets): SavedSecrets {
  const plain = (value: number | KeyedHash) => (value instanceof KeyedHash ? { ...value } : value);
  return Object.fromEntries(Object.entries(secrets).map(([name, value]) => [name, plain(value)]));
}

export function restoreSecrets(secrets: Secrets, saved: SavedSecrets): void {
  for (const [name, value] of Object.entries(secrets)) {
    if (value instanceof KeyedHash) Object.assign(value, saved[name]);
    else Object.assign(secrets, { [name]: saved[name] });
  }
}

/** The header, and the tiers up to the last that has an entry which is live at `seconds`. */
export function saveReplayMemory(memory: ReplayMemory, seconds: number): Int32Array {
  return memory["words"].subarray(0, memory.liveWords(seconds));
}

export function restoreReplayMemory(memory: ReplayMemory, words: Int32Array): void {
  memory["words"].set(words);
  Object.assign(memory["placeHash"], new KeyedHash(words[0], words[1]));
  Object.assign(memory["fingerprintHash"], new KeyedHash(words[2], words[3]));
}
