import type { Readable } from "node:stream";
import type { LegacyName } from "../../linux/xtables.js";

// The agent and the adopter exchange lines of JSON over one Unix connection. Each line is its sender's whole state, so
// a new agent that inherits the descriptor simply goes on, also with an adopter of an older version: only add to these.

/** A kernel listener. */
export interface Target {
  readonly listen: string;
  /** The Fast Open queue to give its servers' sockets. 0 forbids touching them. */
  readonly queue: number;
}

export interface Wish {
  readonly id: string;
  readonly targets: readonly Target[];
}

/** Why Fast Open is off, as two sentences. */
export interface Obstacle {
  readonly reason: string;
  readonly remedy: string;
}

/** Neither adopted nor with an obstacle, a socket has the queue that its server gave it. */
export interface SocketOutcome {
  readonly inode: number;
  readonly port: number;
  readonly server?: string;
  readonly adopted: boolean;
  readonly obstacle?: Obstacle;
}

/** Sent for each wish, and whenever it changes. */
export interface Report {
  /** Of the wish that has been carried out. */
  readonly id: string;
  readonly sockets: readonly SocketOutcome[];
  /** By `listen`, the targets that the adopter will not serve. */
  readonly refused: Readonly<Record<string, Obstacle>>;
  /** The tables of legacy iptables. The list may be closed to an agent that can read their rules. */
  readonly legacyTables?: readonly LegacyName[];
}

/** Calls back with each line, or undefined for one that is no JSON. A line that grows past `maxLength` ends the stream. */
export function readMessages(stream: Readable, maxLength: number, onMessage: (message: unknown) => void): void {
  let unfinished = "";
  stream.setEncoding("utf8").on("data", (chunk: string) => {
    const lines = (unfinished + chunk).split("\n");
    unfinished = lines.pop() ?? "";
    for (const line of lines) onMessage(parsed(line));
    if (unfinished.length > maxLength) stream.destroy();
  });
}

function parsed(line: string): unknown {
  try {
    return JSON.parse(line);
  } catch {
    return undefined;
  }
}
