import { describe, expect, it } from "vitest";
import { ECN } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { acknowledge, edge, inFlight, numbers } from "./support/flights.js";
import { lines } from "./support/peer.js";
import { Rig, SECOND } from "./support/rig.js";

describe("slow start", () => {
  it("begins with ten segments, and doubles each round trip (RFC 6928)", () => {
    const peer = new Rig().peer().open();
    expect(peer.drain(peer.write(pattern(150_000))).map(({ length }) => length)).toEqual([10, 20, 40, 80]);
  });

  it("gains nothing from ACKs that split a segment (RFC 3465)", () => {
    const peer = inFlight(100);
    const sent = Array.from({ length: 100 }, (_, index) => peer.send("A", { ack: 11 + index * 10 })).flat();
    expect(sent.length).toBeLessThanOrEqual(2);
  });

  it("does not grow a window that the application leaves unused (RFC 9438 section 5.8)", () => {
    const peer = new Rig().peer().open();
    for (let round = 0; round < 100; round++) peer.drain(peer.write(pattern(1000)));
    expect(peer.write(pattern(100_000)).length).toBeLessThanOrEqual(11);
  });

  it("begins again after an idle time (RFC 5681 section 4.1)", () => {
    const peer = new Rig().peer().open();
    peer.drain(peer.write(pattern(150_000)));
    peer.wait(60 * SECOND);
    expect(peer.write(pattern(100_000)).length).toBe(10);
  });

  it("begins from one segment after a timeout", () => {
    const peer = inFlight(10, { sack: false });
    expect(peer.drain(peer.next()).slice(0, 3).map(numbers)).toEqual([[0], [1, 2], [3, 4, 5, 6]]);
  });
});

