import type { Link } from "../linux/link.js";
import type { Decision } from "./decision.js";

/** What an attachment takes from the agent that it replaces. Its programs and all its other maps are its own. */
export interface AttachmentInheritance {
  readonly chosen: readonly Link[];
  /** By device. The old agent puts the new program on each, so the mode cannot change. */
  readonly decisions: ReadonlyMap<number, Decision>;
  readonly synCookieKey: Uint8Array;
  readonly hashKey: Uint8Array;
  /** Descriptors by the map's name. */
  readonly maps: ReadonlyMap<string, number>;
}
