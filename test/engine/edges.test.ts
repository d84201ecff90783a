import { describe, expect, it } from "vitest";
import { option, withVerdict } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { LISTENER_DEFAULTS } from "./support/machine.js";
import { gaps, lines } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";
import { reach } from "./support/states.js";
import { TCPCT, TCPCT_REQUEST, TcpctPeer } from "./support/tcpct-peer.js";

// Where a rule's two sides are one byte, one segment or one flag apart.

const judged = (peer, kind, frame) => {
  peer.rig.inject(withVerdict({ kind, listener: LISTENER_DEFAULTS.slot }, frame));
  return peer.take();
};

describe("a delayed ACK", () => {
  it.each([
    [1, 2],
    [20, 10],
    [500, 40],
  ])("on a round trip of %i ms waits %i ms", (roundTrip, delay) => {
    const peer = new Rig().peer().open(roundTrip);
    const start = peer.rig.now;
    expect(peer.send("A", { data: pattern(1000) })).toEqual([]);
    expect(peer.next()[0].at - start).toBe(delay);
  });

  it("is not used for sixteen segments after a gap", () => {
    const peer = new Rig().peer().open();
    peer.send("A", { seq: 2, data: "b" });
    peer.send("A", { seq: 1, data: "a" });
    const answers = Array.from({ length: 17 }, (_, index) => peer.send("A", { seq: 3 + index, data: "x" }).length);
    expect(answers).toEqual([...Array(16).fill(1), 0]);
  });

  it.each([
    [true, 2],
    [false, 32],
  ])("for forty segments beyond a gap in one batch, with SACK %s, is %i ACKs", (sack, count) => {
    const peer = new Rig().peer({ sack }).open();
    peer.rig.deliver(...Array.from({ length: 40 }, (_, index) => peer.frame("A", { seq: 2 + index, data: "x" })));
    expect([peer.take().length, peer.rig.events.out_of_order]).toEqual([count, 40]);
  });
});

describe("TIME-WAIT", () => {
  const waiting = () => reach(new Rig().peer(), "TIME-WAIT");

  it.each([
    ["its FIN again", (peer) => peer.send("FA", { seq: 1 }), 1, true],
    ["an old copy of its FIN", (peer) => peer.send("FA", { seq: 1, timestamps: { value: 5 } }), 1, false],
    ["another FIN", (peer) => peer.send("FA", { seq: 9 }), 1, false],
    ["old data", (peer) => peer.send("A", { seq: 1, data: "x" }), 1, false],
    ["new data", (peer) => peer.send("A", { data: "x" }), 1, false],
    ["a probe", (peer) => peer.send("A", { seq: 1 }), 1, false],
    ["a bare ACK", (peer) => peer.send("A"), 0, false],
    ["an inexact reset", (peer) => peer.send("R", { seq: 3 }), 0, false],
  ])("answers %s with the right ACKs, and starts again only for the first", (_, send, acks, restarts) => {
    const peer = waiting();
    peer.wait(30 * SECOND);
    const answers = send(peer);
    expect(answers).toMatchObject(Array(acks).fill({ flags: "A", seq: 2, ack: 2, window: expect.closeTo(512, -1) }));
    peer.wait(31 * SECOND);
    expect(peer.state).toBe(restarts ? "TIME-WAIT" : "CLOSED");
  });

  it("ends at an exact reset, and answers at most ten times a second", () => {
    const peer = waiting();
    const answers = Array.from({ length: 15 }, () => peer.send("A", { seq: 1 })).flat();
    expect([answers.length, peer.rig.drops.reply_limit]).toEqual([10, 5]);
    expect([peer.send("R"), peer.rig.held]).toEqual([[], {}]);
  });

  it("counts a new connection that takes over, and leaves no timer for the old", () => {
    const peer = waiting();
    peer.wait(SECOND);
    const next = peer.rig.peer({ port: peer.port, isn: peer.isn + 1000 }).open();
    expect([next.state, peer.rig.events.time_wait_reused]).toEqual(["ESTABLISHED", 1]);
    expect(peer.rig.engine.usage()).toMatchObject({ flows: 1, timeWait: 0, timers: 0 });
  });

  it("of a TCPCT Initiator answers only a segment with its pair, and outlasts a reset", () => {
    const peer = new Rig().peer({}, TcpctPeer).answer();
    peer.end();
    peer.send("FA");
    const fin = (fields) => peer.send("FA", { seq: 1, ...fields });
    const ignored = [fin({ pair: peer.forgedPair }), fin({ extension: { size: 7 } }), peer.send("R"), peer.send("SA")];
    expect([ignored.flat(), fin({})]).toMatchObject([[], [{ flags: "A", cookiePair: peer.pair }]]);
  });
});

