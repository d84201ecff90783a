import { describe, expect, it } from "vitest";
import { withVerdict } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { acknowledge, edge, inFlight, numbers } from "./support/flights.js";
import { lines, type Peer } from "./support/peer.js";
import { Rig, SECOND } from "./support/rig.js";
import { TCPCT, TcpctPeer } from "./support/tcpct-peer.js";

// The length, flags and options of what is sent.

const flagsOf = (segments) => segments.map(({ flags }) => flags.replace(/[AF]/g, ""));

describe("new data", () => {
  it.each([
    [999, ["FA 1+999 ack 1"]],
    [1000, ["FA 1+1000 ack 1"]],
    [1001, ["A 1+1000 ack 1", "FA 1001+1 ack 1"]],
  ])("of %i last bytes goes as %j, and is repeated so", (length, sent) => {
    const peer = new Rig().peer({ sack: false }).open();
    const first = peer.end(pattern(length));
    const again = [...peer.next(), ...peer.send("A", { ack: 1001 - Number(length < 1000) })];
    expect([lines(first), lines(again), flagsOf(again)]).toEqual([sent, sent, flagsOf(first)]);
  });

  it("of exactly an MSS takes the FIN along where there are no options", () => {
    const peer = new Rig().peer({ timestamps: false, mss: 1000 }).open();
    expect(lines(peer.end(pattern(1000)))).toEqual(["FA 1+1000 ack 1"]);
  });

  it("has PSH on its last segment alone, and a bare FIN has neither that nor ECT", () => {
    const peer = new Rig().peer({ ecn: true }).open();
    const sent = [...peer.write(pattern(2000)), ...peer.end()];
    expect([flagsOf(sent), sent.map(({ ecn }) => ecn)]).toEqual([
      ["", "P", ""],
      [2, 2, 0],
    ]);
  });

  it("has no CWR after a loss where ECN was not agreed", () => {
    const peer = inFlight(4);
    acknowledge(peer, 0, [1, 4]);
    acknowledge(peer, 4);
    expect(flagsOf(peer.write("x"))).toEqual(["P"]);
  });

  it.each([
    [399, []],
    [400, ["A 801+400 ack 1"]],
  ])("fills a window of %i only if that is half of the largest (RFC 9293 section 3.8.6.2.1)", (window, sent) => {
    const peer = new Rig().peer({ windowScale: null, window: 800 }).open();
    peer.write(pattern(5000));
    expect(lines(peer.send("A", { window }))).toEqual(sent);
  });

  it("before the handshake ends does not put the SYN-ACK's repeat off", () => {
    const peer = new Rig().peer();
    peer.fastOpen("request");
    peer.wait(900);
    peer.write("answer");
    expect(lines(peer.wait(100))).toEqual(["SA 0 ack 8"]);
  });

  it("goes in one segment where nothing is in flight, however small the congestion window", () => {
    const peer = new Rig().peer().open();
    peer.connection.sender.congestionWindow = 10;
    expect(numbers(peer.write(pattern(3000)))).toEqual([0]);
  });

  it("waits, even as a probe, while 8,192 segments are in flight", () => {
    const peer = inFlight(2);
    Object.defineProperty(peer.connection.sender.scoreboard, "full", { value: true });
    expect([peer.write(pattern(1000)), numbers(peer.next())]).toEqual([[], [1]]);
  });

  it("keeps the congestion window through a pause in which data was in flight", () => {
    const peer = new Rig().peer({ sack: false }).open();
    peer.drain(peer.write(pattern(10_000)));
    peer.write(pattern(3000));
    for (const through of [11, 12]) [peer.wait(150), acknowledge(peer, through)];
    peer.connection.sender.lastSentAt -= SECOND;
    peer.write("x");
    expect(peer.info.congestionWindow).toBe(20);
  });
});