describe("recovery with SACK (RFC 6675, RFC 8985)", () => {
  it("sends a segment again once three after it have arrived", () => {
    const peer = inFlight(10);
    expect([...acknowledge(peer, 0, [1, 2]), ...acknowledge(peer, 0, [1, 3])]).toEqual([]);
    expect(numbers(acknowledge(peer, 0, [1, 4]))).toEqual([0]);
    expect(acknowledge(peer, 0, [1, 10])).toEqual([]);
  });

  it("mends several holes in one round trip, and sends nothing that arrived", () => {
    const peer = inFlight(10);
    const sent = [
      acknowledge(peer, 0, [1, 3]),
      acknowledge(peer, 0, [4, 6], [1, 3]),
      acknowledge(peer, 0, [7, 8], [4, 6], [1, 3]),
      acknowledge(peer, 0, [7, 9], [4, 6], [1, 3]),
      acknowledge(peer, 0, [7, 10], [4, 6], [1, 3]),
    ];
    expect(numbers(sent.flat())).toEqual([0, 3, 6]);
    expect(peer.rig.events.fast_recovery).toBe(1);
  });

  it.each([0, 1])("counts a last segment with FIN as arrived, whether or not its block covers the FIN (%i)", (fin) => {
    const peer = new Rig().peer().open();
    peer.end(pattern(2000));
    peer.wait(100);
    const sent = [...peer.send("A", { ack: 1, sack: [[1001, 2001 + fin]] }), ...peer.wait(30)];
    expect(numbers(sent)).toEqual([0]);
  });

  it("waits a quarter of a round trip for a segment that may only be late", () => {
    const peer = inFlight(3);
    expect([...acknowledge(peer, 0, [1, 2]), ...peer.wait(20)]).toEqual([]);
    expect(numbers(peer.wait(10))).toEqual([0]);
  });

  it("keeps its window when the late segment arrives", () => {
    const peer = inFlight(3);
    acknowledge(peer, 0, [1, 3]);
    peer.wait(10);
    expect([...acknowledge(peer, 3), ...peer.wait(SECOND)]).toEqual([]);
    expect(peer.info).toMatchObject({ retransmits: 0, congestionWindow: 10 });
  });

  it("finds a lost retransmission without a timeout", () => {
    const peer = inFlight(30);
    const sent = [2, 3, 4, 5, 6, 7, 8, 9, 10].flatMap((upTo) => [...acknowledge(peer, 0, [1, upTo]), ...peer.wait(1)]);
    expect(numbers(sent)).toContain(0);
    peer.wait(100);
    const again = [...acknowledge(peer, 0, [1, numbers(sent).at(-1) + 1]), ...peer.wait(30)];
    expect([numbers(again)[0], peer.rig.events.retransmission_timeout]).toEqual([0, undefined]);
  });

  it("probes a lost tail after two round trips, and mends it without a timeout", () => {
    const peer = inFlight(5);
    expect(peer.wait(95)).toEqual([]);
    expect(numbers(peer.wait(15))).toEqual([4]);
    peer.wait(90);
    expect(numbers(peer.drain(acknowledge(peer, 0, [4, 5])).flat())).toEqual([0, 1, 2, 3]);
    expect(peer.rig.events.retransmission_timeout).toBeUndefined();
  });

  it("probes with two new segments where there are some, and only once", () => {
    const peer = inFlight(20);
    expect(numbers([...peer.next(), ...peer.next()])).toEqual([10, 11, 0]);
    expect(peer.rig.events).toMatchObject({ tail_loss_probe: 1, retransmission_timeout: 1 });
  });

  it("spreads the reduction over the round trip, and ends at 0.7 of the window (RFC 6937, RFC 9438)", () => {
    const peer = new Rig().peer().open();
    const flight = peer.acknowledgeEach(peer.acknowledgeEach(peer.write(pattern(400_000))));
    expect(numbers(flight)).toEqual(Array.from({ length: 40 }, (_, index) => 30 + index));
    peer.wait(100);
    const perAck = flight.slice(1).map((_, index) => acknowledge(peer, 30, [31, 32 + index]).length);
    const sum = (counts) => counts.reduce((all, count) => all + count);
    expect(Math.max(...perAck)).toBeLessThanOrEqual(2);
    expect(sum(perAck.slice(0, 20))).toBeGreaterThanOrEqual(12);
    expect(Math.abs(sum(perAck) - 28)).toBeLessThanOrEqual(2);
    peer.wait(100);
    peer.send("A");
    expect(Math.abs(peer.info.congestionWindow - 28)).toBeLessThanOrEqual(2);
  });

  it("restores the window when a D-SACK shows that nothing was lost (RFC 3708)", () => {
    const peer = inFlight(10, { timestamps: false, mss: 1000 });
    expect(numbers(acknowledge(peer, 0, [1, 6]))).toEqual([0]);
    acknowledge(peer, 10);
    peer.wait(100);
    acknowledge(peer, 10, [0, 1]);
    expect(peer.info.congestionWindow).toBeGreaterThanOrEqual(10);
    expect(peer.rig.events.spurious_recovery).toBe(1);
  });

  it("still holds SACKed data for a peer that discards it (RFC 2018 section 8)", () => {
    const peer = inFlight(5);
    acknowledge(peer, 0, [1, 5]);
    peer.wait(100);
    let through = 1;
    acknowledge(peer, through);
    while (through < 5) {
      const again = peer.next();
      expect(again[0].text).toBe(pattern(5000).slice(through * 1000, through * 1000 + 1000));
      through = numbers(again).at(-1) + 1;
      peer.rig.deliver(peer.frame("A", { ack: edge(through) }));
    }
    expect(peer.info.sendQueue).toBe(0);
  });

  it.each([
    ["beyond what was sent", [20, 30]],
    ["back to front", [8, 2]],
    ["around the whole sequence space", [5, 2_147_480]],
  ])("ignores a block that is %s", (_, range) => {
    const peer = inFlight(10);
    expect([1, 2, 3].flatMap(() => acknowledge(peer, 0, range))).toEqual([]);
  });

  it("is not made to send slivers by blocks of one byte", () => {
    const peer = inFlight(10);
    const sent = Array.from({ length: 2000 }, (_, index) =>
      peer.send("A", { ack: 1, sack: [[3 + 4 * index, 4 + 4 * index]] }),
    );
    expect([...sent.flat(), ...peer.wait(SECOND)].length).toBeLessThan(40);
  });
});