describe("a verdict", () => {
  it.each([
    ["syn", "A"],
    ["syn", "SA"],
    ["tcpctSyn", "SR"],
    ["cookieAck", "RA"],
    ["cookieAck", "F"],
    ["tcpctAck", "SA"],
  ])("of %s on a segment with the flags %s opens nothing", (kind, flags) => {
    const peer = new Rig({ listener: { tcpct: TCPCT } }).peer();
    expect([judged(peer, kind, peer.frame(flags)), peer.rig.drops, peer.rig.held]).toEqual([[], { bad_flags: 1 }, {}]);
  });

  it("of follower, without its connection, draws no reset", () => {
    const peer = new Rig().peer();
    expect([judged(peer, "follower", peer.frame("A")), peer.rig.drops]).toEqual([[], { early_follower: 1 }]);
  });

  it.each(["tcpctAck", "tcpctSyn"])("of %s needs the options, and a listener that still has TCPCT", (kind) => {
    const rig = new Rig({ listener: { tcpct: { ...TCPCT, synAckDataLimit: 100 } } });
    const [plain, peer] = [rig.peer(), rig.peer({}, TcpctPeer)];
    peer.syn();
    const frameOf = (from, pair) => (kind === "tcpctAck" ? from.frame("A", { pair }) : from.frame("S", { data: "x" }));
    judged(plain, kind, frameOf(plain, false));
    rig.listen();
    judged(peer, kind, frameOf(peer, true));
    expect([Object.values(rig.drops).reduce((sum, count) => sum + count), rig.applications, rig.held]).toEqual([
      2,
      [],
      {},
    ]);
  });
});

describe("a segment of no connection (RFC 9293 section 3.10.7.1)", () => {
  it.each([
    ["A", ["R 0"]],
    ["F", ["RA 0 ack 4"]],
    ["RA", []],
  ])("with the flags %s draws %j", (flags, answer) => {
    const peer = new Rig().peer();
    const sent = judged(peer, "segment", peer.frame(flags, { data: "abc", timestamps: { value: 7, echo: 9 } }));
    expect([lines(sent), peer.rig.events.reset_sent ?? 0]).toEqual([answer, answer.length]);
    for (const reset of sent) expect(reset.timestamps).toEqual({ value: 9, echo: 7 });
  });

  it("waits for a full sink, behind at most 1,024 others", () => {
    const peer = new Rig().peer();
    const { rig } = peer;
    const stray = withVerdict({}, peer.frame("A"));
    rig.sinkFrames = 0;
    for (const count of [1001, 100]) {
      rig.turn(Array(count).fill(stray));
      rig.now += SECOND;
    }
    rig.sinkFrames = 100;
    const sent = peer.wait(0);
    expect([sent.length, sent[0].timestamps, rig.drops.reply_limit]).toEqual([1024, undefined, 77]);
  });
});

it("connections take turns of sixteen segments", () => {
  const rig = new Rig();
  const peers = [rig.peer().open(), rig.peer().open()];
  for (const peer of peers) peer.drain(peer.write(pattern(30_000)), 10);
  for (const peer of peers) peer.app.write(pattern(20_000));
  const ports = rig.turn().map((frame) => frame.readUInt16BE(36) - 10_000);
  expect(ports.join("")).toBe(`${"0".repeat(16)}${"1".repeat(16)}00001111`);
});

