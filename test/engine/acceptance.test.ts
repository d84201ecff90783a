import { describe, expect, it } from "vitest";
import { FastOpenCache } from "../../agent/tcp/fast-open/cookie-cache.js";
import { withVerdict } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { lines, type Peer } from "./support/peer.js";
import { Rig, SECOND } from "./support/rig.js";
import { reach } from "./support/states.js";
import { TCPCT, TcpctPeer } from "./support/tcpct-peer.js";

// Which arriving segments count, to the byte (RFC 9293 section 3.10.7.4).

/** A connection whose receive window has just so many bytes left, and does not open again. */
function narrowed(window: number): Peer {
  const peer = new Rig().peer({ windowScale: null }).open();
  peer.app.reading = false;
  Object.assign(peer.connection.receiver, { capacity: window, windowEnd: peer.isn + 1 + window });
  return peer;
}

describe("the window's edge", () => {
  it.each([
    [100, 101, {}],
    [100, 102, { out_of_window: 1 }],
    [0, 2, {}],
    [0, 3, { out_of_window: 1 }],
  ])("with a window of %i, an ACK at %i leaves the drops %j", (window, seq, drops) => {
    const peer = narrowed(window);
    peer.send("A", { seq });
    expect(peer.rig.drops).toEqual(drops);
  });

  it("takes the ACK of a probe's byte in a closed window, but not of data beyond that", () => {
    const queues = [1, 2].map((seq) => {
      const peer = narrowed(0);
      peer.connection.receiver.capacity = 0;
      peer.write("sent");
      peer.send("A", { seq, data: "x" });
      return peer.info.sendQueue;
    });
    expect(queues).toEqual([0, 4]);
  });

  it("takes a FIN behind data that just fills the window", () => {
    const peer = narrowed(100);
    expect([lines(peer.send("FA", { data: pattern(100) })), peer.rig.drops]).toEqual([["A 1 ack 102"], {}]);
  });

  it("tells the application nothing of data that lay wholly beyond it", () => {
    const peer = narrowed(3);
    peer.send("A", { data: "abc" });
    peer.send("A", { data: "d" });
    expect(peer.app.calls).toEqual(["readable"]);
  });

  it("is no further than a FIN that overtook data", () => {
    const peer = new Rig().peer().open();
    peer.send("A", { seq: 3, data: "cdef" });
    peer.send("FA", { seq: 5 });
    peer.send("A", { seq: 1, data: "ab" });
    expect([peer.app.text, peer.app.ended, peer.rig.events.out_of_order]).toEqual(["abcd", true, 1]);
  });
});

describe("an ACK goes at once", () => {
  it.each([
    ["for a second small segment", () => new Rig().peer().open(), [1, 1], [0, 1]],
    ["for more than an MSS in one frame", () => new Rig().peer().open(), [1013], [1]],
    ["not for just an MSS", () => new Rig().peer().open(), [1012], [0]],
    ["for a segment that fills the window", () => narrowed(100), [100], [1]],
    ["not for one that leaves a byte", () => narrowed(100), [99], [0]],
  ])("%s", (_, open, lengths, acks) => {
    const peer = open();
    expect(lengths.map((length) => peer.send("A", { data: pattern(length) }).length)).toEqual(acks);
  });

  it.each([
    [false, 2],
    [true, 1],
  ])("for a gap behind unacknowledged data; with SACK %s, as %i segments", (sack, count) => {
    const peer = new Rig().peer({ sack }).open();
    peer.send("A", { data: "a" });
    expect(lines(peer.send("A", { seq: 5, data: "e" }))).toEqual(Array(count).fill("A 1 ack 2"));
  });

  it("for the first congestion mark on data, not for the next, nor for one on an ACK (RFC 3168 section 6.1.3)", () => {
    const peer = new Rig().peer({ ecn: true }).open();
    const answers = ["", "a", "b"].map((data) => peer.send("A", { data, ecn: 3 }).map(({ flags }) => flags));
    expect(answers).toEqual([[], ["AE"], []]);
    expect(peer.sendAndWait("AC", { data: "c" })[0].flags).toBe("A");
  });

  it("with no echo of a mark where ECN was not agreed", () => {
    expect(new Rig().peer().open().sendAndWait("A", { data: "a", ecn: 3 })[0].flags).toBe("A");
  });

  it.each([
    [true, ["A 1+2 ack 1"]],
    [false, ["A 1 ack 1", "A 1+2 ack 1"]],
  ])("beyond a gap, on data only for a peer with SACK: %s", (sack, sent) => {
    const peer = new Rig().peer({ sack }).open();
    peer.app.write("hi");
    expect(lines(peer.send("A", { seq: 5, data: "e" }))).toEqual(sent);
  });

  it("for old data, and for a peer without SACK on our own data, since it is no duplicate ACK", () => {
    const peer = new Rig().peer({ sack: false }).open();
    peer.sendAndWait("A", { data: "a" });
    peer.app.write("hi");
    expect(lines(peer.send("A", { seq: 1, data: "a" }))).toEqual(["A 1+2 ack 2"]);
  });
});

