import { describe, expect, test } from "vitest";
import { BufferBudget } from "../../agent/tcp/buffers/budget.js";
import { Reassembly } from "../../agent/tcp/receive/reassembly.js";
import { Receiver } from "../../agent/tcp/receive/receiver.js";
import { Sender } from "../../agent/tcp/send/sender.js";
import { Clock } from "../../agent/tcp/support/clock.js";
import { Options } from "../../agent/wire/options.js";

const MIB = 1 << 20;
const newBudget = () => new BufferBudget(MIB, new Clock(0));

describe("the receive window", () => {
  const receiver = ({ window, ...fields }) =>
    Object.assign(new Receiver(), { capacity: 8000, windowEnd: window }, fields);

  test.each([
    // RFC 9293 section 3.8.6.2.2: it opens by the lesser of a segment and half the buffer, or not at all.
    { window: 2000, readable: 5001, offered: 2000 },
    { window: 2000, readable: 5000, offered: 3000 },
    { window: 0, readable: 601, capacity: 1200, offered: 0 },
    { window: 0, readable: 600, capacity: 1200, offered: 600 },
    { window: 0, readable: 5953, windowShift: 11, offered: 0 },
    { window: 0, readable: 5952, windowShift: 11, offered: 2048 },
    { window: 4096, readable: 2000, windowShift: 11, offered: 4096 },
    { window: 0, readable: 0, allowance: 3000, offered: 3000 },
    { window: 0, readable: 0, capacity: 100_000, offered: 65_535 },
    // RFC 7323 section 2.4: a scaled window rounds up, until it is an eighth beyond the buffer.
    { window: 129, readable: 8870, windowShift: 7, offered: 256 },
    { window: 129, readable: 8871, windowShift: 7, offered: 128 },
    { window: 128, readable: 8000, windowShift: 7, offered: 128 },
    { window: 255, readable: 8000, windowShift: 7, offered: 256 },
  ])("of $window with $readable unread is next offered as $offered (%#)", ({ offered, allowance = MIB, ...fields }) => {
    const subject = receiver(fields);
    expect(subject.advertise(allowance, 1000) << subject.windowShift).toBe(offered);
    expect(subject.window).toBe(Math.max(offered, fields.window));
  });

  test.each([
    [3999, false, true],
    [4000, false, false],
    [0, true, false],
  ])("of %i, with a FIN: %s, is worth an update only if that more than doubles it", (window, finished, wanted) => {
    expect(receiver({ window, finished }).wantsWindowUpdate(MIB, 1000)).toBe(wanted);
  });

  test.each([
    { left: 1999, windowShift: 7, grown: 8500 },
    { left: 2000, windowShift: 7, grown: 8000 },
    { left: 0, windowShift: 0, grown: 8000 },
    { left: 0, windowShift: 7, capacity: 4 * MIB - 1, grown: 4 * MIB },
  ])("grows by what is read, while under a quarter is left and it is scaled: %j", ({ left, grown, ...fields }) => {
    const subject = receiver({ window: 0, readable: left + 500, ...fields });
    subject.consume(newBudget(), 500);
    expect(subject.capacity).toBe(grown);
  });
});

describe("a duplicate report (RFC 2883 section 4)", () => {
  function blocksOf(reassembly) {
    const options = new Options();
    reassembly.report(options, 4);
    return [...options.sackEdges.subarray(0, 2 * options.sackCount)];
  }

  test("is the first run of duplicates, and is all that keeps the record", () => {
    const reassembly = new Reassembly();
    for (const start of [10, 20, 50]) reassembly.noteDuplicate(start, start + 10);
    expect([blocksOf(reassembly), reassembly.empty]).toEqual([[10, 30], false]);
    reassembly.forgetDuplicate();
    expect(reassembly.empty).toBe(true);
  });

  test("is not made of ranges that only touch, and so is free for one that overlaps", () => {
    const reassembly = new Reassembly();
    for (const start of [20, 40, 70]) reassembly.add(start, start + 10);
    reassembly.add(30, 40);
    reassembly.add(50, 75);
    expect(blocksOf(reassembly)).toEqual([70, 75, 20, 80]);
  });
});

describe("the sender", () => {
  test("counts neither its SYN as queued, nor a byte less when its numbers come round", () => {
    const sender = new Sender(100);
    sender.append(newBudget(), new Uint8Array(10), 0, 10);
    const atFirst = sender.queued;
    sender.bytesSent = 2 ** 32 - 1;
    expect([atFirst, sender.queued]).toEqual([10, 11]);
  });

  test.each([
    [50, 100, 700],
    [49, 100, 500],
    [49, 101, 700],
  ])(
    "takes the window of a segment at %i that acknowledges %i, unless it is older in both",
    (sequence, acknowledgment, window) => {
      const sender = new Sender(100);
      sender.setWindow(500, 50);
      sender.updateWindow({ sequence, acknowledgment, window: 700 });
      expect(sender.window).toBe(window);
    },
  );

  test.each([
    [50_000, 90_000, 8 * MIB, 100_000],
    [90_000, 50_000, 8 * MIB, 100_000],
    [1000, 1000, 8 * MIB, 65_536],
    [3 * MIB, 3 * MIB, 8 * MIB, 4 * MIB],
    [50_000, 50_000, 5000, 5000],
  ])(
    "with windows of %i and %i, and an allowance of %i, buffers %i",
    (congestionWindow, window, allowance, capacity) => {
      expect(Object.assign(new Sender(0), { congestionWindow, window }).capacity(allowance, false)).toBe(capacity);
    },
  );

  test("queues only what lies beyond the bytes that the peer already holds", () => {
    const budget = newBudget();
    const sender = Object.assign(new Sender(0), { unacknowledged: 4097, next: 4097 });
    sender.append(budget, new Uint8Array(96), 0, 96);
    sender.append(budget, new Uint8Array(4000), 0, 4000);
    const late = Object.assign(new Sender(0), { unacknowledged: 4097, next: 4097 });
    late.append(budget, new Uint8Array(20_000), 0, 4100);
    expect([sender.queue, late.queued, budget.usedChunks]).toEqual([undefined, 4, 1]);
  });
});
