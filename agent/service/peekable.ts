import type { Stream as Basic } from "../tcp/stream.js";

export interface Stream extends Basic {
  readonly unacknowledged: number;
  peek(into: Uint8Array, offset: number, length: number): number;
  skip(length: number): void;
  writeKey(view: DataView, offset: number): void;
}