describe("an ACK", () => {
  it("that is older than SND.UNA sets no window", () => {
    const peer = new Rig().peer({ windowScale: null }).open();
    peer.drain(peer.write("sent"));
    peer.send("A", { ack: 2, window: 7 });
    expect(peer.info.sendWindow).toBe(65_535);
  });

  it("has no SACK blocks where they were not agreed", () => {
    const peer = new Rig().peer({ sack: false }).open();
    peer.write(pattern(5000));
    peer.send("A", { ack: 1, sack: [[1001, 5001]] });
    expect(peer.connection.sender.scoreboard.sackedBytes).toBe(0);
  });

  it("is not read for blocks that an earlier one left behind", () => {
    const rig = new Rig();
    const subject = rig.peer().open();
    subject.write(pattern(9000));
    rig.inject(
      withVerdict(
        {},
        subject.frame("A", {
          seq: 0,
          ack: 1,
          sack: [
            [1001, 2001],
            [5001, 6001],
          ],
        }),
      ),
    );
    subject.send("A", { ack: 1, sack: [[1001, 2001]] });
    expect(subject.connection.sender.scoreboard.sackedBytes).toBe(1000);
  });

  it("brings no timestamps where they were not agreed", () => {
    const peer = new Rig().peer({ timestamps: false }).open();
    const [ack] = peer.sendAndWait("A", { data: "x", timestamps: { value: 5 } });
    expect([ack.timestamps, peer.app.text]).toEqual([undefined, "x"]);
  });

  it("may report a duplicate where nothing was ever lost", () => {
    const peer = new Rig().peer().open();
    peer.write(pattern(2000));
    for (const ack of [1001, 2001, 2001]) peer.send("A", { ack, sack: [[1, 1001]] });
    expect([peer.state, peer.rig.faulted]).toEqual(["ESTABLISHED", false]);
  });

  it.each([
    ["a FIN that went alone", (peer) => [peer.write(pattern(3000)), peer.end()], [2001, 3001], 1000],
    ["a FIN on a later segment", (peer) => peer.end(pattern(3000)), [1001, 2001], 1000],
    ["a FIN on its last segment", (peer) => peer.end(pattern(3000)), [2001, 3001], 1001],
  ])("with a block before %s covers only what arrived", (_, send, block, sacked) => {
    const peer = new Rig().peer().open();
    send(peer);
    peer.send("A", { ack: 1, sack: [block] });
    expect(peer.connection.sender.scoreboard.sackedBytes).toBe(sacked);
  });

  it.each([
    [1, 101],
    [1001, 201],
  ])("of %i after 100 ms puts the tail loss probe %i ms away", (ack, wait) => {
    const peer = new Rig().peer().open();
    peer.write(pattern(4000));
    peer.wait(100);
    peer.send("A", { ack });
    expect(peer.connection.deadlines.tailProbe - peer.rig.now).toBe(wait);
  });

  it.each([
    [1, 100],
    [5, 110],
  ])("of %i times a retransmission by its echo only if it advances (RFC 7323 section 4.1)", (ack, rttMs) => {
    const peer = new Rig().peer({ sack: false }).open();
    peer.write("lost");
    peer.next();
    peer.wait(180);
    peer.send("A", { ack });
    expect(peer.info.rttMs).toBe(rttMs);
  });

  it("that comes within the same microsecond is a round trip too", () => {
    const peer = new Rig().peer({ timestamps: false }).open(80);
    peer.write("x");
    peer.send("A");
    expect(peer.info.rttMs).toBe(70);
  });

  it.each([0, 500])("that repeats with a window of %i does not put the retransmission off", (window) => {
    const peer = new Rig().peer({ sack: false }).open();
    peer.write("lost");
    peer.send("A", { ack: 1, window });
    peer.next();
    const { retransmit } = peer.connection.deadlines;
    peer.wait(100);
    peer.send("A", { ack: 1, window });
    expect(peer.connection.deadlines.retransmit).toBe(retransmit);
  });

  it("that nobody asked for does not put the probe of a closed window off", () => {
    const peer = new Rig().peer({ window: 0 }).open();
    peer.write("waiting");
    peer.wait(200);
    expect(lines([...peer.send("A"), ...peer.wait(100)])).toEqual(["A 0 ack 1"]);
  });
});

