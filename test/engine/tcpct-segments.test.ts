import { describe, expect, it } from "vitest";
import { option, withVerdict } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { LISTENER_DEFAULTS } from "./support/machine.js";
import { lines, textOf } from "./support/peer.js";
import { Rig, SECOND } from "./support/rig.js";
import { TCPCT, TcpctPeer } from "./support/tcpct-peer.js";

// What a Responder makes of each segment from the ACK(SYN) on.

const initiator = (options = {}, tcpct = {}): TcpctPeer =>
  new Rig({ listener: { tcpct: { ...TCPCT, ...tcpct } } }).peer(options, TcpctPeer);

function wide(bits: 64 | 128, prefix = 5n): TcpctPeer {
  return Object.assign(initiator({}, { timestampBits: 128 }), { bits, prefix, enginePrefix: 9n }).open();
}

describe("an ACK(SYN)", () => {
  it.each([
    ["no pair", {}],
    ["a Cookie-less option", { pair: option.cookieless() }],
    ["a broken extension", { pair: true, extension: { size: 7 } }],
  ])("with %s opens nothing", (_, fields) => {
    const peer = initiator();
    peer.syn();
    peer.rig.inject(withVerdict({ kind: "tcpctAck", listener: LISTENER_DEFAULTS.slot }, peer.frame("A", fields)));
    expect([peer.rig.drops, peer.rig.held]).toEqual([{ tcpct_bad_options: 1 }, {}]);
  });

  it("for a listener that has gone is counted once", () => {
    const peer = initiator();
    peer.syn();
    peer.rig.engine.setListeners([]);
    expect([peer.ackSyn(), peer.rig.drops]).toEqual([[], { no_listener: 1 }]);
  });

  it("may bring data and a FIN, and so may its repeat", () => {
    const [first, repeated] = [initiator(), initiator().open()];
    first.syn();
    for (const peer of [first, repeated]) {
      peer.ackSyn({ data: "ask" }, "FA");
      expect([peer.app.text, peer.state, peer.rig.drops]).toEqual(["ask", "CLOSE-WAIT", {}]);
    }
  });

  it.each([
    ["sequence number", (old) => ({ isn: old.isn + 5000 })],
    ["size of cookie", () => ({}), 8],
  ])("with the same Initiator-Cookie and another %s is a new connection", (_, options, length = 14) => {
    const old = initiator().open();
    const next = old.rig.peer({ port: old.port, ...options(old) }, TcpctPeer);
    next.cookie = length === 14 ? old.cookie : Buffer.alloc(length, 3);
    next.open();
    expect([old.app.closed, next.state]).toEqual(["aborted", "ESTABLISHED"]);
  });

  it("replaces a plain connection, but only with a later timestamp (section 4.1)", () => {
    const { rig } = initiator();
    const plain = rig.peer({ clock: 5000 }).open();
    rig.peer({ port: plain.port, isn: 1, clock: 5000 }, TcpctPeer).open(0);
    rig.peer({ port: plain.port, isn: 2, clock: 5100 }, TcpctPeer).open(0);
    expect([plain.app.closed, rig.drops]).toEqual([undefined, { old_timestamp: 2 }]);
    rig.peer({ port: plain.port, isn: 3, clock: 5101 }, TcpctPeer).open(0);
    expect([plain.app.closed, rig.applications.length]).toEqual(["aborted", 2]);
  });

  it("replaces a plain connection that has no timestamps", () => {
    const { rig } = initiator();
    const plain = rig.peer({ timestamps: false }).open();
    rig.peer({ port: plain.port, isn: 1 }, TcpctPeer).open();
    expect([plain.app.closed, rig.applications.length]).toEqual(["aborted", 2]);
  });

  it("that was used before draws a reset, unless another connection has the ports", () => {
    const peer = initiator().open();
    peer.send("R");
    expect(lines(peer.ackSyn())).toEqual(["R 1"]);
    const late = peer.frame("A", { seq: 1, ack: 1, pair: true, timestamps: { echo: peer.engineSyn.timestamps.value } });
    const plain = peer.rig.peer({ port: peer.port, isn: 1, timestamps: false }).open();
    peer.rig.deliver(late);
    expect([plain.take(), plain.state, peer.rig.drops]).toEqual([[], "ESTABLISHED", { tcpct_replayed: 2 }]);
  });

  it.each([
    [[1, 1221], 1220],
    [[1, 1222], 0],
    [[2, 100], 0],
    [[1, 0], 0],
  ])(
    "that SACKs %j spares the first %i bytes of the answer, and its window counts from before them",
    (block, known) => {
      const peer = initiator({ windowScale: null, window: 3000 });
      peer.syn();
      peer.ackSyn({ sack: [block], window: 3000 });
      const sent = peer.write(pattern(3000));
      expect([sent[0].seq, (peer.connection.sender.windowEnd - peer.engineIsn) | 0]).toEqual([1 + known, 3001]);
    },
  );
});

