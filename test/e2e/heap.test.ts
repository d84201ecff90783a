import { execFileSync } from "node:child_process";
import { expect, test } from "vitest";
import { packageRoot } from "../../agent/base/package.js";

// Every thousandth chunk stays, as a connection's would, so the top of the heap is never free.
const PROGRAM = `
  import { setTimeout as sleep } from "node:timers/promises";
  import { trimHeapAfterCollection } from "${packageRoot}/dist/agent/linux/heap.js";
  globalThis.chunks = Array.from({ length: 32768 }, () => new Uint8Array(4096).fill(1));
  const peak = process.memoryUsage.rss();
  const returned = () => (peak - process.memoryUsage.rss()) >> 20;
  chunks = chunks.filter((_, index) => index % 1000 === 0);
  for (let round = 0; round < 100 && returned() < 96; round++) {
    trimHeapAfterCollection();
    gc();
    await sleep(50);
  }
  console.log(returned());`;

test("the kernel gets back most of 128 MiB of chunks that were collected", () => {
  const mebibytes = execFileSync(process.execPath, ["--expose-gc", "--input-type=module", "-e", PROGRAM]);
  expect(Number(mebibytes)).toBeGreaterThanOrEqual(96);
});