describe("a retransmission", () => {
  it.each([
    [988, [["A 1+988 ack 1", 1]]],
    [989, [["A 1+989 ack 1", 0]]],
  ])("of %i bytes carries our SACK block only if both fit", (length, sent) => {
    const peer = new Rig().peer().open();
    peer.write(pattern(length));
    peer.send("A", { seq: 5, data: "x", ack: 1 });
    expect(peer.next().map((each) => [lines([each])[0], each.sack?.length ?? 0])).toEqual(sent);
  });

  it("that has no room for the block is followed by the ACK that was owed", () => {
    const peer = inFlight(4);
    const sent = peer.send("A", { seq: 5, data: "x", ack: 1, sack: [[edge(1), edge(4)]] });
    expect(sent.map(({ data, sack }) => [data.length, sack])).toEqual([
      [1000, undefined],
      [0, [[5, 6]]],
    ]);
  });

  it("restarts the timer only if it is of the first segment (RFC 6298 section 5)", () => {
    const peer = inFlight(9);
    const left = [
      [[1, 4]],
      [
        [1, 4],
        [5, 9],
      ],
    ].map((ranges) => {
      peer.wait(10);
      acknowledge(peer, 0, ...ranges);
      return peer.connection.deadlines.retransmit;
    });
    expect([peer.info.retransmits, left[1] - left[0], left[0] - peer.rig.now > 280]).toEqual([2, 0, true]);
  });

  it("of a short segment needs only its own length of the congestion window", () => {
    const peer = new Rig().peer({ sack: false }).open();
    peer.write(pattern(1100));
    peer.next();
    peer.connection.sender.congestionWindow = 1100;
    expect(lines(peer.act((app) => app.stream.setKeepAlive(0)))).toEqual(["A 1001+100 ack 1"]);
  });

  it("of a FIN counts it among what D-SACKs must explain, and what recovery has sent", () => {
    const peer = new Rig().peer({ sack: false }).open();
    peer.end("last");
    peer.next();
    expect(peer.connection.recovery).toMatchObject({ sent: 5, undo: { unexplainedBytes: 5 } });
  });
});

describe("a tail loss probe", () => {
  it("is a lost segment rather than a new one", () => {
    const peer = inFlight(30);
    const { scoreboard } = peer.connection.sender;
    scoreboard.markLost(scoreboard.first);
    peer.connection.sender.congestionWindow = 5000;
    expect(numbers(peer.next())).toEqual([0]);
  });

  it("is one new segment alone where there is only one", () => {
    expect(numbers(inFlight(11).next())).toEqual([10]);
  });

  it("waits for a full sink", () => {
    const peer = inFlight(2);
    peer.rig.sinkFrames = 0;
    peer.rig.now += 101;
    peer.rig.turn();
    peer.rig.sinkFrames = 1;
    expect(numbers(peer.wait(0))).toEqual([1]);
  });
});

it.each([
  ["an ACK", (peer) => peer.rig.turn([withVerdict({}, peer.frame("FA"))]), "A 1 ack 2"],
  ["a reset", (peer) => peer.app.stream.abort(), "RA 1 ack 1"],
  ["a probe", (peer) => peer.app.stream.setKeepAlive(1), "A 0 ack 1"],
])("%s waits for a full sink", (_, provoke, line) => {
  const peer = new Rig().peer().open();
  const { rig } = peer;
  rig.sinkFrames = 0;
  provoke(peer);
  rig.turn();
  rig.now++;
  rig.turn();
  rig.sinkFrames = 1;
  expect(lines(peer.wait(0))).toEqual([line]);
});

it("a reset offers no window", () => {
  expect(
    new Rig()
      .peer()
      .open()
      .act((app) => app.stream.abort())[0].window,
  ).toBe(0);
});

it.each([
  ["without timestamps", (rig) => rig.peer({ timestamps: false }), 4],
  ["with them", (rig) => rig.peer(), 3],
  ["in a header extension", (rig) => Object.assign(rig.peer({}, TcpctPeer), { bits: 64 }), 4],
])("an ACK %s has as many SACK blocks as fit (RFC 2018 section 3)", (_, create, blocks) => {
  const peer = create(new Rig({ listener: { tcpct: { ...TCPCT, timestampBits: 64 } } })).open();
  const acks = [10, 20, 30, 40, 50].flatMap((seq) => peer.send("A", { seq, data: "x" }));
  expect(acks.at(-1).sack).toHaveLength(blocks);
});

it("the record of a duplicate goes once it has been reported", () => {
  const peer = new Rig().peer().open();
  for (const _ of [1, 2]) peer.send("A", { seq: 1, data: "x" });
  expect(peer.connection.receiver.reassembly).toBeUndefined();
});

