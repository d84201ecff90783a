import { readdirSync, readFileSync } from "node:fs";
import { resolve } from "node:path";
import { Instrumenter } from "@stryker-mutator/instrumenter";
import { Random } from "../kit/random.js";
import { withQuickSwitches } from "./switches.js";

const FOLDERS = ["agent/tcp", "agent/proxy"];
const OPTIONS = { plugins: null, excludedMutations: [], ignorers: [] };
const silence: ConstructorParameters<typeof Instrumenter>[0] = new Proxy(Object.create(null), {
  get: () => () => false,
});

export type Mutant = Awaited<ReturnType<Instrumenter["instrument"]>>["mutants"][number];

export interface Sample {
  readonly population: number;
  readonly mutants: Mutant[];
  /** The files that have any, by path, with each mutant behind a switch. */
  readonly sources: Map<string, string>;
}

const keyOf = ({ fileName, location, replacement }: Mutant): string =>
  JSON.stringify([fileName, location, replacement]);

/** Draws evenly from every mutant that StrykerJS makes of the files whose path matches. */
export async function drawSample(seed: number, size: number, paths: RegExp): Promise<Sample> {
  const instrumenter = new Instrumenter(silence);
  const files = FOLDERS.flatMap((folder) =>
    readdirSync(folder, { recursive: true, encoding: "utf8" }).map((name) => `${folder}/${name}`),
  )
    .filter((name) => name.endsWith(".ts") && paths.test(name))
    .sort()
    .map((name) => ({ name, content: readFileSync(name, "utf8"), mutate: true }));
  const undrawn = [...(await instrumenter.instrument(files, OPTIONS)).mutants];
  const population = undrawn.length;
  const random = new Random(seed);
  const drawn = Array.from(
    { length: Math.min(size, population) },
    () => undrawn.splice(random.int(0, undrawn.length - 1), 1)[0],
  );

  // Switches for all of them would slow every test down.
  const narrowed = files
    .map((file) => ({
      ...file,
      mutate: drawn.filter((each) => each.fileName === file.name).map((each) => each.location),
    }))
    .filter(({ mutate }) => mutate.length > 0);
  const result = await instrumenter.instrument(narrowed, OPTIONS);
  const switched = new Map(result.mutants.map((mutant) => [keyOf(mutant), mutant]));
  return {
    population,
    mutants: drawn.flatMap((mutant) => switched.get(keyOf(mutant)) ?? []),
    sources: new Map(result.files.map(({ name, content }) => [resolve(name), withQuickSwitches(content)])),
  };
}

export function describeMutant({ fileName, location: { start, end }, replacement }: Mutant): string {
  const lines = readFileSync(fileName, "utf8")
    .split("\n")
    .slice(start.line, end.line + 1);
  lines.push((lines.pop() as string).slice(0, end.column));
  const brief = (code: string): string => code.replace(/\s+/g, " ").slice(0, 100);
  return `${fileName}:${start.line + 1}: ${brief(lines.join("\n").slice(start.column))}  →  ${brief(replacement)}`;
}
