import { describe, expect, test } from "vitest";
import { Queue } from "../../agent/base/queue.js";
import { BufferBudget } from "../../agent/tcp/buffers/budget.js";
import { CHUNK_BYTES } from "../../agent/tcp/buffers/byte-queue.js";
import { FlowTable } from "../../agent/tcp/flow-table.js";
import { MAX_RANGES, Reassembly } from "../../agent/tcp/receive/reassembly.js";
import { Clock, LONGEST_DELAY_MS, NEVER } from "../../agent/tcp/support/clock.js";
import { spend, UNUSED } from "../../agent/tcp/support/rate-limit.js";
import { Secrets } from "../../agent/tcp/support/secrets.js";
import { Timer, TimerWheel } from "../../agent/tcp/support/timer-wheel.js";
import { fold } from "../../agent/wire/checksum.js";
import { endpointsOf } from "../../agent/wire/endpoints.js";
import { memoryOf } from "../../agent/wire/memory.js";
import { Options } from "../../agent/wire/options.js";
import { mappedAddress, onesSum, Random } from "../kit/index.js";

const secretsOf = (seed) => new Secrets(new Random(seed).bytes(32));
const [CLIENT, SERVER] = ["2001:db8::2", "2001:db8::1"].map(mappedAddress);
const from = (port) => endpointsOf(CLIENT, port, SERVER, 80);

describe("the clock", () => {
  test.each([0, 1000.25, 2 ** 31 - 0.5, 2 ** 32 - 3.5])("at %d sets no deadline early, nor two ticks late", (now) => {
    const clock = new Clock(now);
    for (const millis of [1, 2, 3, 4, 200, 60_000]) {
      const delay = clock.timeOf(clock.afterMillis(millis)) - now;
      expect(delay).toBeGreaterThanOrEqual(millis);
      expect(delay).toBeLessThan(millis + 2);
    }
  });

  test("a rate limit gives its share in each second, through the wrap of its state", () => {
    const clock = new Clock(0);
    let state = UNUSED;
    for (const second of [0, 1, 32767, 32768, 65535, 65536]) {
      clock.set(second * 1000);
      let allowed = 0;
      for (let next = spend(state, 3, clock); next !== UNUSED; next = spend(state, 3, clock), allowed++) state = next;
      expect(allowed).toBe(3);
    }
  });
});

describe("the timer wheel", () => {
  test.each([0, 2 ** 31 - 5000, 2 ** 32 - 5000])(
    "from %d fires each timer at its deadline, and no stopped one",
    (start) => {
      const random = new Random(start);
      const clock = new Clock(start);
      const wheel = new TimerWheel(clock.tick);
      const timers = Array.from({ length: 50 }, () => new Timer());
      const due = new Map();
      let fired = 0;
      for (let step = 0; step < 5000; step++) {
        const timer = random.pick(timers);
        const deadline = random.chance(0.2) ? NEVER : clock.afterMillis(random.int(1, 2 ** random.int(1, 29)));
        wheel.set(timer, deadline);
        if (deadline === NEVER) due.delete(timer);
        else due.set(timer, clock.timeOf(deadline));
        if (due.size > 0) expect(clock.timeOf(wheel.nextDeadline())).toBeLessThanOrEqual(Math.min(...due.values()));

        clock.set(
          clock.now + Math.min(random.int(0, 2 ** random.int(0, random.chance(0.99) ? 8 : 29)), LONGEST_DELAY_MS),
        );
        for (let next = wheel.takeDue(clock.tick); next; next = wheel.takeDue(clock.tick), fired++) {
          expect(due.get(next)).toBeLessThanOrEqual(clock.now);
          due.delete(next);
        }
        expect(Math.min(...due.values())).toBeGreaterThan(clock.now);
        expect(wheel.size).toBe(due.size);
      }
      expect(fired).toBeGreaterThan(1000);
    },
  );
});

test("a queue keeps its order as it wraps and grows", () => {
  const queue = new Queue();
  let next = 0;
  for (let item = 0; item < 1000; item++) {
    queue.push(item);
    if (item % 3 === 0) expect(queue.shift()).toBe(next++);
  }
  queue.retain((item) => item >= 998);
  expect([queue.shift(), queue.shift(), queue.shift()]).toEqual([998, 999, undefined]);
});

describe("the flow table", () => {
  test("is never more than half full, nor larger than that needs", () => {
    const table = new FlowTable(secretsOf(1).flowHash);
    const slots = Array.from(
      { length: 65 },
      (_, port) => table.put({ endpoints: table.identify(from(port)) }) && table.slots,
    );
    expect([slots.indexOf(128), slots.indexOf(256)]).toEqual([32, 64]);
  });

  test("tells flows apart whose hashes are the same, even the hash that marks an empty slot", () => {
    const table = new FlowTable({ ofEndpoints: () => 0 });
    const entries = [1, 2, 3].map((port) => ({ endpoints: table.identify(from(port)) }));
    for (const entry of entries) table.put(entry);
    table.remove(entries[1]);
    expect([1, 2, 3, 4].map((port) => entries.indexOf(table.find(from(port))))).toEqual([0, -1, 2, -1]);
  });

  test("writes a flow's key wherever it is asked to", () => {
    const id = new FlowTable(secretsOf(1).flowHash).identify(from(1));
    const [first, later] = [0, 8].map((offset) => {
      const { view, bytes } = memoryOf(new Uint8Array(64));
      id.writeKey(view, offset);
      return bytes.slice(offset, offset + 48);
    });
    expect(later).toEqual(first);
  });

  test.each([
    ["a keyed hash", secretsOf(1).flowHash],
    ["a hash that always collides at the table's end", { ofEndpoints: ({ remotePort }) => -1 - (remotePort % 3) }],
  ])("agrees with a Map under %s", (_name, hash) => {
    const random = new Random(1);
    const table = new FlowTable(hash);
    const model = new Map();
    for (let step = 0; step < 5000; step++) {
      const port = random.int(1, 300);
      const entry = model.get(port);
      expect(table.find(from(port))).toBe(entry);
      if (entry !== undefined && random.chance(0.5)) {
        expect([table.remove(entry), table.remove(entry)]).toEqual([true, false]);
        model.delete(port);
      } else {
        model.set(port, { endpoints: entry?.endpoints ?? table.identify(from(port)) });
        expect(table.put(model.get(port))).toBe(entry === undefined);
      }
    }
    expect(new Set(table)).toEqual(new Set(model.values()));
  });
});

