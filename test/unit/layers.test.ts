import { readdirSync, readFileSync } from "node:fs";
import { posix } from "node:path";
import { expect, test } from "vitest";

// The table of layers in docs/internals/architecture.md is the rule; this checks the source against it.

const table = /^## Layers$(.*?)^#/ms.exec(readFileSync("docs/internals/architecture.md", "utf8"))[1];
const layers = [...table.matchAll(/^\| `((?:agent|cli)\/[^`]*)` \|/gm)].map(([, folder]) => folder);
const depthOf = (path) => layers.findLastIndex((folder) => path.startsWith(folder));

const sources = ["agent", "cli"].flatMap((root) =>
  readdirSync(root, { recursive: true })
    .map((name) => `${root}/${name.replaceAll("\\", "/")}`)
    .filter((path) => path.endsWith(".ts")),
);

const imports = sources.flatMap((from) =>
  [...readFileSync(from, "utf8").matchAll(/\b(?:from |import |import\()"([^"]+)"/g)].map(([, name]) => ({
    from,
    to: name.startsWith(".") ? posix.join(posix.dirname(from), name) : name,
    isOurs: name.startsWith("."),
  })),
);

test("every source file but the package's entry is in a layer", () => {
  expect(sources.filter((path) => depthOf(path) < 0)).toEqual(["agent/index.ts"]);
});

test("imports point down the table", () => {
  const ours = imports.filter(({ isOurs }) => isOurs);
  expect(ours.length).toBeGreaterThan(sources.length);
  expect(ours.filter(({ from, to }) => depthOf(to) < Math.max(depthOf(from), 0))).toEqual([]);
});

test("agent/linux alone calls into C, and knows nothing of TCP or XDP", () => {
  const inLinux = (path) => path.startsWith("agent/linux/");
  expect(imports.filter(({ from, to }) => to === "koffi" && !inLinux(from))).toEqual([]);
  const leaving = imports.filter(({ from, to, isOurs }) => isOurs && inLinux(from) && !inLinux(to));
  expect(leaving.filter(({ to }) => !to.startsWith("agent/base/"))).toEqual([]);
});
