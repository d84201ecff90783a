import { opendirSync, readdirSync, readFileSync, readlinkSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { readSysctl } from "./sysctl.js";

/** A listening socket nearly always has a low descriptor, so a first pass looks at no more than these in a process. */
const FIRST_DESCRIPTORS = 128;
const LONGEST_TURN_MS = 2;

/** A process that has a socket open. */
export interface Holder {
  readonly inode: number;
  readonly pid: number;
  readonly fd: number;
  /** The program's, as `ps` shows it. */
  readonly name: string;
}

/** Processes end while we look, and those that we may not inspect hold nothing that we could use. */
function quietly<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

function newestFirst(): number[] {
  const latest = Number(readSysctl("kernel.ns_last_pid") ?? 0);
  const age = (pid: number): number => (latest - pid) >>> 0;
  const pids = readdirSync("/proc").map(Number).filter(Boolean);
  return pids.sort((one, other) => age(one) - age(other));
}

/** Lazily, since a process may have a million. */
function* descriptorsOf(pid: number, limit: number): Iterable<number> {
  const folder = quietly(() => opendirSync(`/proc/${pid}/fd`));
  try {
    for (let count = 0; count < limit; count++) {
      const entry = quietly(() => folder?.readSync());
      if (!entry) return;
      yield Number(entry.name);
    }
  } finally {
    folder?.closeSync();
  }
}

function nameOf(pid: number): string {
  // A process chooses its own name, which ends up on a terminal.
  return quietly(() => readFileSync(`/proc/${pid}/comm`, "utf8").trim().replace(/\p{C}/gu, "?")) ?? "?";
}

/**
 * Searches /proc for the sockets with these inodes, in the `likely` processes first. The caller deletes an inode from
 * `wanted` when it has seen enough of it, and the search ends with the last. Other users' processes take CAP_SYS_PTRACE
 * and CAP_DAC_READ_SEARCH.
 */
export async function* findHolders(wanted: ReadonlySet<number>, likely: Iterable<number> = []): AsyncIterable<Holder> {
  let turnBegan = performance.now();
  for (const limit of [FIRST_DESCRIPTORS, Number.POSITIVE_INFINITY]) {
    if (wanted.size === 0) return;
    for (const pid of new Set([...likely, ...newestFirst()])) {
      for (const fd of descriptorsOf(pid, limit)) {
        const inode = Number(
          /^socket:\[(\d+)\]$/.exec(quietly(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? "")?.[1],
        );
        if (wanted.has(inode)) yield { inode, pid, fd, name: nameOf(pid) };
        if (wanted.size === 0) return;
        if (performance.now() - turnBegan > LONGEST_TURN_MS) turnBegan = await nextTurn().then(() => performance.now());
      }
    }
  }
}
