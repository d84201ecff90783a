import { readFileSync } from "node:fs";
import { close, getSocketOption, hasErrorCode } from "./libc.js";
import { AF_INET, AF_INET6, openSocket, SOCK_DGRAM } from "./socket.js";

// Fetches the tables of legacy iptables. To ask for one creates it, with its hooks, so only listed ones are asked for.

const GET = { info: 64, entries: 65 } as const;
const NAME_BYTES = 32;
const COUNTER_BYTES = 16;
const TRIES = 3;
/** struct ipt_getinfo, and where the entries begin in struct ipt_get_entries. */
export const OUTLINE = { hooks: 32, starts: 36, policies: 56, size: 80, bytes: 84 } as const;
const ENTRIES_AT = 40;

/** With the places in struct ipt_entry and struct ip6t_entry. */
export const LEGACY_FAMILIES = {
  ip: { code: AF_INET, level: 0, addressBytes: 4, protocol: 80, flags: 82, target: 88, next: 90, matches: 112 },
  ip6: { code: AF_INET6, level: 41, addressBytes: 16, protocol: 128, flags: 131, target: 140, next: 142, matches: 168 },
} as const;

export interface LegacyName {
  readonly family: keyof typeof LEGACY_FAMILIES;
  readonly name: string;
}

export interface LegacyDump extends LegacyName {
  /** The table's size, and where its built-in chains lie. */
  readonly outline: Buffer;
  /** With the counters cleared, so that the same rules are the same bytes. */
  readonly entries: Buffer;
}

/** Undefined where the list is closed to us: it takes root, CAP_DAC_READ_SEARCH, or the group that the unit gives it. */
export function listLegacyTables(): LegacyName[] | undefined {
  const found: LegacyName[] = [];
  for (const family of ["ip", "ip6"] as const) {
    try {
      const names = readFileSync(`/proc/thread-self/net/${family}_tables_names`, "latin1").match(/\S+/g) ?? [];
      found.push(...names.map((name) => ({ family, name })));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "ENOENT") return undefined;
    }
  }
  return found;
}

function ask({ family, name }: LegacyName, option: number, into: Buffer): Buffer {
  const { code, level } = LEGACY_FAMILIES[family];
  into.write(name, 0, NAME_BYTES - 1, "latin1");
  const fd = openSocket(code, SOCK_DGRAM, 0);
  try {
    return getSocketOption(fd, level, option, into);
  } finally {
    close(fd);
  }
}

/** Undefined if the table has another size. */
function readEntries(table: LegacyName, size: number): Buffer | undefined {
  const request = Buffer.alloc(ENTRIES_AT + size);
  request.writeUInt32LE(size, NAME_BYTES);
  try {
    return ask(table, GET.entries, request).subarray(ENTRIES_AT);
  } catch (error) {
    if (hasErrorCode(error, "EAGAIN")) return undefined;
    throw error;
  }
}

/** Its cost does not grow with the table. */
export function readOutline(table: LegacyName): Buffer {
  // If the table's module was unloaded since the listing, this fails, where the next call would load it again.
  readEntries(table, 0);
  return ask(table, GET.info, Buffer.alloc(OUTLINE.bytes));
}

/** Undefined if the table kept changing. */
export function dumpLegacyTable(table: LegacyName): LegacyDump | undefined {
  const { next, matches } = LEGACY_FAMILIES[table.family];
  for (let tries = 0; tries < TRIES; tries++) {
    const outline = readOutline(table);
    const entries = readEntries(table, outline.readUInt32LE(OUTLINE.size));
    if (!entries || !readOutline(table).equals(outline)) continue;
    for (let at = 0; at < entries.length; at += entries.readUInt16LE(at + next)) {
      for (let byte = at + matches - COUNTER_BYTES; byte < at + matches; byte++) entries[byte] = 0;
    }
    return { family: table.family, name: table.name, outline, entries };
  }
  return undefined;
}
