import type { Stats } from "node:fs";
import { open } from "node:fs/promises";
import { buffer } from "node:stream/consumers";
import { codeOf, reasonOf } from "./os-error.js";
import { UsageError } from "./usage-error.js";

export interface TextFile {
  /** With every line ending as "\n". */
  readonly text: string;
  readonly stats: Stats;
}

/** Reads a file that a person wrote, however their editor saved it. `what` names it in errors. */
export async function readTextFile(path: string, what: string, ifMissing: string, mebibytes = 1): Promise<TextFile> {
  const limit = mebibytes * 2 ** 20;
  const { bytes, stats } = await readAtMost(path, limit + 1).catch((error) => {
    const denied = codeOf(error) === "EACCES";
    throw new UsageError(
      denied ? "TFOCTL_FILE_DENIED" : "TFOCTL_FILE_UNREADABLE",
      `Cannot read the ${what} ${path}: ${reasonOf(error)}.`,
      denied ? "Run as a user who may read it." : ifMissing,
      { cause: error },
    );
  });
  if (bytes.length > limit) {
    throw new UsageError(
      "TFOCTL_FILE_TOO_LARGE",
      `The ${what} ${path} is over ${mebibytes} MiB.`,
      "Check that it is the right file.",
    );
  }
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  if (text.includes("\0")) {
    throw new UsageError(
      "TFOCTL_FILE_NOT_TEXT",
      `The ${what} ${path} is not UTF-8 or UTF-16 text.`,
      "Save it as UTF-8.",
    );
  }
  return { text: tidy(text), stats };
}

/** The lines that hold more than a `#` comment, trimmed, each with its number. */
export function contentLines(text: string): { text: string; number: number }[] {
  return text
    .split("\n")
    .map((line, index) => ({ text: line.replace(/#.*/s, "").trim(), number: index + 1 }))
    .filter((line) => line.text !== "");
}

/** The bound is on the read, since a device or a pipe reports no size. */
async function readAtMost(path: string, limit: number): Promise<{ bytes: Buffer; stats: Stats }> {
  const file = await open(path);
  try {
    const stats = await file.stat();
    return { stats, bytes: await buffer(file.createReadStream({ end: limit - 1, autoClose: false })) };
  } finally {
    await file.close();
  }
}

/** Our files begin with ASCII, so UTF-16 without a byte-order mark shows by the place of its first zero. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second > 0)) return "utf-16be";
  return "utf-8";
}

/** Evens out what cannot be seen: line endings, and the odd spaces that come with text pasted from a web page. */
function tidy(text: string): string {
  return text
    .replace(/\r*\n|\r/g, "\n")
    .replace(/[\u200b\u2060\ufeff]/g, "")
    .replace(/[^\P{Zs} ]/gu, " ");
}
