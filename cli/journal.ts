import { fstatSync } from "node:fs";
import type { LogLevel } from "../agent/base/log.js";

/** As in sd-daemon(3). */
const PRIORITIES: Record<LogLevel, string> = { debug: "<7>", info: "<6>", warn: "<4>", error: "<3>" };

/** JOURNAL_STREAM names the stream's device and inode, because a child whose output goes elsewhere inherits it too. */
export function isJournal(fd: number, journalStream: string | undefined): boolean {
  if (!journalStream) return false;
  const { dev, ino } = fstatSync(fd, { bigint: true });
  return journalStream === `${dev}:${ino}`;
}

/** The journal makes an entry of each line, and takes the priority off its front. */
export function withPriority(level: LogLevel, text: string): string {
  return text.replace(/[^\n]+/g, (line) => PRIORITIES[level] + line);
}
