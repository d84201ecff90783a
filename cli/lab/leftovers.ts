import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { signalIfAlive } from "./process.js";

export const NAMESPACE_FOLDER = "/var/run/netns";

/** Namespaces and folders are named for their owner: its process id and, since ids are reused, its start time. */
const OWNED_NAME = /^tfolab-(\d+)-(\d+)-\d+-/;

function startTimeOf(pid: number): string | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, "utf8");
    const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
    return fields[0] === "Z" ? undefined : fields[19];
  } catch {
    return undefined;
  }
}

let namesTaken = 0;

export function uniquePrefix(): string {
  return `tfolab-${process.pid}-${startTimeOf(process.pid)}-${namesTaken++}-`;
}

function namesIn(folder: string): string[] {
  return existsSync(folder) ? readdirSync(folder) : [];
}

function isOrphan(name: string): boolean {
  const owner = OWNED_NAME.exec(name);
  return owner !== null && startTimeOf(Number(owner[1])) !== owner[2];
}

/** Ends what still runs there, since a process would keep the namespace and its links alive. */
export function removeNamespace(name: string): void {
  const pids = spawnSync("ip", ["netns", "pids", name], { encoding: "utf8" }).stdout?.match(/\d+/g) ?? [];
  for (const pid of pids.map(Number)) if (pid !== process.pid) signalIfAlive(pid, "SIGKILL");
  spawnSync("ip", ["netns", "delete", name]);
}

/** Removes what labs left behind when their owners were killed. */
export function removeLeftovers(): void {
  for (const name of namesIn(NAMESPACE_FOLDER).filter(isOrphan)) removeNamespace(name);
  for (const name of namesIn(tmpdir()).filter(isOrphan)) rmSync(join(tmpdir(), name), { recursive: true, force: true });
}

/** For the programs that put frames on a link: they run nowhere but in a lab. */
export function assertInsideLab(): void {
  const here = statSync("/proc/self/ns/net").ino;
  const isHere = (name: string): boolean =>
    OWNED_NAME.test(name) && statSync(join(NAMESPACE_FOLDER, name), { throwIfNoEntry: false })?.ino === here;
  if (!namesIn(NAMESPACE_FOLDER).some(isHere)) throw new Error("This program runs only in a host of the lab.");
}