describe("a refused segment", () => {
  it("is challenged ten times a second, and each one beyond that is counted", () => {
    const peer = new Rig().peer().open();
    const answers = Array.from({ length: 12 }, () => peer.send("A", { ack: 500, data: "x", seq: 1 })).flat();
    expect([answers.length, peer.rig.drops, peer.app.text]).toEqual([
      10,
      { bad_acknowledgment: 12, reply_limit: 2 },
      "",
    ]);
  });

  it("in SYN-RECEIVED delivers nothing", () => {
    const peer = reach(new Rig().peer(), "SYN-RECEIVED");
    peer.send("A", { ack: 9, data: "x" });
    expect(peer.info.receiveQueue).toBe(0);
  });

  it("with data gets a reset from a released connection that has said all", () => {
    const peer = new Rig().peer().open();
    peer.act((app) => app.stream.release());
    peer.send("A");
    expect([lines(peer.send("A", { seq: 9, data: "x" })), peer.app.closed]).toEqual([["RA 2 ack 1"], "aborted"]);
  });

  it("is not made of the FIN that comes again with the last ACK", () => {
    const peer = reach(new Rig().peer(), "LAST-ACK");
    peer.send("FA");
    expect([peer.app.closed, peer.rig.drops]).toEqual(["closed", {}]);
  });
});

describe("a repeated SYN", () => {
  it.each([
    [50, 50],
    [-50, 0],
  ])("with a timestamp %i ms on has the SYN-ACK echo one %i ms on", (step, echoed) => {
    const peer = reach(new Rig().peer(), "SYN-RECEIVED");
    expect(peer.syn({ timestamps: { value: peer.clock + step } })[0].timestamps.echo - peer.clock).toBe(echoed);
  });

  it("does not bring timestamps that the first lacked", () => {
    const peer = reach(new Rig().peer({ timestamps: false }), "SYN-RECEIVED");
    const [{ flags, timestamps }] = peer.syn({ timestamps: { value: 5 } });
    expect([flags, timestamps]).toEqual(["SA", undefined]);
  });

  it("with another sequence number is challenged", () => {
    const peer = reach(new Rig().peer(), "SYN-RECEIVED");
    expect([lines(peer.syn({ seq: 9 })), peer.rig.drops]).toEqual([["A 1 ack 1"], { unexpected_syn: 1 }]);
  });
});

describe("a reset", () => {
  it.each([
    ["just after the SYN of a fast open", false, 1, "reset"],
    ["inside the SYN's data", false, 2, undefined],
    ["just after the SYN, once the handshake has ended", true, 1, undefined],
  ])("%s", (_, established, seq, closed) => {
    const peer = new Rig().peer();
    peer.fastOpen("request");
    if (established) peer.send("A");
    peer.send("R", { seq });
    expect(peer.app.closed).toBe(closed);
  });

  it.each([
    [500, "reset"],
    [-65_534, "reset"],
    [-65_535, undefined],
  ])("with the Cookie-Pair, at %i, need only be near the window (RFC 6013 section 7)", (seq, closed) => {
    const peer = new Rig({ listener: { tcpct: TCPCT } }).peer({}, TcpctPeer).open();
    peer.send("R", { seq });
    expect(peer.app.closed).toBe(closed);
  });

  it.each([
    ["without ACK", "R", "data", "closed"],
    ["with ACK, where only the FIN is out", "RA", "", "closed"],
    ["with ACK, where data is out", "RA", "data", "reset"],
  ])("%s, after both FINs of TCPCT (RFC 6013 section 5.2)", (_, flags, data, closed) => {
    for (const first of ["ours", "theirs"]) {
      const peer = new Rig().peer({}, TcpctPeer).answer();
      if (first === "ours") peer.end(data);
      peer.send("FA", { ack: 1 });
      peer.end(first === "ours" ? "" : data);
      peer.send(flags, { ack: 1 });
      expect(peer.app.closed).toBe(closed);
    }
  });

  it("after both FINs of plain TCP is a reset", () => {
    const peer = reach(new Rig().peer(), "LAST-ACK");
    peer.send("R");
    expect(peer.app.closed).toBe("reset");
  });

  it("of ours returns a pair in the size that it came in, but never a Cookie (RFC 6013 section 7)", () => {
    const peer = Object.assign(new Rig().peer({}, TcpctPeer), { bits: 64, prefix: 3n });
    const stray = (flags, fields) => {
      peer.rig.inject(withVerdict({}, peer.frame(flags, { timestamps: { value: 7 }, ...fields })));
      return peer.take()[0];
    };
    const [paired, bare, syn] = [stray("A", { pair: true }), stray("A", {}), stray("SA", {})];
    expect([paired.cookiePair, paired.extension.echo]).toEqual([peer.pair, (3n << 32n) | 7n]);
    expect([bare, syn].map(({ options }) => options.map(({ kind }) => kind))).toEqual([[8], [8]]);
  });

  it("of ours is one of a thousand a second", () => {
    const peer = new Rig().peer();
    const sent = peer.rig.turn(Array(1001).fill(withVerdict({}, peer.frame("A", { timestamps: null }))));
    expect([sent.length, sent[0].length, peer.rig.drops.reply_limit]).toEqual([1000, 54, 1]);
  });
});

