import type { Readable, Writable } from "node:stream";
import { version } from "../agent/base/version.js";
import { isJournal } from "./journal.js";

export type Output = Writable & { readonly isTTY?: boolean; readonly columns?: number; readonly rows?: number };

/** All that a command takes from its process, so that a test can stand in for it. */
export interface Environment {
  readonly stdin: Readable & { readonly isTTY?: boolean; setRawMode?(raw: boolean): unknown };
  /** For results. */
  readonly stdout: Output;
  /** For everything else. */
  readonly stderr: Output;
  /** Standard error goes straight to systemd's journal. */
  readonly inJournal?: boolean;
  readonly variables: Readonly<Record<string, string | undefined>>;
  readonly version: string;
  /** Returns the function that removes the handler. */
  onSignal(signal: NodeJS.Signals, handler: () => void): () => void;
  /** The process exits with this status once nothing is left to do. A thrown error sets it too. */
  setExitStatus(status: number): void;
  /** Exits after this long at the latest, even with output still unread. */
  exitWithin(ms: number): void;
}

export const EXIT_FAILURE = 1;
export const EXIT_USAGE = 2;

export function processEnvironment(): Environment {
  // A reader that went away (`tfoctl conns | head`) is no reason to crash. A command that streams listens for it.
  for (const output of [process.stdout, process.stderr]) output.on("error", () => {});
  return {
    get stdin() {
      return process.stdin;
    },
    stdout: process.stdout,
    stderr: process.stderr,
    inJournal: isJournal(2, process.env.JOURNAL_STREAM),
    variables: process.env,
    version,
    onSignal(signal, handler) {
      process.on(signal, handler);
      return () => void process.off(signal, handler);
    },
    setExitStatus(status) {
      process.exitCode = status;
    },
    exitWithin(ms) {
      setTimeout(() => process.exit(), ms).unref();
    },
  };
}

/** Aborts on SIGINT or SIGTERM, for a command that runs until it is interrupted. */
export function interruption(environment: Environment): AbortController {
  const controller = new AbortController();
  const removers = (["SIGINT", "SIGTERM"] as const).map((name) => environment.onSignal(name, () => controller.abort()));
  controller.signal.addEventListener("abort", () => {
    for (const remove of removers) remove();
  });
  return controller;
}