describe("initial sequence numbers", () => {
  test("rise by one every four microseconds between the same endpoints", () => {
    const at = (now) => secretsOf(1).initialSequence(from(1), new Clock(now));
    expect((at(1002.5) - at(1000)) | 0).toBe(625);
  });

  test("of neighbouring ports, or under another seed, differ in every bit about half the time", () => {
    const clock = new Clock(0);
    const [one, other] = [secretsOf(1), secretsOf(2)];
    const flips = new Array(32).fill(0);
    for (let port = 0; port < 1000; port++) {
      const sequence = one.initialSequence(from(2 * port), clock);
      for (const rival of [
        one.initialSequence(from(2 * port + 1), clock),
        other.initialSequence(from(2 * port), clock),
      ]) {
        for (let bit = 0; bit < 32; bit++) flips[bit] += ((sequence ^ rival) >>> bit) & 1;
      }
    }
    expect(flips.filter((count) => Math.abs(count - 1000) > 100)).toEqual([]);
  });
});

describe("buffers", () => {
  test("give back bytes put in any order across 2^31, with their sum, and then every chunk", () => {
    const random = new Random(3);
    const budget = new BufferBudget(1 << 20, new Clock(0));
    const data = random.bytes(200_000);
    const base = 0x7fffffff - 70_000;
    const queue = budget.receiving.takeQueue(base);
    const starts = Array.from({ length: 200 }, (_, index) => ((index * 77) % 200) * 1000);
    for (const start of starts) {
      const expected = budget.usedChunks + queue.chunksNeeded((base + start) | 0, 1000);
      queue.put((base + start) | 0, start % 2000 ? data : memoryOf(data).view, start, 1000);
      expect(budget.usedChunks).toBe(expected);
    }
    for (let start = 0; start + 1447 <= data.length; start += 1447) {
      const [plain, summed] = [Buffer.alloc(1447), Buffer.alloc(1447)];
      const wanted = data.subarray(start, start + 1447);
      queue.get((base + start) | 0, plain, 0, 1447);
      expect(fold(queue.getAndSum((base + start) | 0, memoryOf(summed).view, 0, 1447))).toBe(onesSum(wanted));
      expect(plain.equals(wanted) && summed.equals(wanted)).toBe(true);
      queue.discardBefore((base + start + 1447) | 0);
    }
    expect(budget.usedChunks).toBe(1);
    budget.receiving.returnQueue(queue);
    expect(budget.usedChunks).toBe(0);
  });

  test("of one direction leave a quarter of the budget to the other", () => {
    const budget = new BufferBudget(16 * CHUNK_BYTES, new Clock(0));
    while (budget.receiving.freeChunks > 0) budget.receiving.takeChunk();
    expect([budget.usedChunks, budget.sending.freeChunks, budget.tight]).toEqual([12, 4, true]);
  });
});

describe("reassembly", () => {
  function blocks(reassembly) {
    const options = new Options();
    reassembly.report(options, 3);
    reassembly.forgetDuplicate();
    return [...options.sackEdges.subarray(0, 2 * options.sackCount)];
  }

  test("reports the newest range first, merges, and fills (RFC 2018 section 7, case 3)", () => {
    const reassembly = new Reassembly();
    for (const start of [6000, 7000, 8000]) reassembly.add(start, start + 500);
    expect(blocks(reassembly)).toEqual([8000, 8500, 7000, 7500, 6000, 6500]);
    reassembly.add(6500, 7000);
    expect(blocks(reassembly)).toEqual([6000, 7500, 8000, 8500]);
    expect(reassembly.fill(5500, 6000)).toBe(7500);
    expect(blocks(reassembly)).toEqual([8000, 8500]);
  });

  test("reports a duplicate once, before the range that holds it", () => {
    const reassembly = new Reassembly();
    reassembly.add(4500, 5500);
    reassembly.add(5000, 5500);
    expect([blocks(reassembly), blocks(reassembly)]).toEqual([
      [5000, 5500, 4500, 5500],
      [4500, 5500],
    ]);
  });

  test("at its limit takes only what joins a range", () => {
    const reassembly = new Reassembly();
    for (let range = 0; range < MAX_RANGES; range++) reassembly.add(10 * range, 10 * range + 1);
    expect([reassembly.hasRoomFor(5, 6), reassembly.hasRoomFor(5, 10)]).toEqual([false, true]);
  });
});