describe("a fast open's path has worked", () => {
  it.each([
    ["at data in order", { data: "x" }, true],
    ["not at data beyond a gap", { data: "x", seq: 5 }, false],
    ["not at a bare ACK", {}, false],
  ])("%s", (_, fields, worked) => {
    const peer = new Rig().peer();
    const fastOpen = new FastOpenCache(() => 0);
    fastOpen.learn({ localAddress: peer.engineAddress, remoteAddress: peer.address }, Buffer.alloc(8), 1000);
    peer.dial({ fastOpen }, "request");
    peer.send("SA");
    peer.send("A", fields);
    // SYNs that are not the server's repeats are no evidence either way.
    for (const _ of [1, 2, 3]) [peer.send("SA", { seq: 9 }), peer.send("S")];
    expect(peer.connection.trial === undefined).toBe(worked);
  });
});

describe("an ICMP error (RFC 5927 section 4.1)", () => {
  function quoting(segment, step: number) {
    const packet = Buffer.from(segment.packet);
    packet.writeUInt32BE((segment.wireSeq + step) >>> 0, 24);
    return { packet };
  }

  it.each([
    [-1, 1500],
    [0, 1300],
    [3, 1300],
    [4, 1500],
  ])("about byte %i of four in flight leaves an MTU of %i", (step, pathMtu) => {
    const peer = new Rig().peer().open();
    peer.icmp("tooBig", quoting(peer.write("four")[0], step), { mtu: 1300 });
    expect([peer.info.pathMtu, peer.rig.drops]).toEqual([pathMtu, pathMtu === 1500 ? { icmp_ignored: 1 } : {}]);
  });

  it("is ignored with nothing in flight, or with the MTU that we have", () => {
    const peer = new Rig().peer().open();
    const [sent] = peer.write("four");
    peer.icmp("tooBig", sent, { mtu: 1500 });
    peer.send("A");
    peer.icmp("tooBig", quoting(sent, 4), { mtu: 1300 });
    expect([peer.info.pathMtu, peer.rig.drops]).toEqual([1500, { icmp_ignored: 2 }]);
  });

  it.each(["SYN-SENT", "SYN-RECEIVED"])("in %s lowers the MTU, repeats no bare SYN, or ends the handshake", (state) => {
    for (const error of ["prohibited", "portUnreachable"]) {
      const peer = reach(new Rig().peer(), state);
      expect([peer.icmp("tooBig", peer.engineSyn, { mtu: 1300 }), peer.info.pathMtu]).toEqual([[], 1300]);
      peer.icmp(error, peer.engineSyn);
      expect([peer.state, peer.rig.drops]).toEqual(["CLOSED", {}]);
    }
  });
});

describe("with only the budget's reserve left", () => {
  /** A budget of 64 chunks, of which 48 may be received and the last six are the reserve. */
  function reserved(chunks = 42): Peer {
    const rig = new Rig({ limits: { bufferBytes: 64 * 4096 }, serve: (app) => Object.assign(app, { reading: false }) });
    const hog = rig.peer({ address: "198.19.0.1" }).open();
    const peer = rig.peer().open();
    peer.send("A", { data: "x" });
    hog.send("A", { data: "x" });
    hog.connection.receiver.queue.put(hog.isn + 1, new Uint8Array((chunks - 1) * 4096), 0, (chunks - 1) * 4096);
    // Both are slow now, so each has a ration of four chunks.
    peer.wait(SECOND);
    return peer;
  }

  it.each([
    [42, 16_383, {}],
    [42, 16_384, { buffer_budget: 1 }],
    [38, 16_384, {}],
  ])("%i chunks being used, a reader that is behind may add %i bytes or not: %j", (used, length, drops) => {
    const peer = reserved(used);
    peer.send("A", { data: pattern(length) });
    expect([peer.rig.drops, peer.info.receiveQueue]).toEqual([drops, drops.buffer_budget ? 1 : 1 + length]);
  });

  it("a reader that has read everything may take more than its allowance", () => {
    const peer = reserved();
    peer.act((app) => app.read());
    peer.rig.engine.core.receiveShares.allowance = () => 4096;
    peer.send("A", { data: pattern(9000) });
    expect(peer.info.receiveQueue).toBe(9000);
  });
});