describe("a reset", () => {
  it.each([
    ["before a FIN that we have had", "CLOSE-WAIT", 1, "reset"],
    ["one byte early otherwise", "ESTABLISHED", 0, undefined],
  ])("%s ends the connection or not", (_, state, seq, closed) => {
    const peer = reach(new Rig().peer(), state);
    peer.send("R", { seq });
    expect(peer.app.closed).toBe(closed);
  });

  it("of ours follows all that was sent, while an ACK stays inside a window that shrank", () => {
    const peer = new Rig().peer({ windowScale: null }).open();
    peer.write(pattern(3000));
    const [ack] = peer.send("FA", { ack: 1, window: 1000 });
    expect(lines([ack, ...peer.act((app) => app.stream.abort())])).toEqual(["A 1001 ack 2", "RA 3001 ack 2"]);
  });
});

it.each([
  [{ ack: 2 }, "SYN-RECEIVED"],
  [{ seq: 9 }, "SYN-RECEIVED"],
  [{}, "ESTABLISHED"],
])("in a simultaneous open, a SYN-ACK with %j leaves the state %s", (fields, state) => {
  const peer = reach(new Rig().peer(), "SYN-SENT");
  peer.syn();
  peer.send("SA", fields);
  expect(peer.state).toBe(state);
});

describe("TCPCT", () => {
  const responder = (options = {}) => new Rig({ listener: { tcpct: TCPCT } }).peer(options, TcpctPeer);

  it.each([
    [1, 10],
    [80, 90],
  ])("on a round trip of %i ms repeats a FIN every %i ms, sixteen times", (roundTrip, interval) => {
    const peer = responder().open(roundTrip);
    const sent = [...peer.end(), ...peer.wait(MINUTE)];
    expect([gaps(sent)[0], peer.rig.events.tail_loss_probe]).toEqual([interval, 16]);
    expect(new Set(lines(sent))).toEqual(new Set(["FA 1 ack 1"]));
  });

  it.each([
    ["tcpct_bad_cookie", (peer) => peer.send("FA", { pair: false })],
    ["tcpct_bad_cookie", (peer) => peer.send("A", { pair: peer.forgedPair })],
    ["tcpct_advisory_reset", (peer) => peer.send("R", { pair: false })],
    ["tcpct_bad_options", (peer) => peer.send("A", { timestamps: null })],
  ])("counts %s (%#)", (reason, send) => {
    const peer = responder().open();
    send(peer);
    expect([peer.rig.drops, peer.state]).toEqual([{ [reason]: 1 }, "ESTABLISHED"]);
  });

  it.each([
    ["an MSS", option.mss(900), 1],
    ["a window scale", option.windowScale(3), 1],
    ["a user timeout", option.userTimeout(200), 1],
    ["SACK-permitted", option.sackPermitted(), 1],
    ["no option", [], 0],
  ])("answers a pair that comes with %s by the right number of its own", (_, proposed, answers) => {
    const peer = responder().open();
    peer.write("first");
    peer.send("A");
    expect(peer.send("A", { pair: true, options: [proposed] })).toMatchObject(Array(answers).fill({ mss: 1460 }));
  });

  it("ignores SYN options that come without the pair", () => {
    const peer = responder().open();
    peer.send("A", { options: [option.mss(600)] });
    expect(peer.info.mss).toBe(1000);
  });

  it("answers the ACK(SYN) of a second SYN-ACK with the pair of the first", () => {
    const peer = responder().open();
    const { pair } = peer;
    peer.wait(5);
    peer.syn();
    expect([peer.ackSyn(), peer.rig.drops]).toMatchObject([[{ cookiePair: pair }], { duplicate: 1 }]);
    expect(peer.rig.applications).toHaveLength(1);
  });

  it("takes at most eight later SYN-ACKs, and none after the Responder has answered", () => {
    const offer = (peer, fill) => {
      peer.cookie = Buffer.alloc(16, fill);
      return peer.send("SA", { ack: 1 }).at(-1)?.cookiePair?.responder[0];
    };
    const [waiting, answered] = [new Rig().peer({}, TcpctPeer), new Rig().peer({}, TcpctPeer).answer()];
    waiting.dial({ tcpct: TCPCT_REQUEST });
    expect([1, 2, 3, 4, 5, 6, 7, 8, 9, 10].map((fill) => offer(waiting, fill))).toEqual([1, 2, 3, 4, 5, 6, 7, 8, 9, 9]);
    expect(offer(answered, 1)).not.toBe(1);
  });
});
