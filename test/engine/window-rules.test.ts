import { describe, expect, it } from "vitest";
import { growWindow, reduceProportionally } from "../../agent/tcp/loss/congestion.js";
import { FAST_RECOVERY, REDUCING, recoveryOf } from "../../agent/tcp/loss/recovery.js";
import { pattern } from "./support/application.js";
import { acknowledge, edge, inFlight, numbers } from "./support/flights.js";
import { Rig } from "./support/rig.js";

// The congestion window to the byte. Segments hold 1,000 bytes.

const bytesOf = (peer): number => peer.connection.sender.congestionWindow;

describe("Proportional Rate Reduction (RFC 6937 section 3)", () => {
  it.each([
    // Above ssthresh: CEIL(prr_delivered * ssthresh / RecoverFS) - prr_out.
    { pipe: 8000, delivered: 3000, sent: 1000, may: 1000 },
    { pipe: 8000, delivered: 3000, sent: 3000, may: 0 },
    // Otherwise: MIN(ssthresh - pipe, MAX(prr_delivered - prr_out, DeliveredData) + MSS).
    { pipe: 5000, delivered: 3000, sent: 1000, may: 0 },
    { pipe: 4500, delivered: 3000, sent: 1000, may: 500 },
    { pipe: 1000, delivered: 2500, sent: 1000, may: 3500 },
    { pipe: 1000, delivered: 2000, sent: 2500, may: 2000 },
    // The first retransmission goes whatever these say; after an ECN echo there is none.
    { pipe: 8000, delivered: 0, sent: 0, may: 1000 },
    { pipe: 8000, delivered: 0, sent: 0, may: 500, phase: REDUCING },
  ])("with $pipe in the pipe, $delivered delivered and $sent sent, lets $may go for 1,000 more", (row) => {
    const { connection } = new Rig().peer().open();
    const { pipe, delivered, sent, may, phase = FAST_RECOVERY } = row;
    Object.assign(connection.sender, { slowStartThreshold: 5000, scoreboard: { pipe } });
    const recovery = Object.assign(recoveryOf(connection), { phase, flightAtStart: 10_000, delivered, sent });
    reduceProportionally(connection, recovery, 1000);
    expect(connection.sender.congestionWindow - pipe).toBe(may);
  });

  it("also starts at a loss that the reordering timer finds", () => {
    const peer = inFlight(10);
    acknowledge(peer, 0, [1, 2]);
    expect([numbers(peer.next()), bytesOf(peer)]).toEqual([[0], 9000]);
  });
});

it.each([
  { threshold: 20_000, peak: 10_000, growth: 1000 },
  { threshold: 10_400, peak: 10_000, growth: 400 },
  { threshold: 20_000, peak: 5100, growth: 200 },
  { threshold: 20_000, peak: 4000, growth: 0 },
  { threshold: 10_000, peak: 8001, growth: 100 },
  { threshold: 10_000, peak: 8000, growth: 0 },
])("a window of 10,000 with ssthresh $threshold, of which $peak was used, grows by $growth (RFC 5681)", (row) => {
  const { connection } = new Rig().peer({ sack: false }).open();
  Object.assign(connection.sender, { slowStartThreshold: row.threshold, peakFlight: row.peak });
  growWindow(connection, 1000, 100_000);
  expect(connection.sender.congestionWindow - 10_000).toBe(row.growth);
});

it.each([
  [0, 20],
  [1, 10],
])("%i ms beyond a timeout's idle time, a window of 20 segments is %i (RFC 5681 section 4.1)", (beyond, segments) => {
  const peer = new Rig().peer().open();
  peer.drain(peer.write(pattern(10_000)));
  Object.assign(peer.connection.roundTrip, { smoothed: 100_000, variance: 0 });
  peer.wait(200 + beyond);
  expect(peer.write(pattern(30_000)).length).toBe(segments);
});

