import type { Connection } from "../connection/connection.js";

/** Something that connections hold, and that can run out. */
export interface Resource {
  /** How much of it a connection holds. */
  amountOf(connection: Connection): number;
  /** How many milliseconds behind a connection is in using what it holds. */
  lagOf(connection: Connection): number;
  /** The lag at which a connection counts as slow. */
  readonly patienceMs: number;
  /** Whoever holds more than this gives way even if none of its connections is slow. */
  readonly excess: number;
  /** A source that holds less than this may take from any source's slow connection, however little that one holds. */
  shareOf(competitors: number): number;
  /** A source's slow connections give way to its own others. */
  readonly yieldsToItself: boolean;
  /** Takes back what the connection holds, and counts that. */
  reclaim(connection: Connection): void;
}
