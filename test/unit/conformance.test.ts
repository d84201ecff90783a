import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";

const page = readFileSync("docs/internals/conformance.md", "utf8");

const testLinksIn = (text) =>
  [...text.matchAll(/\[([^\]]+)\]\((\.\.\/\.\.\/test\/[^)]+)\)/g)].map(([, title, target]) => ({ title, target }));

/** Every table row but the headings and the rules under them. */
const rows = page
  .split("\n")
  .filter(
    (line, index, lines) => line.startsWith("|") && ![line, lines[index + 1]].some((each) => /^\| ---/.test(each)),
  );

test("every test that the conformance tables cite exists", () => {
  const links = testLinksIn(page);
  const broken = links.filter(({ title, target }) => {
    const file = join("docs/internals", target);
    return !existsSync(file) || !readFileSync(file, "utf8").includes(title);
  });
  expect(links).not.toEqual([]);
  expect(broken).toEqual([]);
});

test("every requirement cites a test, or says why it has none", () => {
  const unproven = rows.filter((row) => {
    const evidence = row.split("|").at(-2).trim();
    return testLinksIn(evidence).length === 0 && !/^Not (met|applicable)/.test(evidence);
  });
  expect(rows).not.toEqual([]);
  expect(unproven).toEqual([]);
});
