import type { History, Inheritance } from "../control/succession.js";
import type { Statistics } from "../workers/contract.js";
import type { Marks } from "./marks.js";

/**
 * The version of every message, and of the state in them. A release that changes either raises it, and converts what
 * the earlier ones send.
 */
export const FORMAT = 2;

/** Names the descriptor on which a new agent finds the old one. */
export const CHANNEL_VARIABLE = "TFOCTL_UPGRADE_FD";

/** In their order. Each worker talks to its successor between `frozen` and `commit`, on a channel of their own. */
export type Messages = {
  hello: { body: { version: string } };
  /** With the carried maps by name, and the workers' channels by number. */
  offer: { body: { format: number; underSystemd: boolean; inheritance: Inheritance }; key: string | number };
  /** With the new program for each device. */
  ready: { body: null; key: number };
  freeze: { body: Marks };
  frozen: { body: null };
  /** The programs are swapped. With each device's attachment. */
  commit: { body: Marks; key: number | "lifeline" };
  estate: { body: { statistics: Statistics; history: History }; key: "control" | "metrics" | "adopter" };
  /** When the last engine went on, on the clock that both share. */
  serving: { body: { resumedAt: number } };
};
