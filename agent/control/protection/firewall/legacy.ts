import { existsSync } from "node:fs";
import { hasErrorCode, SystemError } from "../../../linux/libc.js";
import type { BaseChain } from "../../../linux/nftables.js";
import {
  dumpLegacyTable,
  type LegacyDump,
  type LegacyName,
  listLegacyTables,
  readOutline,
} from "../../../linux/xtables.js";
import { legacyChainsOf } from "../../../linux/xtables-rules.js";

interface Reading {
  readonly dump: LegacyDump;
  readonly chains: readonly BaseChain[];
}

const idOf = ({ family, name }: LegacyName): string => `${family} ${name}`;

/**
 * A table that is gone or closed to us counts as absent, and is left to the last guard. Any other error may pass, as a
 * lack of memory or descriptors does, and what is `known` holds until then.
 */
function unlessRefused<Result>(read: () => Result | undefined, known: Result | undefined): Result | undefined {
  try {
    return read() ?? known;
  } catch (error) {
    if (hasErrorCode(error, "ENOENT", "EPERM")) return undefined;
    if (error instanceof SystemError) return known;
    throw error;
  }
}

/** The latest reading of legacy iptables, which announces no change. */
export class LegacyTables {
  private readings = new Map<string, Reading>();

  /** `listedElsewhere` serves a process that may read the tables, but not the list of them. */
  constructor(private readonly listedElsewhere: () => readonly LegacyName[] | undefined = () => undefined) {}

  get chains(): BaseChain[] {
    return [...this.readings.values()].flatMap(({ chains }) => chains);
  }

  get hasNat(): boolean {
    const listed = this.list();
    if (listed) return listed.some(({ name }) => name === "nat");
    // The module is loaded when any namespace first uses the table.
    return ["ip", "ip6"].some(
      (family) => this.readings.has(`${family} nat`) || existsSync(`/sys/module/${family}table_nat`),
    );
  }

  /** Whether a table has come, gone or changed its size. It is cheap, but misses a rule that took another's place. */
  looksChanged(): boolean {
    const outlines = this.tables().flatMap((table) => {
      const known = this.readings.get(idOf(table))?.dump.outline;
      const outline = unlessRefused(() => readOutline(table), known);
      return outline ? { outline, known } : [];
    });
    return outlines.length !== this.readings.size || outlines.some(({ outline, known }) => !known?.equals(outline));
  }

  /** Reads every rule. Returns whether any has changed. */
  read(): boolean {
    const [before, tables] = [this.readings, this.tables()];
    this.readings = new Map();
    for (const table of tables) {
      const known = before.get(idOf(table));
      const dump = unlessRefused(() => dumpLegacyTable(table), known?.dump);
      if (!dump) continue;
      const same = known?.dump.outline.equals(dump.outline) && known.dump.entries.equals(dump.entries);
      this.readings.set(idOf(table), known && same ? known : { dump, chains: legacyChainsOf(dump) });
    }
    return before.size !== this.readings.size || [...this.readings].some(([id, each]) => each !== before.get(id));
  }

  private list(): readonly LegacyName[] | undefined {
    return listLegacyTables() ?? this.listedElsewhere();
  }

  /** While there is no list, as between two adopters, those that are known are still followed. */
  private tables(): readonly LegacyName[] {
    return this.list() ?? [...this.readings.values()].map(({ dump }) => dump);
  }
}
