import { describe, expect, test } from "vitest";
import { BufferBudget } from "../../agent/tcp/buffers/budget.js";
import { CHUNK_BYTES } from "../../agent/tcp/buffers/byte-queue.js";
import { Clock } from "../../agent/tcp/support/clock.js";
import { Random } from "../kit/index.js";

const budgetOf = (chunks) => new BufferBudget(chunks * CHUNK_BYTES, new Clock(0));
const times = (count, make) => Array.from({ length: count }, make);

describe("the budget", () => {
  test("has whole chunks, and at least four", () => {
    expect([0, 4.9, 5, 100].map((chunks) => budgetOf(chunks).chunks)).toEqual([4, 4, 5, 100]);
  });

  test.each([
    [0, 0, 48, 42, false],
    [16, 16, 32, 26, false],
    [17, 16, 31, 25, true],
    [0, 40, 24, 18, true],
    [45, 0, 3, 0, true],
  ])(
    "of 64 chunks, with %i to send and %i received, has %i to send, %i of them unreserved",
    (sent, received, free, unreserved, tight) => {
      const budget = budgetOf(64);
      const { sending, receiving } = budget;
      times(sent, () => sending.takeChunk());
      times(received, () => receiving.takeChunk());
      expect([sending.freeBytes / CHUNK_BYTES, sending.unreservedChunks, budget.tight]).toEqual([
        free,
        unreserved,
        tight,
      ]);
    },
  );

  test.each([
    [4096, "chunks", (account) => account.takeChunk(), (account, chunk) => account.returnChunk(chunk)],
    [1024, "queues", (account) => account.takeQueue(0), (account, queue) => account.returnQueue(queue)],
  ])("keeps %i %s of a burst for the next", (kept, _, take, give) => {
    const { sending } = budgetOf(10_000);
    const burst = new Set(times(kept + 5, () => take(sending)));
    for (const item of burst) give(sending, item);
    expect(times(kept + 5, () => take(sending)).filter((item) => burst.has(item)).length).toBe(kept);
  });
});

describe("a byte queue", () => {
  test("holds just the chunks that its bytes touch, as it slides, wraps and grows around gaps", () => {
    const random = new Random(1);
    const data = random.bytes(3 * CHUNK_BYTES);
    const budget = budgetOf(1000);
    const queue = budget.receiving.takeQueue(0);
    let [first, touched] = [0, new Set()];
    for (let step = 0; step < 400; step++) {
      const start = first + CHUNK_BYTES * random.int(0, step >> 2) + random.pick([0, 1, 2000, CHUNK_BYTES - 1]);
      const length = random.pick([1, CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1, data.length]);
      const before = touched.size;
      for (let chunk = start >> 12; chunk * CHUNK_BYTES < start + length; chunk++) touched.add(chunk);
      expect(queue.chunksNeeded(start, length)).toBe(touched.size - before);
      queue.put(start, data, 0, length);
      const read = Buffer.alloc(length);
      queue.get(start, read, 0, length);
      const room = (Math.max(...touched) + 1) * CHUNK_BYTES - start;
      expect([read.equals(data.subarray(0, length)), queue.roomAfter(start)]).toEqual([true, room]);
      const discarded = Math.min(first + random.int(0, 3 * CHUNK_BYTES), start);
      queue.discardBefore(discarded);
      first = discarded & -CHUNK_BYTES;
      touched = new Set([...touched].filter((chunk) => chunk >= first / CHUNK_BYTES));
      expect([queue.chunks, budget.usedChunks]).toEqual([touched.size, touched.size]);
    }
  });

  test("counts as moving when it is taken, and each time that a quarter as many chunks as remain have left", () => {
    const budget = budgetOf(1000);
    budget.clock.set(100);
    const queue = budget.sending.takeQueue(0);
    queue.put(0, new Uint8Array(20 * CHUNK_BYTES), 0, 20 * CHUNK_BYTES);
    const movedAt = times(9, (_, index) => {
      budget.clock.set(101 + index);
      queue.discardBefore((index + 1) * CHUNK_BYTES);
      return queue.movedAt;
    });
    expect(movedAt).toEqual([100, 100, 100, 104, 104, 104, 104, 108, 108]);
  });
});
