import { describe, expect, it } from "vitest";
import { pattern } from "./support/application.js";
import { acknowledge, edge, inFlight, numbers } from "./support/flights.js";
import { gaps, type Peer } from "./support/peer.js";
import { Rig, SECOND } from "./support/rig.js";

const windowOf = (peer: Peer): number => peer.info.congestionWindow;

/** The sizes of the next flights of a long download, each a round trip after the last. */
function flights(peer: Peer, roundTrips: number[]): number[] {
  let flight = peer.write("x".repeat(3_000_000));
  return roundTrips.map((roundTrip) => {
    const { length } = flight;
    flight = peer.acknowledgeEach(flight, roundTrip);
    return length;
  });
}

describe("the initial window (RFC 6928)", () => {
  it.each([
    [536, 10],
    [1460, 10],
    [2920, 5],
    [8960, 2],
  ])("with an MSS of %i is %i segments", (mss, segments) => {
    expect(windowOf(new Rig({ mtu: 9000 }).peer({ mss, timestamps: false }).open())).toBe(segments);
  });

  it.each([
    [1, 10],
    [2, 1],
  ])("after %i lost SYNs is %i segments", (lost, segments) => {
    const peer = new Rig().peer();
    peer.dial();
    for (let count = 0; count < lost; count++) peer.next();
    peer.wait(100);
    peer.send("SA");
    expect(peer.info).toMatchObject({ congestionWindow: segments, rttMs: 100 });
  });

  it("comes with a timeout of three seconds where a lost SYN left no round trip (RFC 6298 section 5.7)", () => {
    const peer = new Rig().peer({ timestamps: false });
    peer.dial();
    peer.next();
    peer.send("SA");
    expect(peer.info).toMatchObject({ rttMs: 0, rtoMs: 3000 });
  });

  it("does not come back after a pause shorter than the timeout, nor raise a smaller window", () => {
    const grown = new Rig().peer().open();
    grown.drain(grown.write(pattern(30_000)));
    grown.wait(150);
    const shrunk = inFlight(1, { sack: false });
    shrunk.drain(shrunk.next());
    shrunk.wait(60 * SECOND);
    expect([grown, shrunk].map((peer) => peer.write(pattern(100_000)).length)).toEqual([40, 2]);
  });
});

describe("growth", () => {
  it("slows when the round trip rises, and leaves slow start five rounds later (RFC 9406)", () => {
    const sizes = flights(new Rig().peer().open(), [100, 130, 130, 130, 130, 130, 130, 130, 130, 130]);
    const ratios = sizes.slice(1).map((size, round) => size / sizes[round]);
    expect(ratios[0]).toBe(2);
    for (const ratio of ratios.slice(2, 5)) expect(ratio).toBeCloseTo(1.25, 1);
    expect(ratios.at(-1)).toBeLessThan(1.05);
  });

  it("does not slow for that in a later slow start, which has a threshold to stop at", () => {
    const peer = new Rig().peer().open();
    peer.drain(peer.write(pattern(310_000)));
    peer.write(pattern(1000));
    peer.next();
    peer.next();
    peer.send("A");
    const sizes = flights(peer, [100, 100, 100, 100, 130, 160, 190]);
    expect(sizes.slice(1).map((size, round) => size / sizes[round])).toEqual(Array(6).fill(2));
  });

  it("without SACK doubles up to half the lost flight, and then adds a segment a round trip (RFC 5681)", () => {
    const peer = inFlight(60, { sack: false });
    const sizes = peer.drain(peer.next()).map(({ length }) => length);
    expect(sizes.slice(0, 8)).toEqual([1, 2, 4, 5, 6, 7, 8, 9]);
  });

  it.each([true, false])("stops in congestion avoidance while the window is unused; SACK: %s", (sack) => {
    const peer = inFlight(10, { sack, ecn: true });
    peer.send("AE", { ack: edge(1) });
    peer.send("A");
    const reduced = windowOf(peer);
    for (let round = 0; round < 60; round++) peer.drain(peer.write(pattern(1000)));
    expect([reduced, windowOf(peer) <= reduced + 1]).toEqual([sack ? 7 : 4, true]);
  });
});

describe("a tail loss probe (RFC 8985 section 7)", () => {
  it.each([
    [1, 200 + 2 * 10],
    [2, 1 + 2 * 10],
  ])("behind %i segments waits %i ms, but never longer than the timeout", (segments, wait) => {
    const peer = new Rig().peer().open(10);
    const sent = [peer.write(pattern(1000 * segments))[0], ...peer.next()];
    expect(gaps(sent)[0]).toBeCloseTo(Math.min(wait, 210), -0.5);
    expect(peer.rig.events.retransmission_timeout).toBeUndefined();
  });

  it.each([
    ["a new ACK: it mended a loss", () => {}, 7],
    ["a D-SACK: it was needless", (peer) => acknowledge(peer, 2, [1, 2]), 10],
    ["a duplicate ACK: it was needless", (peer) => acknowledge(peer, 2), 10],
  ])("is judged by %s", (_, meanwhile, window) => {
    const peer = inFlight(2);
    expect(numbers(peer.next())).toEqual([1]);
    peer.wait(100);
    acknowledge(peer, 2);
    peer.write(pattern(1000));
    expect(windowOf(peer)).toBe(10);
    meanwhile(peer);
    acknowledge(peer, 3);
    expect(windowOf(peer)).toBe(window);
  });

  it("is not sent without SACK, nor after a timeout", () => {
    const [without, timedOut] = [inFlight(5, { sack: false }), inFlight(5)];
    for (const peer of [without, timedOut]) peer.wait(500);
    acknowledge(timedOut, 1);
    for (const peer of [without, timedOut]) peer.wait(5 * SECOND);
    expect([without, timedOut].map(({ rig }) => rig.events.tail_loss_probe)).toEqual([undefined, 1]);
  });

  it("is not sent before there is a round trip to time it by", () => {
    const peer = new Rig().peer({ timestamps: false });
    peer.dial();
    peer.next();
    peer.send("SA");
    peer.write(pattern(3000));
    expect(peer.wait(900)).toEqual([]);
  });

  it("goes again once something has been delivered", () => {
    const peer = inFlight(5);
    peer.next();
    acknowledge(peer, 1);
    expect([numbers(peer.next()), peer.rig.events.tail_loss_probe]).toEqual([[4], 2]);
  });
});

