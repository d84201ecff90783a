import { messageOf, TfoctlError } from "../../base/error.js";

export interface Finding {
  readonly check: string;
  /** "fail": the agent would not start, or a listener would not work. "note": true of every host, and worth knowing. */
  readonly level: "ok" | "note" | "warn" | "fail";
  readonly summary: string;
  readonly remedy?: string;
  /** The text of a configuration file that it suggests. */
  readonly file?: string;
}

export const ok = (check: string, summary: string): Finding => ({ check, level: "ok", summary });

const withRemedy =
  (level: Finding["level"]) =>
  (check: string, summary: string, remedy: string): Finding => ({ check, level, summary, remedy });

export const note = withRemedy("note");
export const warn = withRemedy("warn");
export const fail = withRemedy("fail");

export const socketsUnlisted = (check: string, error: unknown): Finding =>
  warn(check, `The kernel does not list its listening sockets: ${messageOf(error)}.`, "Run: modprobe tcp_diag");

/** Runs one of start-up's own checks, so that the two cannot disagree. `test` says what it found, or throws. */
export async function attempt(check: string, test: () => string | Promise<string>): Promise<Finding> {
  try {
    return ok(check, await test());
  } catch (error) {
    if (error instanceof TfoctlError) return fail(check, error.problem, error.remedy);
    throw error;
  }
}
