/** A failure that a user can act on. The command prints the cause and the remedy, and no stack trace. */
export class TfoctlError extends Error {
  override readonly name: string = "TfoctlError";

  constructor(
    /** Stable across releases, so that programs may test it. */
    readonly code: `TFOCTL_${string}`,
    /** What went wrong, as a sentence. */
    readonly problem: string,
    /** What to do about it, as a sentence. */
    readonly remedy: string,
    options?: ErrorOptions,
  ) {
    super(`${problem} ${remedy}`, options);
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