describe("the reordering window (RFC 8985 section 6.2)", () => {
  /** Loses the first of four new segments, and returns how long after the others' SACK it goes again. */
  function patience(peer: Peer, afterwards = (_first: number) => {}): number {
    const [first] = numbers(peer.write(pattern(4000)));
    peer.wait(100);
    const start = peer.rig.now;
    const atOnce = acknowledge(peer, first, [first + 1, first + 4]);
    const [again] = atOnce.length > 0 ? atOnce : peer.next();
    peer.wait(100);
    peer.send("A");
    afterwards(first);
    return Math.round((again.at - start) / 25) * 25;
  }

  it("is nothing once three segments are SACKed, until reordering has been seen", () => {
    const peer = inFlight(2);
    acknowledge(peer, 0, [1, 2]);
    acknowledge(peer, 2);
    expect([patience(new Rig().peer().open()), patience(peer)]).toEqual([0, 25]);
  });

  it("grows by a quarter of a round trip for each round with a D-SACK, up to a whole one", () => {
    const peer = new Rig().peer().open();
    const reportTwice = (first) => acknowledge(peer, first + 4, [first, first + 1]);
    expect([1, 2, 3, 4, 5].map(() => patience(peer, reportTwice))).toEqual([0, 50, 75, 100, 100]);
  });

  it("shrinks again after sixteen recoveries without one", () => {
    const peer = new Rig().peer().open();
    patience(peer, (first) => acknowledge(peer, first + 4, [first, first + 1]));
    const waits = Array.from({ length: 17 }, () => {
      peer.drain(peer.write(pattern(40_000)));
      return patience(peer);
    });
    expect(waits).toEqual([...Array(16).fill(50), 25]);
  });
});

describe("undoing a reduction", () => {
  function afterTimeout(echo: "original" | "retransmission") {
    const peer = new Rig().peer({ sack: false }).open();
    const [original] = peer.write(pattern(40_000));
    const [retransmission] = peer.next();
    return { peer, sent: peer.send("A", { ack: edge(1), ...peer.echoing({ original, retransmission }[echo]) }) };
  }

  it("follows an ACK that echoes the original's timestamp, and repeats no more (RFC 3522)", () => {
    const { peer, sent } = afterTimeout("original");
    expect([numbers(sent), windowOf(peer), peer.rig.events.spurious_recovery]).toEqual([[10, 11], 11, 1]);
  });

  it("does not follow one that echoes the retransmission's", () => {
    const { peer, sent } = afterTimeout("retransmission");
    expect([numbers(sent), peer.rig.events.spurious_recovery]).toEqual([[1, 2], undefined]);
  });

  it("needs a D-SACK for every retransmission, and none for older data counts (RFC 3708)", () => {
    const peer = inFlight(10, { timestamps: false, mss: 1000 });
    acknowledge(peer, 1);
    expect(numbers(acknowledge(peer, 1, [3, 10]))).toEqual([1, 2]);
    acknowledge(peer, 10);
    const undone = [0, 1, 2, 2].map((segment) => {
      acknowledge(peer, 10, [segment, segment + 1]);
      return peer.rig.events.spurious_recovery;
    });
    expect(undone).toEqual([undefined, undefined, 1, 1]);
  });

  it("takes a block inside the second for a D-SACK too (RFC 2883 section 4)", () => {
    const undone = [
      [
        [1, 2],
        [1, 10],
      ],
      [
        [1, 2],
        [2, 10],
      ],
      [
        [9, 10],
        [1, 9],
      ],
    ].map((blocks) => {
      const peer = inFlight(10, { timestamps: false, mss: 1000 });
      peer.wait(100);
      acknowledge(peer, 0, [1, 10]);
      acknowledge(peer, 0, ...blocks);
      return peer.rig.events.spurious_recovery;
    });
    expect(undone).toEqual([1, undefined, undefined]);
  });

  it.each(["before", "during"])("never happens where ECN asked for it %s the recovery", (when) => {
    const peer = inFlight(10, { timestamps: false, mss: 1000, ecn: true });
    peer.send(when === "before" ? "AE" : "A", { ack: edge(1) });
    acknowledge(peer, 1, [2, 10]);
    peer.send(when === "during" ? "AE" : "A");
    acknowledge(peer, 10, [1, 2]);
    expect([peer.info.retransmits, peer.rig.events.spurious_recovery, windowOf(peer) <= 7]).toEqual([
      1,
      undefined,
      true,
    ]);
  });
});

describe("ECN", () => {
  it("reduces the window again for an echo in a later flight, but never below two segments", () => {
    const peer = new Rig().peer({ ecn: true }).open();
    const windows = Array.from({ length: 7 }, () => {
      const [first] = numbers(peer.write(pattern(2000)));
      peer.send("AE", { ack: edge(first + 1) });
      peer.send("A");
      return windowOf(peer);
    });
    expect(windows).toEqual([7, 4, 3, 2, 2, 2, 2]);
  });
});