describe("options that come with the pair later (section 2.5)", () => {
  it("turn SACK and scaling on, and lengthen the user timeout", () => {
    const peer = initiator({ sack: false, windowScale: null }).open();
    peer.send("A", { pair: true, options: [option.sackPermitted(), option.windowScale(3), option.userTimeout(300)] });
    const [{ userTimeoutSeconds }] = peer.send("A", { pair: true, window: 100, options: [option.sackPermitted()] });
    expect([peer.info, userTimeoutSeconds]).toMatchObject([
      { options: ["ts", "sack", "wscale"], sendWindow: 800 },
      300,
    ]);
  });

  it.each([[[]], [[option.mss(0)]]])("change nothing that they do not name: %j", (options) => {
    const peer = initiator().open();
    peer.send("A", { pair: true, options });
    expect([peer.info.mss, peer.connection.deadlines.userTimeoutMs]).toEqual([1000, 120_000]);
  });

  it("are answered at once, and again with the data in flight that had the first answer", () => {
    const peer = initiator().open();
    peer.write("first");
    expect(peer.send("A", { ack: 1, pair: true, options: [option.mss(900)] })).toMatchObject([{ seq: 6, mss: 1460 }]);
    expect(peer.next()).toMatchObject([{ seq: 1, mss: 1460 }]);
  });

  it("are not on our reset", () => {
    const [reset] = initiator()
      .open()
      .act((app) => app.stream.abort());
    expect([reset.cookiePair !== undefined, reset.mss]).toEqual([true, undefined]);
  });
});

describe("a segment without the pair", () => {
  it("may have a Cookie-less option, which is no pair", () => {
    const peer = initiator().open();
    const pair = option.cookieless();
    peer.send("R", { pair });
    peer.send("FA", { pair, options: [option.mss(500)] });
    expect([peer.info, peer.rig.faulted]).toMatchObject([{ state: "ESTABLISHED", mss: 1000 }, false]);
  });

  it("acknowledges only what it says, while our FIN is out", () => {
    const peer = initiator().open();
    peer.end("0123456789");
    peer.send("A", { ack: 5 });
    expect([peer.info.sendQueue, peer.rig.drops]).toEqual([6, {}]);
  });

  it("does not put the retransmission off", () => {
    const peer = initiator({ sack: false }).open();
    peer.write("lost");
    peer.wait(250);
    peer.send("A", { ack: 1 });
    expect(textOf(peer.wait(50))).toBe("lost");
  });
});

describe("wide timestamps (section 3.4)", () => {
  it("take 40 bytes of each segment", () => {
    expect([initiator().open().info.mss, wide(64).info.mss]).toEqual([1000, 972]);
  });

  it("go on from the prefix that the Initiator chose for us, whatever it echoes later", () => {
    const peer = wide(64);
    peer.enginePrefix = 77n;
    peer.send("A");
    expect(peer.write("x")[0].extension.value >> 32n).toBe(9n);
  });

  it.each([
    ["in order", {}, 6n],
    ["beyond a gap", { seq: 50 }, 5n],
    ["of a smaller size", { extension: { bits: 64 } }, 5n],
  ])("echo a new prefix only from a segment whose timestamp is kept: %s", (_, fields, echoed) => {
    const peer = wide(128);
    peer.wait(10);
    peer.prefix = 6n;
    const [ack] = peer.sendAndWait("A", { data: "x", ...fields });
    expect([ack.extension.bits, ack.extension.echo >> 32n]).toEqual([128, echoed]);
  });

  it("are compared in the size that was agreed", () => {
    const peer = wide(64);
    peer.send("A", { data: "x", extension: { bits: 128, value: (((1n << 95n) | 5n) << 32n) | BigInt(peer.clock) } });
    expect(peer.app.text).toBe("x");
  });
});

describe("a FIN that is not answered (section 5)", () => {
  it("goes first with its data, and then bare", () => {
    const peer = initiator().open();
    peer.end("last");
    expect([lines(peer.next()), lines(peer.next())]).toEqual([["FA 1+4 ack 1"], ["FA 5 ack 1"]]);
  });

  it.each([
    [4, ["FA 1+4 ack 1"]],
    [1500, [expect.stringMatching(/^A 1\+/), "FA 1501 ack 1"]],
  ])("behind %i bytes goes once with each timeout", (length, sent) => {
    const peer = initiator().open();
    peer.end(pattern(length));
    peer.wait(5 * SECOND);
    expect(lines(peer.next())).toEqual(sent);
  });

  it("is not made of a keep-alive probe", () => {
    const peer = initiator().open();
    peer.act((app) => app.stream.setKeepAlive(SECOND));
    expect(lines(peer.next())).toEqual(["A 0 ack 1"]);
  });
});
