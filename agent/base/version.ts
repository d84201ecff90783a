import { readFileSync } from "node:fs";
import { join } from "node:path";
import { packageRoot } from "./package.js";

/** Read once, so that it stays the running code's when a newer version is installed over it. */
export const version: string = JSON.parse(readFileSync(join(packageRoot, "package.json"), "utf8")).version;
