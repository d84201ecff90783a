import { constants } from "node:os";
import type { CloseReason } from "../tcp/stream/stream.js";

const CODES = {
  closed: "EPIPE",
  reset: "ECONNRESET",
  refused: "ECONNREFUSED",
  unreachable: "EHOSTUNREACH",
  timed_out: "ETIMEDOUT",
  aborted: "ECONNABORTED",
} as const satisfies Record<CloseReason, string>;

/** The error that node:net gives for the same event. */
export function socketError(reason: CloseReason, syscall: "connect" | "read" | "write", peer?: string): Error {
  const code = CODES[reason];
  const message = peer === undefined ? `${syscall} ${code}` : `${syscall} ${code} ${peer}`;
  return Object.assign(new Error(message), { code, errno: -constants.errno[code], syscall });
}

/** Makes a listener's exception an uncaught one, as in node:net, without unwinding the engine that called it. */
export function rethrowLater(error: unknown): void {
  process.nextTick(() => {
    throw error;
  });
}
