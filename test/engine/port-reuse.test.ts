import { describe, expect, it } from "vitest";
import { withVerdict } from "../kit/index.js";
import { LISTENER_DEFAULTS } from "./support/machine.js";
import { lines, type Peer } from "./support/peer.js";
import { Rig, SECOND } from "./support/rig.js";
import { reach } from "./support/states.js";
import { TCPCT, TcpctPeer } from "./support/tcpct-peer.js";

// A new connection on ports that an old one still has.

function judged(peer: Peer, kind: string, flags: string, fields = {}) {
  const verdict = { kind, listener: LISTENER_DEFAULTS.slot, mss: 1012, windowScale: 7 };
  peer.rig.inject(withVerdict(verdict, peer.frame(flags, fields)));
  return lines(peer.take());
}

describe("in TIME-WAIT", () => {
  const waiting = (options = {}) => reach(new Rig().peer(options), "TIME-WAIT");

  it.each([
    [1, "A 2 ack 2"],
    [2, "SA 0 ack 3"],
  ])("without timestamps, a SYN at %i after a FIN at 1 draws %s (RFC 6191 section 2)", (seq, answer) => {
    expect(lines(waiting({ timestamps: false }).syn({ seq }))).toEqual([answer]);
  });

  it("without timestamps, a repeated FIN is acknowledged", () => {
    const peer = waiting({ timestamps: false });
    expect([lines(peer.send("FA", { seq: 1 })), peer.rig.faulted]).toEqual([["A 2 ack 2"], false]);
  });

  it.each([
    [5000, [], "CLOSED"],
    [0, ["A 2 ack 2"], "TIME-WAIT"],
  ])("a SYN at %i for a listener that has gone draws %j and leaves %s", (seq, answer, state) => {
    const peer = waiting({ timestamps: false });
    expect([judged(peer, "segment", "S", { seq }), peer.state, peer.rig.drops]).toEqual([
      answer,
      state,
      { unexpected_syn: 1 },
    ]);
  });

  it("an answer that finds the replies full is counted, and is no fault", () => {
    const peer = waiting();
    const { rig } = peer;
    rig.sinkFrames = 0;
    const stray = withVerdict({}, rig.peer().frame("A"));
    for (const count of [1000, 24]) {
      rig.turn(Array(count).fill(stray));
      rig.now += SECOND;
    }
    rig.turn([withVerdict({}, peer.frame("A", { seq: 1 }))]);
    expect([rig.drops.reply_limit, rig.faulted]).toEqual([1, false]);
  });
});

describe("the ACK of a SYN cookie", () => {
  it.each([
    ["SYN-RECEIVED", undefined],
    ["LAST-ACK", "closed"],
    ["CLOSING", "closed"],
    ["TIME-WAIT", "closed"],
    ["ESTABLISHED", undefined],
  ])("for another SYN-ACK than that of a connection in %s", (state, closed) => {
    const peer = reach(new Rig().peer(), state);
    const old = peer.app;
    judged(peer, "cookieAck", "A", { seq: 1, ack: 900_000 });
    const opened = state === "ESTABLISHED" ? "plain" : "syn_cookie";
    expect([peer.info, old?.closed]).toMatchObject([{ state: "ESTABLISHED", opened }, closed]);
  });

  it.each([
    ["SYN-RECEIVED", "ESTABLISHED"],
    ["LAST-ACK", "LAST-ACK"],
    ["TIME-WAIT", "TIME-WAIT"],
  ])("for the same SYN-ACK as that of a connection in %s belongs to it", (state, next) => {
    const peer = reach(new Rig().peer(), state);
    const answers = judged(peer, "cookieAck", "A", { seq: 1, ack: 1 });
    expect([peer.info, answers.length]).toMatchObject([
      { state: next, opened: "plain" },
      state === "SYN-RECEIVED" ? 0 : 1,
    ]);
  });

  it("does not replace a fast open, whose service is running", () => {
    const peer = new Rig().peer();
    peer.fastOpen("request");
    judged(peer, "cookieAck", "A", { seq: 1, ack: 900_000 });
    expect(peer.info).toMatchObject({ state: "SYN-RECEIVED", opened: "fast_open" });
  });

  it("that was used before draws no reset while a newer connection has the ports", () => {
    const peer = new Rig().peer();
    judged(peer, "cookieAck", "A", { seq: 1, ack: 900_000 });
    judged(peer, "segment", "R", { seq: 1 });
    const replay = peer.frame("A", { seq: 1, ack: 900_000 });
    const next = peer.rig.peer({ port: peer.port });
    next.syn();
    peer.rig.inject(withVerdict({ kind: "cookieAck", listener: LISTENER_DEFAULTS.slot }, replay));
    expect([next.take(), next.state, peer.rig.drops]).toEqual([[], "SYN-RECEIVED", { syn_cookie_replayed: 1 }]);
  });
});

describe("a new SYN in LAST-ACK", () => {
  it("passes through TIME-WAIT, and so starts above the old sequence numbers", () => {
    const old = reach(new Rig().peer(), "LAST-ACK");
    const next = old.rig.peer({ port: old.port, isn: old.isn + 1000 });
    next.syn();
    const gain = (next.engineIsn - old.engineIsn) | 0;
    expect([old.app.closed, old.rig.events.time_wait_reused, gain > 2]).toEqual(["closed", 1, true]);
  });

  it("ends no TCPCT connection, which only its pair can", () => {
    const old = new Rig({ listener: { tcpct: TCPCT } }).peer({}, TcpctPeer).open();
    old.send("FA");
    old.end();
    old.rig.peer({ port: old.port, isn: old.isn + 1000, clock: old.clock + 10 }).syn();
    expect(old.state).toBe("LAST-ACK");
  });
});

it("a connection that follows a fast one starts 64 to 128 KiB above its end (RFC 1122 section 4.2.2.13)", () => {
  const gains = [1, 2, 3, 4, 5, 6].map((seed) => {
    const old = new Rig({ seed }).peer().open(0);
    old.end("more bytes than the clock has gained");
    old.send("FA");
    const next = old.rig.peer({ port: old.port, isn: old.isn + 1000 });
    next.syn();
    return (next.engineIsn - old.engineIsn - old.heard) >> 16;
  });
  expect(gains).toEqual([1, 1, 1, 1, 1, 1]);
});
