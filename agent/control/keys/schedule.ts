import { randomBytes } from "node:crypto";
import { TfoctlError } from "../../base/error.js";
import { deriveKey, epochAt, fingerprint } from "./derive.js";
import { KEY_BYTES } from "./kernel-format.js";

export type KeySource =
  | { readonly kind: "random"; readonly periodMs: number }
  | { readonly kind: "key_file"; readonly file: string; readonly keys: readonly Uint8Array[] }
  | {
      readonly kind: "secret_file";
      readonly file: string;
      readonly periodMs: number;
      readonly secrets: readonly Uint8Array[];
    };

export interface LiveKey {
  readonly bytes: Uint8Array;
  readonly role: "current" | "previous" | "next" | "backup";
  /** For a derived key: the place of its secret in the file, from 1, and its epoch. */
  readonly secret?: number;
  readonly epoch?: number;
}

/** The keys of one moment. It never changes, so a change that fails to apply leaves the old one whole. */
export interface KeyState {
  readonly source: KeySource;
  /** The first issues, and the second is the one that the kernel keeps as its backup. */
  readonly keys: readonly LiveKey[];
  /** Unix milliseconds. The keys and their order hold from `from` until just before `until`. */
  readonly from: number;
  readonly until: number;
}

/** The keys for `now`: `before` itself while it still holds. */
export function keysAt(source: KeySource, now: number, before?: KeyState): KeyState {
  if (before?.source === source && now >= before.from && now < before.until) return before;
  switch (source.kind) {
    case "secret_file":
      return derivedKeys(source, now);
    case "key_file": {
      const keys = source.keys.map((bytes, index): LiveKey => ({ bytes, role: index === 0 ? "current" : "backup" }));
      return { source, keys, from: Number.NEGATIVE_INFINITY, until: Number.POSITIVE_INFINITY };
    }
    case "random": {
      if (before?.source.kind !== "random" || now >= before.from + source.periodMs)
        return randomKeys(source, now, before);
      // A reload keeps the keys, and so does a clock that steps back.
      const from = Math.min(before.from, now);
      return { source, keys: before.keys, from, until: from + source.periodMs };
    }
  }
}

function derivedKeys(source: KeySource & { kind: "secret_file" }, now: number): KeyState {
  const epoch = epochAt(now, source.periodMs);
  // The kernel has room for one neighbour: the previous key until mid-period, and then the next.
  const half = source.periodMs / 2;
  const from = epochAt(now, half) * half;
  const neighbours = from === epoch * source.periodMs ? [-1, 1] : [1, -1];
  const keys = source.secrets.flatMap((secret, index) =>
    [0, ...neighbours].map(
      (step): LiveKey => ({
        bytes: deriveKey(secret, epoch + step),
        role: (["previous", "current", "next"] as const)[step + 1],
        secret: index + 1,
        epoch: epoch + step,
      }),
    ),
  );
  return { source, keys, from, until: from + half };
}

function randomKeys(source: KeySource & { kind: "random" }, now: number, before?: KeyState): KeyState {
  const keys: LiveKey[] = [{ bytes: Uint8Array.from(randomBytes(KEY_BYTES)), role: "current" }];
  if (before?.source.kind === "random") keys.push({ bytes: before.keys[0].bytes, role: "previous" });
  return { source, keys, from: now, until: now + source.periodMs };
}

/** Replaces a random key ahead of time. Keys from a file are the whole fleet's, so one host cannot. */
export function rotateNow(before: KeyState, now: number): KeyState {
  const { source } = before;
  if (source.kind === "random") return randomKeys(source, now, before);
  const [problem, remedy] =
    source.kind === "key_file"
      ? [`The keys are fixed by ${source.file}.`, "Write NEW,OLD into that file, then run `tfoctl reload`."]
      : [
          `The keys follow from ${source.file} and the clock, and rotate by themselves on every host.`,
          "To change the secret, add a new one as the last line and reload every host; move it to the first line and " +
            "reload again; after one period, remove the old one.",
        ];
  throw new TfoctlError("TFOCTL_KEYS_FROM_FILE", problem, remedy);
}

/** What may be shown of the keys. Times are ISO 8601. */
export interface KeyReport {
  readonly source: KeySource["kind"];
  readonly file?: string;
  readonly rotateEverySeconds?: number;
  readonly nextRotation?: string;
  /** The fingerprint of each secret, in the file's order. */
  readonly secrets: readonly string[];
  readonly keys: readonly {
    readonly fingerprint: string;
    readonly role: LiveKey["role"];
    readonly issues: boolean;
    readonly secret?: number;
    readonly epoch?: number;
    readonly verifiesUntil?: string;
  }[];
}

export function reportKeys(state: KeyState): KeyReport {
  const { source } = state;
  const periodsAhead = (periods: number): string | undefined => {
    if (source.kind === "key_file") return undefined;
    const start = source.kind === "random" ? state.from : epochAt(state.from, source.periodMs) * source.periodMs;
    return new Date(start + periods * source.periodMs).toISOString();
  };
  return {
    source: source.kind,
    file: source.kind === "random" ? undefined : source.file,
    rotateEverySeconds: source.kind === "key_file" ? undefined : source.periodMs / 1000,
    nextRotation: periodsAhead(1),
    secrets: source.kind === "secret_file" ? source.secrets.map(fingerprint) : [],
    keys: state.keys.map(({ bytes, role, secret, epoch }, index) => ({
      fingerprint: fingerprint(bytes),
      role,
      issues: index === 0,
      secret,
      epoch,
      verifiesUntil: periodsAhead(["previous", "current", "next"].indexOf(role) + 1),
    })),
  };
}
