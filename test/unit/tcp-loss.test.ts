import { describe, expect, test } from "vitest";
import { Cubic } from "../../agent/tcp/loss/cubic.js";
import { HyStart } from "../../agent/tcp/loss/hystart.js";
import { RoundTrip } from "../../agent/tcp/loss/round-trip.js";

describe("the round-trip estimator", () => {
  test("starts at a second, follows RFC 6298's equations, and doubles up to a minute", () => {
    const roundTrip = new RoundTrip();
    expect(roundTrip.timeout).toBe(1_000_000);
    roundTrip.sample(400_000);
    expect(roundTrip.timeout).toBe(1_200_000);
    roundTrip.sample(800_000);
    expect(roundTrip).toMatchObject({ smoothed: 450_000, variance: 250_000, minimum: 400_000, timeout: 1_450_000 });
    expect([1, 2, 40].map((doublings) => roundTrip.timeoutAfter(doublings))).toEqual([2_900_000, 5_800_000, 60e6]);
  });

  test("stays 200 ms above a steady round trip", () => {
    const roundTrip = new RoundTrip();
    for (let sample = 0; sample < 100; sample++) roundTrip.sample(50_000);
    expect(roundTrip.timeout).toBe(250_000);
  });
});

describe("CUBIC", () => {
  const SEGMENT = 1000;

  /** The window in segments after a loss at `plateau` and so many seconds of ACKs, ten to a round trip. */
  function windowAfter(plateau, seconds, roundTripMs) {
    const cubic = new Cubic();
    let window = cubic.reduce(plateau * SEGMENT);
    for (let tick = 0; tick < seconds * 1000; tick += roundTripMs / 10) {
      window += cubic.increase(window, window / 10, SEGMENT, tick, roundTripMs * 1000);
    }
    return window / SEGMENT;
  }

  test("follows the curve of RFC 9438 to its plateau and beyond", () => {
    const k = Math.cbrt((1000 * 0.3) / 0.4);
    for (const seconds of [0, k / 2, k, 2 * k]) {
      expect(Math.abs(windowAfter(1000, seconds, 100) - (0.4 * (seconds - k) ** 3 + 1000))).toBeLessThan(5);
    }
  });

  test("keeps up with Reno on a short path", () => {
    // 6 segments at 0.53 a round trip, then one for each of the other 89.
    expect(windowAfter(20, 1, 10)).toBeCloseTo(108.7, -0.5);
  });

  test.each([
    ["gives way after a loss below its plateau (section 4.7)", (cubic) => cubic.reduce(800_000), 560, 680],
    ["does not after a loss at its plateau", (cubic) => cubic.reduce(1_000_000), 700, 1000],
    ["starts at its plateau after a timeout (section 4.8)", (cubic) => cubic.forgetPlateau(), 700, 700],
    ["gets its plateau back when a reduction is undone", (cubic) => [cubic.reduce(800_000), cubic.undo()], 700, 1000],
  ])("%s", (_, event, start, plateau) => {
    const cubic = new Cubic();
    cubic.reduce(1_000_000);
    for (const tick of [0, 1000]) cubic.increase(700_000, SEGMENT, SEGMENT, tick, 1e6);
    event(cubic);
    const end = 2000 + 1000 * (Math.cbrt((plateau - start) / 0.4) + 3);
    let window = start * SEGMENT;
    for (let tick = 2000; tick < end; tick += 20) window += cubic.increase(window, window / 25, SEGMENT, tick, 500_000);
    expect(Math.abs(window / SEGMENT - (plateau + 0.4 * 3 ** 3))).toBeLessThan(4);
  });

  test("does not count idle time", () => {
    const cubic = new Cubic();
    const window = cubic.reduce(1000 * SEGMENT);
    cubic.increase(window, SEGMENT, SEGMENT, 0, 100_000);
    expect(cubic.increase(window, window, SEGMENT, 60_000, 100_000)).toBeLessThan(40 * SEGMENT);
  });
});

describe("HyStart++", () => {
  /** Each round's growth for an ACK of 1000 bytes, given the round's least round trip. */
  function run(roundTripsMs) {
    const hyStart = new HyStart(10);
    const growth = roundTripsMs.map((millis, round) => {
      const acks = Array.from({ length: 10 }, (_, ack) => {
        const unacknowledged = 10 * round + ack + 1;
        return hyStart.growthFor({ unacknowledged, next: unacknowledged + 10 }, 1000, millis * 1000);
      });
      return acks[8];
    });
    return { growth, finished: hyStart.finished };
  }

  test("slows when the round trip rises by an eighth, and ends five rounds later", () => {
    expect(run([80, 89, 101, 110, 120, 130])).toEqual({ growth: [1000, 1000, 250, 250, 250, 250], finished: false });
    expect(run([80, 89, 101, 110, 120, 130, 140]).finished).toBe(true);
  });

  test.each([
    [20, 4],
    [80, 10],
    [200, 16],
  ])("from %i ms, takes a rise of %i ms and no less", (base, rise) => {
    expect([rise - 0.001, rise].map((each) => run([base, base + each]).growth[1])).toEqual([1000, 250]);
  });

  test("judges a round by eight samples, and takes none from an ACK that timed nothing", () => {
    const hyStart = new HyStart(1);
    const grow = (micros) => hyStart.growthFor({ unacknowledged: 1, next: 100 }, 1000, micros);
    grow(0);
    const growth = [-1, ...Array(8).fill(50_000)].map(grow);
    expect(growth).toEqual([...Array(8).fill(1000), 250]);
  });

  test("resumes when the rise was jitter", () => {
    expect(run([80, 100, 80, 80])).toEqual({ growth: [1000, 250, 1000, 1000], finished: false });
  });
});