describe("NewReno (RFC 6582 section 3.2)", () => {
  const duplicates = (peer, through: number, count: number) =>
    Array.from({ length: count }, () => numbers(acknowledge(peer, through)));

  it("halves its rate: after the retransmission, one new segment for every two duplicates", () => {
    const peer = inFlight(40, { sack: false });
    const sent = duplicates(peer, 0, 11).map(({ length }) => length);
    expect(sent.slice(0, 3)).toEqual([1, 1, 1]);
    expect(peer.connection.sender.slowStartThreshold).toBe(5000);
    expect(sent.slice(3).reduce((sum, count) => sum + count)).toBe(4);
  });

  it("counts no more duplicates than there are segments, so forged ones open nothing", () => {
    const peer = inFlight(6, { sack: false });
    duplicates(peer, 0, 20);
    expect(peer.connection.recovery.duplicateAcks).toBe(6);
  });

  it("counts segments, not bytes, where they are short", () => {
    const peer = new Rig().peer({ sack: false }).open();
    for (const text of "abcde") peer.write(text);
    duplicates(peer, 0, 20);
    expect(peer.connection.recovery.duplicateAcks).toBe(5);
  });

  it("takes three duplicates for a loss even where fewer segments are out", () => {
    expect(duplicates(inFlight(2, { sack: false }), 0, 3)).toEqual([[], [], [0]]);
  });

  it("does not count twice what a partial ACK covers and duplicates had reported", () => {
    const peer = inFlight(10, { sack: false });
    duplicates(peer, 0, 8);
    const { recovery } = peer.connection;
    const before = recovery.delivered;
    expect(numbers(acknowledge(peer, 4))).toEqual([4]);
    expect([recovery.duplicateAcks, recovery.delivered - before]).toEqual([5, 1000]);
  });

  it("sends the next hole at a partial ACK though the pipe is full, and nothing else", () => {
    const peer = inFlight(40, { sack: false });
    duplicates(peer, 0, 3);
    expect([numbers(acknowledge(peer, 1)), numbers(acknowledge(peer, 2))]).toEqual([[1], [2]]);
  });

  it.each([
    ["data", (peer) => peer.send("A", { ack: 1, data: "x" })],
    ["a new window", (peer) => peer.send("A", { ack: 1, window: 60_000 })],
    ["a FIN", (peer) => peer.send("FA", { ack: 1 })],
  ])("does not take a segment with %s for the third duplicate (RFC 5681 section 2)", (_, send) => {
    const peer = inFlight(10, { sack: false });
    duplicates(peer, 0, 2);
    send(peer);
    expect([peer.info.retransmits, peer.connection.recovery.duplicateAcks]).toEqual([0, 2]);
  });

  it.each([
    ["during the repair that follows a timeout", "timeout", 2, 0],
    ["at the end of what was out at a timeout", "timeout", 4, 0],
    ["beyond what was out at a timeout", "timeout", 5, 1],
    ["at the end of a fast recovery", "duplicates", 4, 2],
  ])("judges three duplicates %s (section 4)", (_, cause, through, recoveries) => {
    const peer = inFlight(4, { sack: false });
    if (cause === "timeout") peer.next();
    else duplicates(peer, 0, 3);
    acknowledge(peer, Math.min(through, 4));
    peer.write(pattern(10_000));
    if (through > 4) acknowledge(peer, through);
    duplicates(peer, through, 3);
    expect(peer.rig.events.fast_recovery ?? 0).toBe(recoveries);
  });
});

describe("one reduction for each window of data", () => {
  it("covers a timeout during a recovery, and the first window comes back if both were needless", () => {
    const peer = new Rig().peer({ sack: false }).open();
    const [original] = peer.write(pattern(10_000));
    peer.wait(100);
    for (const _ of [1, 2, 3]) acknowledge(peer, 0);
    peer.next();
    expect([peer.connection.sender.slowStartThreshold, bytesOf(peer)]).toEqual([5000, 1000]);
    peer.send("A", peer.echoing(original));
    expect(bytesOf(peer)).toBeGreaterThanOrEqual(10_000);
  });

  it("covers a loss after an ECN echo", () => {
    const peer = inFlight(10, { ecn: true });
    peer.send("AE", { ack: edge(1) });
    acknowledge(peer, 1, [2, 10]);
    expect([peer.info.retransmits, peer.connection.sender.slowStartThreshold]).toEqual([1, 7000]);
  });

  it("ends at ssthresh, which the ACK that ends it does not raise", () => {
    const peer = inFlight(10, { ecn: true, sack: false });
    peer.send("AE", { ack: edge(1) });
    peer.send("A");
    expect(bytesOf(peer)).toBe(4500);
  });

  it("is not made for ECE where ECN was not agreed, nor for a duplicate without a block from a peer with SACK", () => {
    const peer = inFlight(10);
    peer.send("AE", { ack: edge(1) });
    for (const _ of [1, 2, 3]) acknowledge(peer, 1);
    expect([peer.connection.recovery, bytesOf(peer)]).toEqual([undefined, 11_000]);
  });

  it("keeps its mark just behind SND.UNA, so that a later echo counts after any number of bytes", () => {
    const peer = inFlight(2, { ecn: true });
    peer.send("AE", { ack: edge(1) });
    peer.send("A");
    peer.drain(peer.write(pattern(5000)));
    const { recovery, sender } = peer.connection;
    expect((sender.unacknowledged - recovery.point) | 0).toBe(1);
  });
});
