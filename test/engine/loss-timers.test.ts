import { describe, expect, it } from "vitest";
import { pattern } from "./support/application.js";
import { acknowledge, edge, inFlight, numbers } from "./support/flights.js";
import { Rig } from "./support/rig.js";

/** How long the engine is silent from now on. */
function silence(peer): number {
  const start = peer.rig.now;
  return peer.next()[0].at - start;
}

describe("the wait for a tail loss probe, on a round trip of 10 ms (RFC 8985 section 7.2)", () => {
  function sending(segments: number) {
    const peer = new Rig().peer().open(10);
    // A timeout far enough away not to cap the wait.
    peer.connection.roundTrip.backoff = 2;
    peer.write(pattern(1000 * segments));
    return peer;
  }

  it("allows for a delayed ACK behind one segment", () => {
    expect(silence(sending(1))).toBe(220);
  });

  it("does not while there is a hole, since that is acknowledged at once", () => {
    const peer = sending(4);
    peer.wait(10);
    expect([numbers(acknowledge(peer, 0, [1, 4])), silence(peer)]).toEqual([[0], 21]);
  });

  it("does not during a repair", () => {
    const peer = sending(5);
    peer.wait(10);
    acknowledge(peer, 0, [1, 4]);
    peer.wait(10);
    peer.connection.roundTrip.backoff = 2;
    acknowledge(peer, 4);
    expect([silence(peer), peer.rig.events.tail_loss_probe]).toEqual([21, 1]);
  });

  it("does not begin while the reordering timer runs", () => {
    const peer = inFlight(3);
    acknowledge(peer, 0, [1, 2]);
    const { deadlines, recovery } = peer.connection;
    expect([deadlines.tailProbe, recovery.reorderDeadline - peer.rig.now]).toEqual([0, 25]);
  });
});

describe("a tail loss probe", () => {
  it("repeats the highest segment that was not SACKed", () => {
    const peer = inFlight(6);
    expect(numbers(acknowledge(peer, 0, [1, 2], [3, 6]))).toEqual([0, 2]);
    expect([numbers(peer.next()), peer.rig.events.tail_loss_probe]).toEqual([[2], 1]);
  });

  it("in a recovery costs no second reduction", () => {
    const peer = inFlight(4);
    acknowledge(peer, 0, [1, 4]);
    peer.next();
    acknowledge(peer, 4);
    peer.drain(peer.write(pattern(1000)));
    expect([peer.rig.events.tail_loss_probe, peer.connection.sender.slowStartThreshold]).toEqual([1, 7000]);
  });

  it("is not cleared of blame by an ACK that only SACKs later data (section 7.4)", () => {
    const peer = inFlight(2);
    peer.next();
    acknowledge(peer, 2);
    peer.write(pattern(2000));
    acknowledge(peer, 2, [3, 4]);
    acknowledge(peer, 4);
    expect(peer.connection.sender.slowStartThreshold).toBe(7000);
  });

  it("is cleared by a duplicate ACK, but not by one from before the probe's end", () => {
    const thresholds = [1, 2].map((duplicated) => {
      const peer = inFlight(2);
      peer.next();
      acknowledge(peer, duplicated);
      peer.write(pattern(1000));
      acknowledge(peer, duplicated);
      acknowledge(peer, 3);
      return peer.connection.sender.slowStartThreshold < 10_000;
    });
    expect(thresholds).toEqual([true, false]);
  });
});

describe("a D-SACK (RFC 8985 section 6.2, step 4)", () => {
  const stepsOf = (peer): number => peer.connection.recovery.reorderSteps;

  it("widens the reordering window once in a round trip", () => {
    const peer = inFlight(10);
    acknowledge(peer, 0, [2, 10]);
    peer.write(pattern(2000));
    const steps = [10, 10, 12].map((through) => acknowledge(peer, through, [0, 1]) && stepsOf(peer));
    expect(steps).toEqual([2, 2, 3]);
  });

  it("does not where nothing was sent twice, so the network made the copy", () => {
    const peer = inFlight(3);
    acknowledge(peer, 0, [1, 2]);
    acknowledge(peer, 2, [0, 1]);
    expect(stepsOf(peer)).toBe(1);
  });

  it("is remembered for sixteen repairs, of which an ECN echo is none", () => {
    const peer = inFlight(4, { ecn: true });
    acknowledge(peer, 0, [1, 4]);
    acknowledge(peer, 4);
    acknowledge(peer, 4, [0, 1]);
    peer.write(pattern(2000));
    peer.send("AE", { ack: edge(5) });
    peer.send("A");
    expect([peer.rig.events.ecn_reduction, peer.connection.recovery.reorderPersist]).toEqual([1, 16]);
  });
});

describe("an echoed timestamp undoes nothing (RFC 3522 section 3.2)", () => {
  it("if it is older only than the second retransmission", () => {
    const peer = inFlight(4, { sack: false });
    const [first] = peer.next();
    peer.next();
    peer.send("A", { ack: edge(1), ...peer.echoing(first) });
    expect(peer.rig.events.spurious_recovery).toBeUndefined();
  });

  it("if it is not on the first ACK that follows", () => {
    const peer = new Rig().peer({ sack: false }).open();
    const [original] = peer.write(pattern(4000));
    peer.next();
    acknowledge(peer, 1);
    peer.send("A", { ack: edge(2), ...peer.echoing(original) });
    expect(peer.rig.events.spurious_recovery).toBeUndefined();
  });

  it("after an ECN echo", () => {
    const peer = new Rig().peer({ sack: false, ecn: true }).open();
    const [original] = peer.write(pattern(4000));
    peer.next();
    peer.send("AE", { ack: 1 });
    peer.send("A", peer.echoing(original));
    expect(peer.rig.events.spurious_recovery).toBeUndefined();
  });
});

it.each([false, true])(
  "the next hop is asked for again from the second silence in a row; with a probe first: %s",
  (sack) => {
    const peer = inFlight(3, { sack });
    let count = 0;
    peer.rig.onStalled = () => count++;
    expect([1, 2, 3].map(() => peer.next() && count)).toEqual([0, 1, 2]);
  },
);