describe("recovery without SACK (RFC 6582)", () => {
  const duplicates = (peer, through, count) => Array.from({ length: count }, () => numbers(acknowledge(peer, through)));

  it("sends new data for two duplicate ACKs, and the lost segment for the third (RFC 3042)", () => {
    const peer = inFlight(30, { sack: false });
    expect([duplicates(peer, 0, 3), peer.info.congestionControl]).toEqual([[[10], [11], [0]], "newreno"]);
  });

  it("mends the next hole at each partial ACK, and reduces the window once", () => {
    const peer = inFlight(10, { sack: false });
    duplicates(peer, 0, 7);
    expect([3, 6].map((through) => numbers(acknowledge(peer, through)))).toEqual([[3], [6]]);
    acknowledge(peer, 10);
    expect([peer.info.congestionWindow <= 5, peer.rig.events.fast_recovery]).toEqual([true, 1]);
  });

  it("counts neither data nor a window update as a duplicate", () => {
    const peer = inFlight(10, { sack: false });
    for (const window of [1000, 2000, 3000, 4000]) peer.send("A", { ack: 1, window });
    for (const data of "abcd") peer.send("A", { ack: 1, window: 4000, data });
    expect(peer.info.retransmits).toBe(0);
  });

  it("does not take the duplicates that follow a timeout for a new loss", () => {
    const peer = inFlight(10, { sack: false });
    peer.next();
    acknowledge(peer, 4);
    duplicates(peer, 4, 4);
    expect(peer.rig.events.fast_recovery).toBeUndefined();
  });
});

describe("CUBIC (RFC 9438)", () => {
  it("levels off at the window of the last loss, and then grows ever faster", () => {
    const peer = new Rig().peer({ ecn: true }).open();
    let flight = peer.write("x".repeat(20_000_000));
    while (flight.length < 160) flight = peer.acknowledgeEach(flight);
    peer.wait(100);
    const before = peer.info.congestionWindow;
    flight = [...flight.slice(1), ...peer.send("AE", { ack: flight[1].seq })];
    const windows = Array.from({ length: 90 }, () => {
      flight = peer.acknowledgeEach(flight);
      return peer.info.congestionWindow;
    });
    const plateau = Math.cbrt((before * 0.3) / 0.4);
    for (const round of [10, 30, 50, 70, 89]) {
      const expected = 0.4 * (round / 10 - plateau) ** 3 + before;
      expect(Math.abs(windows[round] - expected), `round ${round}`).toBeLessThan(0.05 * before);
    }
  });
});

describe("ECN (RFC 3168)", () => {
  it.each([
    ["SEC", "SAE", ECN.capable0],
    ["SE", "SA", ECN.notCapable],
    ["S", "SA", ECN.notCapable],
  ])("answers %s with %s", (flags, answer, marking) => {
    const peer = new Rig().peer();
    expect(peer.send(flags)).toMatchObject([{ flags: answer, ecn: ECN.notCapable }]);
    peer.send("A");
    expect(peer.write("data")).toMatchObject([{ ecn: marking }]);
  });

  it("is asked for by a client only in its first SYN, and not taken from a reflection", () => {
    const peer = new Rig().peer();
    expect([...peer.dial({ ecn: true }), ...peer.next()].map(({ flags }) => flags)).toEqual(["SEC", "S"]);
    const reflecting = new Rig().peer();
    reflecting.dial({ ecn: true }, "data");
    expect(reflecting.send("SAEC")).toMatchObject([{ text: "data", ecn: ECN.notCapable }]);
  });

  it("marks neither ACKs nor retransmissions", () => {
    const peer = new Rig({ stateless: true }).peer({ ecn: true }).open();
    const sent = [...peer.sendAndWait("A", { data: "x" }), ...peer.write("y"), ...peer.next()];
    expect(sent.map(({ ecn }) => ecn)).toEqual([ECN.notCapable, ECN.capable0, ECN.notCapable]);
  });

  it.each([4, 6])("echoes congestion over IPv%i until the sender has reacted", (family) => {
    const peer = new Rig().peer({ family, ecn: true }).open();
    const echoes = (flags, ecn) => peer.sendAndWait(flags, { data: "x", ecn })[0].flags.includes("E");
    expect([
      echoes("A", ECN.capable0),
      echoes("A", ECN.congested),
      echoes("A", ECN.capable0),
      echoes("AC", ECN.congested),
      echoes("AC", ECN.capable0),
    ]).toEqual([false, true, true, true, false]);
  });

  it("reduces the window once for a flight of echoes, says so once, and repeats nothing", () => {
    const peer = inFlight(100, { ecn: true });
    const sent = Array.from({ length: 10 }, (_, index) => peer.send("AE", { ack: edge(index + 1) })).flat();
    expect(lines(sent).filter((line) => line.startsWith("AC"))).toEqual(["AC 10001+1000 ack 1"]);
    expect([sent.length, peer.info.retransmits, peer.rig.events.ecn_reduction]).toEqual([7, 0, 1]);
  });

  it("ignores an echo where it was not agreed", () => {
    const peer = inFlight(100);
    peer.send("AE");
    expect(peer.info.congestionWindow).toBeGreaterThan(10);
  });
});
