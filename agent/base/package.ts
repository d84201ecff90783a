import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

function findRoot(folder: string): string {
  const isRoot = existsSync(join(folder, "package.json")) || dirname(folder) === folder;
  return isRoot ? folder : findRoot(dirname(folder));
}

/** The folder with package.json, whether this file runs from the source or from dist/. */
export const packageRoot: string = findRoot(dirname(fileURLToPath(import.meta.url)));
