import { UsageError } from "../usage-error.js";

/** From the top of the configuration down to a setting, such as ["listener", 0, "allow", 2]. */
export type KeyPath = readonly (string | number)[];

/** Where a configuration came from, so that an error can speak of it as its author wrote it. */
export interface Origin {
  /** Relative paths start here; by default, in the working directory. */
  readonly directory?: string;
  /** Such as "tfoctl.toml:12". */
  locate?(path: KeyPath): string;
  /** The name that the author uses for a key: a flag, or camelCase. */
  spell?(key: string, path: KeyPath): string;
}

export interface Fault {
  readonly path: KeyPath;
  /** Follows the key's name to make a sentence. */
  readonly problem: string;
  readonly remedy: string;
  /** For an unknown key, the one that it resembles. */
  readonly meant?: KeyPath;
}

const MAX_FAULTS_SHOWN = 10;

export function nameOf(path: KeyPath, origin: Origin): string {
  const key = path.findLast((step) => typeof step === "string") ?? "The configuration";
  return origin.spell?.(key, path) ?? key;
}

export function configError(all: readonly Fault[], origin: Origin): UsageError {
  const sentence = ({ path, problem }: Fault): string =>
    `${origin.locate ? `${origin.locate(path)}: ` : ""}${nameOf(path, origin)} ${problem}.`;
  // One flag can set a key of several listeners.
  const faults = [...new Map(all.map((fault) => [sentence(fault), fault])).values()];
  if (faults.length === 1) return new UsageError("TFOCTL_BAD_CONFIG", sentence(faults[0]), faults[0].remedy);
  const shown = faults.slice(0, MAX_FAULTS_SHOWN).map((fault) => `${sentence(fault)}\n  ${fault.remedy}`);
  if (faults.length > shown.length) shown.push(`And ${faults.length - shown.length} more.`);
  return new UsageError("TFOCTL_BAD_CONFIG", `The configuration has ${faults.length} faults.`, shown.join("\n"));
}
