import { describe, expect, test } from "vitest";
import { ScoreboardPool } from "../../agent/tcp/loss/scoreboard.js";
import { Random } from "../kit/index.js";

describe("the scoreboard", () => {
  function sent(count, start = 0) {
    const scoreboard = new ScoreboardPool().take(start);
    for (let index = 0; index < count; index++) {
      scoreboard.onSent((start + 100 * index) | 0, (start + 100 * index + 100) | 0, index);
    }
    return scoreboard;
  }

  function segmentsOf(scoreboard) {
    const segments = [];
    for (let segment = scoreboard.first; segment; segment = segment.next) segments.push(segment);
    return segments;
  }

  test("counts a byte as delivered once, and notices reordering", () => {
    const scoreboard = sent(5);
    const first = scoreboard.beginDelivery(50, 0);
    scoreboard.sack(300, 500, first);
    scoreboard.sack(150, 300, first);
    expect(first).toMatchObject({ bytes: 300, roundTrip: 46, reordered: false });
    expect(segmentsOf(scoreboard).map(({ start }) => start)).toEqual([0, 100, 200]);
    const second = scoreboard.beginDelivery(60, 0);
    scoreboard.acknowledge(500, second);
    expect(second).toMatchObject({ bytes: 200, reordered: true });
  });

  test("takes no round trip from a retransmission", () => {
    const scoreboard = sent(1);
    scoreboard.onResent(scoreboard.first, 100, 10);
    const delivery = scoreboard.beginDelivery(50, 0);
    scoreboard.acknowledge(100, delivery);
    expect(delivery.roundTrip).toBe(-1);
  });

  test("keeps SACKs over a timeout unless the peer reneged", () => {
    const scoreboard = sent(4);
    scoreboard.sack(100, 300, scoreboard.beginDelivery(9, 0));
    scoreboard.loseAll();
    expect(scoreboard.lostBytes).toBe(200);
    scoreboard.acknowledge(100, scoreboard.beginDelivery(9, 0));
    scoreboard.loseAll();
    expect(scoreboard).toMatchObject({ lostBytes: 300, sackedBytes: 0 });
  });

  test("accounts for every byte through any mix of ACKs, SACKs, losses, splits and merges", () => {
    for (let seed = 0; seed < 15; seed++) {
      const random = new Random(seed);
      const end = (0x7fffff00 + 4000) | 0;
      const scoreboard = sent(40, 0x7fffff00);
      while (scoreboard.first) {
        const left = (end - scoreboard.first.start) | 0;
        const point = (most) => (scoreboard.first.start + random.int(0, Math.min(most, left))) | 0;
        const lost = scoreboard.firstLost();
        const delivery = scoreboard.beginDelivery(99, 0);
        random.pick([
          () => scoreboard.acknowledge(point(150), delivery),
          () => scoreboard.sack(point(left), point(left), delivery),
          () => scoreboard.inFlight.oldest && scoreboard.markLost(scoreboard.inFlight.oldest),
          () => lost && scoreboard.onResent(lost, scoreboard.lostRun(lost, random.int(30, 250)), 99),
          () => random.chance(0.1) && scoreboard.loseAll(),
          () => random.chance(0.1) && scoreboard.forgiveLosses(99),
        ])();
        const segments = segmentsOf(scoreboard);
        const bytesIn = (state) => segments.reduce((sum, each) => sum + (each.state === state ? each.length : 0), 0);
        expect([scoreboard.pipe, scoreboard.lostBytes, scoreboard.sackedBytes]).toEqual([0, 1, 2].map(bytesIn));
        expect(segments.every((each) => each.length > 0 && each.end === (each.next?.start ?? end))).toBe(true);
        expect(scoreboard.firstLost()).toBe(segments.find(({ state }) => state === 1));
      }
    }
  });

  /** Such as "0-100 lost". */
  const layoutOf = (scoreboard) =>
    segmentsOf(scoreboard).map(({ start, end, state }) => `${start}-${end}${["", " lost", " sacked"][state]}`);
  const sack = (scoreboard, start, end, now = 50, leastRoundTrip = 0) => {
    const delivery = scoreboard.beginDelivery(now, leastRoundTrip);
    scoreboard.sack(start, end, delivery);
    return delivery;
  };

  test("enters a burst as its segments, none of them a retransmission", () => {
    const scoreboard = sent(0);
    scoreboard.onSent(0, 100, 0, 100);
    expect(scoreboard.hasBurst).toBe(false);
    scoreboard.onSent(100, 350, 10, 100);
    expect([layoutOf(scoreboard), scoreboard.hasBurst]).toEqual([["0-100", "100-200", "200-300", "300-350"], true]);
    expect([sack(scoreboard, 100, 200).roundTrip, scoreboard.lastLength]).toEqual([40, 50]);
  });

  test.each([
    ["in flight", () => {}, 30, { pipe: 170 }],
    ["SACKed", (scoreboard) => sack(scoreboard, 0, 100), 0, { pipe: 100, sackedBytes: 70 }],
  ])("takes the acknowledged part off a segment that is %s", (_, prepare, bytes, totals) => {
    const scoreboard = sent(2);
    prepare(scoreboard);
    const delivery = scoreboard.beginDelivery(60, 0);
    scoreboard.acknowledge(30, delivery);
    expect([delivery.bytes, scoreboard]).toMatchObject([bytes, totals]);
  });

  test.each([
    [60, ["0-60", "60-100 lost", "100-200 lost", "200-300 lost", "300-400 sacked"]],
    [199, ["0-100", "100-200 lost", "200-300 lost", "300-400 sacked"]],
    [200, ["0-200", "200-300 lost", "300-400 sacked"]],
    [1000, ["0-300", "300-400 sacked"]],
  ])("with room for %i bytes, sends whole lost neighbours again as one, or a part of the first", (room, layout) => {
    const scoreboard = sent(4);
    sack(scoreboard, 300, 400);
    scoreboard.loseAll();
    scoreboard.onResent(scoreboard.first, scoreboard.lostRun(scoreboard.first, room), 60);
    expect([layoutOf(scoreboard), scoreboard.pipe + scoreboard.lostBytes]).toEqual([layout, 300]);
    scoreboard.onSent(400, 500, 61);
    expect(layoutOf(scoreboard)).toEqual([...layout, "400-500"]);
  });

  test("loses only those in flight that a smaller path cannot carry", () => {
    const scoreboard = sent(2);
    scoreboard.onSent(200, 299, 2);
    sack(scoreboard, 100, 200);
    scoreboard.loseLargerThan(99);
    expect(layoutOf(scoreboard)).toEqual(["0-100 lost", "100-200 sacked", "200-299"]);
  });

  test("knows the highest segment that was not SACKed", () => {
    const scoreboard = sent(4);
    const highest = [100, 300, 200, 0].map((start) => {
      sack(scoreboard, start, start + 100);
      return scoreboard.highestUnsacked()?.start;
    });
    expect(highest).toEqual([300, 200, 0, undefined]);
  });

  test.each([
    [19, 0],
    [20, 20],
  ])(
    "with a least round trip of 40, times a retransmission that is SACKed after %i as %i (RFC 8985 section 6.2)",
    (after, timed) => {
      const scoreboard = sent(1);
      scoreboard.onResent(scoreboard.first, 100, 100);
      sack(scoreboard, 0, 100, 100 + after, 40);
      expect(scoreboard.deliveredRoundTrip).toBe(timed);
    },
  );

  test("keeps RACK's segment at the one that was sent last", () => {
    const scoreboard = sent(3);
    sack(scoreboard, 200, 300, 50);
    sack(scoreboard, 0, 100, 70);
    expect(scoreboard).toMatchObject({ deliveredOrder: 3, deliveredRoundTrip: 48 });
  });

  test("is full at 8,192 segments", () => {
    const scoreboard = sent(8192);
    const { full } = scoreboard;
    scoreboard.acknowledge(100, scoreboard.beginDelivery(9000, 0));
    expect([full, scoreboard.full]).toEqual([true, false]);
  });

  test("comes back from its pool empty", () => {
    const pool = new ScoreboardPool();
    const used = pool.take(0);
    used.onSent(0, 300, 0, 100);
    pool.give(used);
    expect(pool.take(7)).toBe(used);
    expect(used).toMatchObject({ first: undefined, pipe: 0, hasBurst: false, lastLength: 0 });
  });

  test.each([
    [1024, "scoreboards", (pool) => pool.take(0), (pool, item) => pool.give(item)],
    [16_384, "segments", (pool) => pool.takeSegment(), (pool, item) => pool.giveSegment(item)],
  ])("has a pool that keeps %i %s", (kept, _, take, give) => {
    const pool = new ScoreboardPool();
    const burst = () => Array.from({ length: kept + 5 }, () => take(pool));
    const first = new Set(burst());
    for (const item of first) give(pool, item);
    expect(burst().filter((item) => first.has(item)).length).toBe(kept);
  });
});