describe("a burst", () => {
  /** A connection with this congestion window in segments, and this round trip in microseconds. */
  function fast(window: number, smoothed = 100, create = (rig): Peer => rig.peer({ ecn: true })): Peer {
    const peer = create(new Rig({ bursts: true, listener: { tcpct: TCPCT } })).open(0);
    Object.assign(peer.connection.sender, { congestionWindow: 1000 * window, lastSentAt: peer.rig.now });
    Object.assign(peer.connection.roundTrip, { smoothed, variance: 0 });
    return peer;
  }
  const burstsOf = (peer: Peer): number[] => peer.rig.burstSink.lengths;

  it.each([
    ["half the window", 16, 100, 16_000, [8000, 8000]],
    ["at least eight segments", 15, 100, 15_000, []],
    ["what the path carries in a millisecond", 100, 10_000, 25_000, [10_000, 10_000, 5000]],
    ["nothing before a round trip is known", 100, 0, 20_000, []],
    ["whole segments, but for the end of the data", 21, 100, 20_500, [10_000, 10_500]],
    ["no more than the window has left", 25, 100, 40_000, [12_000, 12_000, 1000]],
  ])("is %s", (_, window, smoothed, length, lengths) => {
    const peer = fast(window, smoothed);
    const before = peer.rig.events.segment_sent;
    const sent = peer.write(pattern(length));
    expect([burstsOf(peer), peer.rig.events.segment_sent - before]).toEqual([lengths, sent.length]);
  });

  it("leaves a short end to the FIN", () => {
    const peer = fast(100);
    expect([lines(peer.end(pattern(9500))).at(-1), burstsOf(peer)]).toEqual(["FA 9001+500 ack 1", [9000, 500]]);
  });

  it.each([
    [9500, []],
    [9000, ["A 9001+1 ack 1"]],
  ])("of %i bytes holds a later byte back under Nagle's algorithm only if its end was short", (length, sent) => {
    const peer = fast(100);
    peer.write(pattern(length));
    peer.app.stream.setNoDelay(false);
    expect(lines(peer.write("x"))).toEqual(sent);
  });

  it("is not sent under TCPCT", () => {
    const peer = fast(100, 100, (rig) => rig.peer({}, TcpctPeer));
    expect([peer.write(pattern(20_000)).length > 19, burstsOf(peer)]).toEqual([true, []]);
  });

  it("follows the one segment that has CWR", () => {
    const peer = fast(100);
    peer.write("x");
    peer.send("AE");
    peer.connection.sender.congestionWindow = 100_000;
    expect([flagsOf(peer.write(pattern(10_000)))[0], burstsOf(peer)]).toEqual(["C", [9000]]);
  });

  it("waits while its sink has no frame", () => {
    const peer = fast(100);
    peer.rig.sinkFrames = 0;
    peer.app.write(pattern(10_000));
    peer.rig.turn();
    expect([peer.info.bytesSent, peer.rig.faulted]).toEqual([0, false]);
    peer.rig.sinkFrames = 1;
    expect(peer.wait(0)).toHaveLength(10);
  });
});

describe("the route that XDP found", () => {
  function routed(peer: Peer, flags: string, route) {
    const verdict = { kind: flags === "S" ? "syn" : "segment", listener: 3, ...route };
    peer.rig.inject(withVerdict(verdict, peer.frame(flags)));
    return peer.take();
  }

  it.each([
    [{ routeMtu: 1400 }, 1360],
    [{ routeMtu: 9000 }, 1460],
    [{ routeMtu: 70 }, 64],
    [{ routeMss: 1200 }, 1200],
  ])("with %j has the SYN-ACK offer an MSS of %i", (route, mss) => {
    expect(routed(new Rig().peer(), "S", route)[0].mss).toBe(mss);
  });

  it.each([4, 6])("gives its hop limit to the answers over IPv%i", (family) => {
    const [answer] = routed(new Rig().peer({ family }), "S", { hopLimit: 255 });
    expect(answer).toMatchObject({ ttl: 255, family });
  });

  it("is followed when its MTU or its interface changes", () => {
    const peer = new Rig().peer().open();
    routed(peer, "A", { routeMtu: 1300, interfaceIndex: 7 });
    expect([peer.info.pathMtu, peer.connection.link.interfaceIndex]).toEqual([1300, 7]);
  });
});

it("an MSS of 0 stands for none", () => {
  expect(new Rig().peer({ mss: 0, timestamps: false }).open().info.mss).toBe(536);
});
