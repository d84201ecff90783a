import { randomUUID } from "node:crypto";
import { existsSync } from "node:fs";
import { rename, rm, stat, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import { makeFolder } from "../base/folder.js";
import { readTextFile } from "../control/text-file.js";
import { FastOpenCache } from "../tcp/fast-open/cookie-cache.js";

const VERSION = 1;
/** Keeps the file far below the size at which it would be refused. */
const CAPACITY = 256;

export interface LoadedCookies {
  readonly cookies: FastOpenCache;
  /** There was a file, and nothing in it was used. */
  readonly damaged: boolean;
}

export async function loadCookies(file: string): Promise<LoadedCookies> {
  const cookies = new FastOpenCache(Date.now, CAPACITY);
  if (!existsSync(file)) return { cookies, damaged: false };
  try {
    // Opening a FIFO would wait for ever.
    if (!(await stat(file)).isFile()) return { cookies, damaged: true };
    const { version, paths } = JSON.parse((await readTextFile(file, "cookie cache", "Remove it.")).text);
    return { cookies, damaged: version !== VERSION || !cookies.import(paths) };
  } catch {
    return { cookies, damaged: true };
  }
}

/** Replaces the file in one step, so that a run beside this one reads the old cookies or the new. */
export async function saveCookies(file: string, cookies: FastOpenCache): Promise<void> {
  makeFolder(dirname(file), 0o700);
  const draft = `${file}.${randomUUID()}`;
  try {
    await writeFile(draft, JSON.stringify({ version: VERSION, paths: cookies.export() }), { mode: 0o600, flag: "wx" });
    await rename(draft, file);
  } finally {
    await rm(draft, { force: true });
  }
}
