import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { packageRoot } from "../../agent/base/package.js";
import { renderDemo } from "../../cli/demo/report.js";
import { NAMESPACE_FOLDER } from "../../cli/lab/leftovers.js";
import type { Palette } from "../../cli/terminal.js";
import { LabProcess, TFOCTL } from "../support/index.js";

const namespacesOf = ({ pid }: LabProcess) =>
  readdirSync(NAMESPACE_FOLDER).filter((name) => name.startsWith(`tfolab-${pid}-`));
const plain = new Proxy({}, { get: () => String }) as Palette;

test("the demo shows Fast Open lost on Linux and kept by tfoctl, and cleans up", async () => {
  const demo = new LabProcess([...TFOCTL, "demo", "--json"]);
  const { code, stdout, stderr } = await demo.exited;
  expect(code, stderr).toBe(0);
  expect(stderr).toContain("· tfoctl run --listen :80 --fast-open\n");
  const results = JSON.parse(stdout);
  for (const { calm } of [results.linux, results.tfoctl]) {
    expect(calm).toMatchObject({ plain: { answered: 20, fastOpened: 0 }, fastOpen: { answered: 20, fastOpened: 20 } });
  }
  const [linux, tfoctl] = [results.linux, results.tfoctl].map(({ flood }) => flood.fastOpen.fastOpened);
  expect(linux).toBeLessThan(50);
  expect(tfoctl).toBeGreaterThanOrEqual(99);
  expect(renderDemo(results, plain).join("\n")).toMatch(
    new RegExp(`Fast opens kept +${linux} of 100 +${tfoctl} of 100`),
  );
  expect(namespacesOf(demo)).toEqual([]);
});

test("the demo cleans up after Ctrl-C", async () => {
  const demo = new LabProcess([...TFOCTL, "demo"]);
  await demo.untilOutput(/a calm network/);
  expect(namespacesOf(demo)).not.toEqual([]);
  expect((await demo.stop("SIGINT")).signal).toBe("SIGINT");
  expect(namespacesOf(demo)).toEqual([]);
});

test.each([
  ["the demo", [...TFOCTL, "demo"]],
  ["make test", ["make", "test"]],
])("without root, %s fails and says why", async (_, command) => {
  // In a user namespace the process is not root, and can still read the checkout wherever it is.
  const { code, stderr } = await new LabProcess(["unshare", "--map-user=65534", "--map-group=65534", ...command], {
    cwd: packageRoot,
  }).exited;
  expect(code).not.toBe(0);
  expect(stderr).toMatch(/needs root[\s\S]*sudo/);
  expect(stderr).not.toMatch(/^\s+at /m);
});
