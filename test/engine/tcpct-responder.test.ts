import { describe, expect, it } from "vitest";
import { option, tcpFrame, tcpSegment, withVerdict } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { LISTENER_DEFAULTS } from "./support/machine.js";
import { gaps, lines, textOf } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";
import { TCPCT, TcpctPeer } from "./support/tcpct-peer.js";

const responder = (tcpct = {}, options = {}) => new Rig({ listener: { tcpct: { ...TCPCT, ...tcpct } }, ...options });
const initiator = (rig = responder(), options = {}) => rig.peer(options, TcpctPeer);

describe("the Responder's cookie exchange", () => {
  it.each([8, 10, 12, 14, 16])("makes its state at the ACK(SYN), and returns the pair: cookies of %i bytes", (size) => {
    const peer = initiator();
    peer.cookie = Buffer.alloc(size, 0xc0);
    peer.syn();
    expect(peer.rig.held).toEqual({});
    const answer = [...peer.ackSyn({ data: "request" }), ...peer.write("response")];
    expect(answer[0]).toMatchObject({
      cookiePair: peer.pair,
      extension: { bits: 32 },
      timestamps: { echo: peer.clock },
    });
    expect([peer.app.text, peer.app.stream.tcpct, textOf(answer)]).toEqual(["request", true, "response"]);
  });

  it("acknowledges an ACK(SYN) that has no data", () => {
    const peer = initiator();
    peer.syn();
    expect([...peer.ackSyn(), ...peer.wait(300)]).toMatchObject([{ seq: 1, ack: 1, cookiePair: peer.pair }]);
  });

  it("sends the standard Timestamps option where it needs no extension", () => {
    const peer = initiator().open();
    peer.write("first");
    peer.send("A");
    const [later] = peer.write("later");
    expect([later.extension, later.options.map(({ kind }) => kind)]).toEqual([undefined, [8]]);
  });

  it("takes its options from the ACK(SYN), where a SACK block implies SACK", () => {
    const peer = initiator();
    peer.syn();
    peer.ackSyn({ options: [option.mss(700), option.windowScale(2)], sack: [[1, 2]] });
    peer.send("A", { ack: 2, window: 1000 });
    expect(peer.info).toMatchObject({ sendWindow: 4000, options: expect.arrayContaining(["sack", "wscale", "ts"]) });
    const sent = peer.write(pattern(3000));
    expect(new Set(sent.slice(0, -1).map(({ data, optionBytes }) => data.length + optionBytes.length))).toEqual(
      new Set([700]),
    );
  });

  it("uses no option that the ACK(SYN) left out", () => {
    const peer = initiator(responder(), { sack: false, windowScale: null }).open();
    expect([peer.info.options, peer.send("A", { seq: 5, data: "x" })[0].sack]).toEqual([["ts"], undefined]);
  });

  it("lets a segment with the pair update the MSS, and answers with the pair", () => {
    const peer = initiator().open();
    peer.drain(peer.write("first"));
    const update = (pair, mss) => peer.sendAndWait("A", { data: "x", pair, options: [option.mss(mss)] });
    update(false, 300);
    update(peer.forgedPair, 400);
    peer.sent--;
    expect(peer.info.mss).toBeGreaterThanOrEqual(1000);
    expect(update(true, 600)).toMatchObject([{ cookiePair: peer.pair }]);
    const [segment] = peer.write(pattern(2000));
    expect(segment.data.length + segment.optionBytes.length).toBe(600);
  });

  it("repeats its own options until data has carried them, at the start and after an update", () => {
    const peer = initiator().open();
    const carried = () =>
      [peer.sendAndWait("A", { data: "x" }), peer.write("first"), peer.write("second")].map(([{ mss }]) => mss);
    expect(carried()).toEqual([1460, 1460, undefined]);
    peer.send("A");
    expect(carried()).toEqual([undefined, undefined, undefined]);
    peer.send("A", { pair: true, options: [option.mss(600)] });
    expect(carried()).toEqual([1460, 1460, undefined]);
  });

  it("answers Cookie-less in kind, and then has the extension and no TIME-WAIT", () => {
    const peer = initiator(responder({ timestampBits: 64 }));
    Object.assign(peer, { cookie: Buffer.alloc(0), bits: 64, prefix: 5n, enginePrefix: 6n });
    expect(peer.syn()).toMatchObject([{ flags: "SA", cookie: { length: 0 } }]);
    peer.send("A", { data: "request" });
    const [last] = peer.end("bye");
    expect([last.text, last.cookiePair, last.extension.bits]).toEqual(["bye", undefined, 64]);
    peer.send("FA", { pair: false });
    expect([peer.app.text, peer.app.closed, peer.rig.held]).toEqual(["request", "closed", {}]);
  });

  it.each([
    ["Cookie-less", (peer) => Object.assign(peer, { cookie: Buffer.alloc(0) }).syn()],
    ["plain", (peer) => peer.syn({ options: [] })],
    ["Fast Open", (peer) => peer.fastOpen("request")],
  ])("has a later timestamp than a %s connection on the same ports had", (_, openEarlier) => {
    const rig = responder();
    for (let port = 2000; port < 2020; port++) {
      const earlier = initiator(rig, { port });
      const [{ timestamps, from }] = openEarlier(earlier);
      earlier.send("R", { pair: false });
      rig.wait(5);
      expect([from, initiator(rig, { port }).syn()[0].timestamps.value - timestamps.value]).toEqual(["engine", 5]);
    }
  });

  it("follows the Initiator's User Timeout option", () => {
    const peer = initiator();
    peer.syn();
    peer.ackSyn({ options: [option.mss(1012), option.userTimeout(5, true)] });
    peer.write("anyone?");
    peer.wait(4 * MINUTE);
    expect(peer.app.closed).toBeUndefined();
    expect(peer.rig.leftovers()).toEqual({});
  });

  it("reads the data of a repeated ACK(SYN) once, even after the close", () => {
    const peer = initiator();
    peer.syn();
    const copy = () => peer.ackSyn({ data: "request" });
    copy();
    copy();
    peer.end();
    peer.send("FA");
    expect(peer.rig.held).toEqual({});
    copy();
    expect([peer.rig.applications.map(({ text }) => text), peer.rig.held]).toEqual([["request"], {}]);
  });

  it("leaves a connection alone at a new SYN, and replaces it at the new ACK(SYN)", () => {
    const old = initiator(responder({ synAckDataLimit: 100 }), { port: 5000 }).open();
    old.wait(SECOND);
    const fresh = initiator(old.rig, { port: 5000, isn: 42 });
    fresh.cookie = Buffer.alloc(14, 0x11);
    fresh.syn({ data: "new" });
    fresh.wait(SECOND);
    expect([old.app.closed, old.app.text, old.state]).toEqual([undefined, "", "ESTABLISHED"]);
    fresh.ackSyn({ data: "new" });
    expect([old.app.closed, fresh.app.text, old.rig.flows.size]).toEqual(["aborted", "new", 1]);
  });

  it("is not replaced by a late copy of an earlier connection's ACK(SYN)", () => {
    const old = initiator(responder(), { port: 5000 });
    old.syn();
    const delayed = old.frame("A", { pair: true, data: "old" });
    old.wait(SECOND);
    const fresh = initiator(old.rig, { port: 5000, isn: 42 });
    fresh.cookie = Buffer.alloc(14, 0x11);
    fresh.open().rig.deliver(delayed);
    expect([fresh.app.closed, fresh.rig.applications.length]).toEqual([undefined, 1]);
  });

  it("serves TCPCT, Fast Open and plain clients together", () => {
    const rig = responder();
    initiator(rig).open();
    rig.peer().fastOpen("request");
    rig.peer().open();
    expect(
      rig.engine
        .connections(9)
        .map(({ opened }) => opened)
        .sort(),
    ).toEqual(["fast_open", "plain", "tcpct"]);
  });

  it("discards a SYN without a Cookie under in_always", () => {
    const rig = responder({ inAlways: true });
    expect([rig.peer().syn(), rig.drops, initiator(rig).open().state]).toEqual([
      [],
      { tcpct_required: 1 },
      "ESTABLISHED",
    ]);
  });

  it("gives a plain handshake to a Cookie where TCPCT is off", () => {
    const peer = new Rig().peer({}, TcpctPeer);
    expect(peer.syn()).toMatchObject([{ flags: "SA" }]);
    peer.rig.inject(withVerdict({}, peer.frame("A", { data: "plain", options: [option.raw(254, [9, 1])] })));
    expect([peer.engineSyn.cookie, peer.app.text]).toEqual([undefined, "plain"]);
  });
});

describe("the Responder's header extension", () => {
  function extended(bits, largest) {
    const peer = initiator(responder({ timestampBits: largest }));
    const wide = (prefix) => BigInt.asUintN(bits - 32, prefix);
    Object.assign(peer, {
      bits,
      prefix: wide(0xa1a2a3a4a5a6a7a8a9aaabacn),
      enginePrefix: wide(0xb1b2b3b4b5b6b7b8b9babbbcn),
    });
    return peer;
  }

  it.each([32, 64, 128].flatMap((bits) => [32, 64, 128].map((largest) => ({ bits, largest }))))(
    "agrees to the smaller size of timestamp, and keeps the prefixes: %j",
    ({ bits, largest }) => {
      const peer = extended(bits, largest);
      const agreed = Math.min(bits, largest);
      const prefixes = [peer.prefix, peer.enginePrefix].map((prefix) => BigInt.asUintN(agreed - 32, prefix));
      peer.open().write("first");
      expect([peer.bits, peer.prefix, peer.enginePrefix]).toEqual([agreed, ...prefixes]);
      peer.send("A", { data: "request" });
      const sent = peer.drain(peer.write(pattern(30_000))).flat();
      expect([peer.app.text, textOf(sent)]).toEqual(["request", pattern(30_000)]);
      expect(sent.at(-1).extension?.bits).toBe(agreed === 32 ? undefined : agreed);
    },
  );

  it("compares all of a 64-bit timestamp, and carries into its upper half", () => {
    const peer = extended(64, 64);
    peer.rig.front.timestampOffset = 2 ** 32 - peer.rig.now - 500;
    peer.open();
    const prefix = peer.enginePrefix;
    peer.send("A", { data: "stale", extension: { value: ((peer.prefix - 1n) << 32n) | BigInt(peer.clock) } });
    peer.wait(SECOND);
    peer.write("after the wrap");
    expect([peer.app.text, peer.enginePrefix]).toEqual(["", prefix + 1n]);
  });

  it("reads SACK blocks from the extension, and writes them last in it", () => {
    const peer = extended(64, 64).open();
    const sent = peer.write(pattern(6000));
    peer.wait(100);
    expect(peer.send("A", { ack: 1, sack: [[sent[1].seq, peer.heard]] })[0].seq).toBe(1);
    const [duplicate] = peer.send("A", { seq: 11, data: "later" });
    expect([duplicate.sack, duplicate.options.at(-1).kind, duplicate.extension.bits]).toEqual([[[11, 16]], 5, 64]);
  });

  const pairOf = (peer) => option.cookiePair(peer.pair.initiator, peer.pair.responder);
  const stamps = (peer) => option.timestamps(peer.clock, peer.recentTimestamp);

  /** Sends "text" with these standard options, and this header extension if any. */
  function sendRaw(peer, options, extension) {
    const spec = peer.spec("A", { data: "text", pair: true });
    const whole = { ...spec, options, extension: extension && { ...spec.extension, ...extension } };
    peer.rig.inject(withVerdict({}, tcpFrame(whole)));
    return peer.wait(SECOND);
  }

  it.each([
    ["two Cookie-Pairs", (peer) => [[], { options: [pairOf(peer), pairOf(peer)] }]],
    ["a Cookie-Pair and Cookie-less", (peer) => [[option.cookieless()], { options: [pairOf(peer)] }]],
    ["both forms of Timestamps", (peer) => [[stamps(peer)], {}]],
    ["standard Timestamps inside the extension", (peer) => [[], { options: [stamps(peer)] }]],
    ["standard Timestamps twice", (peer) => [[stamps(peer), stamps(peer)]]],
    ["the extended option twice", () => [[option.raw(254, [10, 1])], {}]],
    ["an Extend below 9", () => [[], { options: [], extend: 8 }]],
    ["an Extend beyond the segment", () => [[], { extend: 200 }]],
    ["a Size of 3", () => [[], { size: 3 }]],
    ["no timestamps", () => [[]]],
    ["a Cookie-Pair that is not the connection's", (peer) => [[], { options: [peer.forgedPair] }]],
  ])("silently discards a segment with %s", (_, make) => {
    const peer = initiator().open();
    peer.wait(SECOND);
    expect([sendRaw(peer, ...make(peer)), peer.app.text]).toEqual([[], ""]);
    expect(Object.values(peer.rig.drops)).toEqual([1]);
  });

  it.each([
    ["a Cookie-Pair of an invalid length", [option.raw(253, Buffer.alloc(19))]],
    ["the options of T/TCP", [11, 12, 13].map((kind) => option.raw(kind, [0, 0, 0, 1]))],
    ["an unknown option of 200 bytes", [option.raw(99, Buffer.alloc(198))]],
  ])("ignores %s", (_, options) => {
    const peer = initiator().open();
    sendRaw(peer, [], { options, size: 0xf9 });
    expect(peer.app.text).toBe("text");
  });
});

describe("the Responder's accelerated close", () => {
  it("sends FIN with the last data and the pair, then the last ACK, and keeps nothing", () => {
    const peer = initiator().open();
    expect(peer.end("bye")).toMatchObject([{ flags: "FPA", text: "bye", cookiePair: peer.pair }]);
    expect(peer.send("FA")).toMatchObject([{ flags: "A", ack: 2, cookiePair: peer.pair }]);
    expect([peer.app.closed, peer.rig.held]).toEqual(["closed", {}]);
  });

  it("answers the Initiator's FIN with its own, and keeps nothing after the last ACK", () => {
    const peer = initiator(
      responder({}, { serve: (app) => Object.assign(app, { onData: () => app.ended && app.end() }) }),
    ).open();
    expect(peer.send("FA", { data: "x" })).toMatchObject([{ flags: "FA", ack: 3, cookiePair: peer.pair }]);
    peer.send("A", { pair: true });
    expect([peer.app.closed, peer.rig.held]).toEqual(["closed", {}]);
  });

  it("gives the whole answer to an Initiator that closed first", () => {
    const peer = initiator().open();
    peer.send("FA", { data: "request" });
    expect(textOf(peer.drain(peer.end(pattern(50_000))).flat())).toBe(pattern(50_000));
    peer.send("FA", { seq: 8 });
    peer.send("A", { pair: true });
    expect(peer.rig.held).toEqual({});
  });

  it("acknowledges a FIN without delay, once all before it has come", () => {
    const peer = initiator().open();
    expect(lines(peer.send("FA", { seq: 3, data: "c" }))).toEqual(["A 1 ack 1"]);
    expect(peer.send("A", { data: "ab" })).toMatchObject([{ ack: 5, cookiePair: peer.pair }]);
    expect(lines(initiator().open().send("FA", { data: "x" }))).toEqual(["A 1 ack 3"]);
  });

  it("repeats FIN at the round-trip time without backoff, and still gives up", () => {
    const peer = initiator().open(300);
    const sent = [...peer.end(), ...peer.wait(3 * SECOND)];
    expect(sent.length).toBeGreaterThan(4);
    expect(Math.max(...gaps(sent))).toBeLessThan(700);
    expect(sent.every(({ flags, cookiePair }) => flags === "FA" && cookiePair)).toBe(true);
    expect(peer.rig.leftovers()).toEqual({});
  });

  it.each([
    { family: 4, size: 1300 },
    { family: 6, size: 1200 },
  ])("still finds a black hole when the segment that it swallows has the FIN: %j", ({ family, size }) => {
    const peer = initiator(responder(), { family, mss: 1440 }).open(300);
    const sent = [...peer.end(pattern(size)), ...peer.wait(5 * SECOND)].filter(({ data }) => data.length > 0);
    expect(sent[0].packet.length).toBeGreaterThan(1280);
    expect(sent.at(-1).packet.length).toBeLessThanOrEqual(1280);
  });

  it.each([
    ["no", () => false],
    ["a forged", (peer) => peer.forgedPair],
  ])("is not closed by a FIN or a reset with %s Cookie-Pair", (_, pair) => {
    const peer = initiator().open();
    peer.sendAndWait("A", { data: "x" });
    const answers = ["FA", "R", "RA"].flatMap((flags) => peer.sendAndWait(flags, { seq: 2, pair: pair(peer) }));
    expect([answers, peer.state, peer.app.ended]).toEqual([[], "ESTABLISHED", false]);
  });

  it("is reset by a reset with the pair, and puts the pair in its own", () => {
    const [reset, aborted] = [initiator().open(), initiator().open()];
    reset.send("RA");
    expect([reset.app.closed, reset.rig.held]).toEqual(["reset", {}]);
    expect(aborted.act((app) => app.stream.abort())).toMatchObject([{ cookiePair: aborted.pair }]);
  });

  it("copies the timestamps and the pair into the reset for a connection that has gone", () => {
    const peer = initiator().open();
    peer.end();
    const fin = withVerdict({ listener: LISTENER_DEFAULTS.slot }, peer.frame("FA"));
    peer.rig.inject(fin);
    peer.take();
    peer.rig.inject(fin);
    expect(peer.take()).toMatchObject([{ flags: "R", cookiePair: peer.pair, timestamps: { echo: peer.clock } }]);
  });

  it("holds nothing after 100,000 SYNs and 10,000 closed connections", () => {
    const serve = (app) => app.end("answer");
    const rig = responder({ synAckDataLimit: 100 }, { serve });
    const flooder = initiator(rig);
    const syn = flooder.spec("S", { data: "query" });
    const verdict = { kind: "tcpctSyn", listener: LISTENER_DEFAULTS.slot, cookie: Buffer.alloc(14, 7) };
    const frames = Array.from({ length: 50 }, (_, seq) => withVerdict(verdict, tcpFrame({ ...syn, sport: 0, seq })));
    const tcp = frames[0].length - tcpSegment(syn).length;
    let answered = 0;
    for (let port = 1; port <= 2000; port++) {
      for (const frame of frames) {
        // The window falls as the port rises, which keeps the checksum.
        frame.writeUInt16BE(port, tcp);
        frame.writeUInt16BE(syn.window - port, tcp + 14);
      }
      answered += rig.turn(frames).length;
    }
    expect([answered, rig.held]).toEqual([100_000, {}]);
    for (let count = 0; count < 10_000; count++) initiator(rig).open(20).send("FA");
    expect([
      rig.applications.filter(({ stream, closed }) => stream.established && closed === "closed").length,
      rig.held,
    ]).toEqual([10_000, {}]);
  });
});

describe("the Responder's accelerated open", () => {
  const accelerated = (serve, tcpct = {}) => initiator(responder({ synAckDataLimit: 600, ...tcpct }, { serve }));

  it("answers a whole transaction in the SYN-ACK, with FIN and without PSH, and keeps nothing", () => {
    const peer = accelerated((app) => app.end("answer"));
    const answer = peer.syn({ data: "query" });
    expect(answer).toMatchObject([{ flags: "SFA", text: "answer", from: "engine", cookie: { length: 14 }, mss: 1460 }]);
    expect([peer.app.text, peer.rig.held, peer.wait(MINUTE)]).toEqual(["query", {}, []]);
  });

  it("answers a repeated SYN as if it were the first", () => {
    const peer = accelerated((app) => app.end("answer"));
    expect(textOf([...peer.syn({ data: "query" }), ...peer.wait(SECOND), ...peer.syn({ data: "query" })])).toBe(
      "answeranswer",
    );
  });

  it("waits for an answer that takes a moment", () => {
    const peer = accelerated(() => {});
    expect([...peer.syn({ data: "query" }), ...peer.wait(20)]).toEqual([]);
    expect(peer.end("answer")).toMatchObject([{ flags: "SFA", text: "answer" }]);
  });

  it("sends a bare SYN-ACK, before the Initiator would repeat its SYN, when no answer comes", () => {
    const peer = accelerated(() => {});
    expect(lines([...peer.syn({ data: "query" }), ...peer.wait(900)])).toEqual(["SA 0 ack 1"]);
    expect([peer.rig.held, peer.app.closed]).toEqual([{}, expect.any(String)]);
    peer.ackSyn({ data: "query" });
    expect([peer.state, peer.app.text]).toEqual(["ESTABLISHED", "query"]);
  });

  it.each([
    { family: 4, limit: 600, mss: 1460 },
    { family: 6, limit: 1220, mss: 1220 },
  ])("keeps a long answer within its limit and the MSS, without FIN: %j", ({ family, limit, mss }) => {
    const peer = initiator(responder({ synAckDataLimit: limit }, { serve: (app) => app.end(pattern(3000)) }), {
      family,
      mss,
    });
    const [synAck, ...more] = peer.syn({ data: "query" });
    expect([synAck.flags, more, peer.rig.held]).toEqual(["SA", [], {}]);
    expect(synAck.text).toBe(pattern(Math.min(limit, mss - synAck.optionBytes.length)));
  });

  it.each([true, false])("goes on from the ACK(SYN), leaving out what that SACKs: %s", (sacked) => {
    const peer = accelerated((app) => app.end(pattern(3000)));
    peer.syn({ data: "query" });
    const sent = peer.ackSyn({ data: "query", sack: sacked ? [[1, 601]] : undefined });
    expect([sent[0].seq, textOf(sent)]).toEqual(sacked ? [601, pattern(3000).slice(600)] : [1, pattern(3000)]);
    peer.send("FA");
    expect([peer.app.closed, peer.rig.held]).toEqual(["closed", {}]);
  });

  describe.each([true, false])("when the service's second answer differs, and the first is SACKed: %s", (sacked) => {
    const FIRST = "A".repeat(3000);

    function secondRun(second: (app) => unknown, pause = 0) {
      const runs = [(app) => app.end(FIRST), second];
      const peer = accelerated((app) => runs.shift()(app));
      peer.syn({ data: "query" });
      peer.wait(pause);
      return { peer, sent: peer.ackSyn({ data: "query", sack: sacked ? [[1, 601]] : undefined }) };
    }

    it.each([
      ["other bytes", (app) => app.end("B".repeat(3000))],
      ["a shorter answer", (app) => app.end("A".repeat(8))],
      ["no answer", (app) => [app.read(), app.stream.release()]],
      ["a last byte that differs", (app) => [app.write("A".repeat(599)), app.end("B".repeat(100))]],
    ])("resets rather than splice in %s", (_, second) => {
      const { peer, sent } = secondRun(second);
      expect(sent).toMatchObject([{ flags: "RA", text: "", cookiePair: peer.pair }]);
      expect([peer.app.closed, peer.rig.events.tcpct_answer_changed, peer.rig.held]).toEqual(["aborted", 1, {}]);
    });

    it("goes on where the difference lies after what the SYN-ACK carried", () => {
      const { sent } = secondRun((app) => [app.write("A".repeat(100)), app.end(`${"A".repeat(500)}B`)], MINUTE);
      expect([textOf(sent).slice(-1), sent.at(-1).flags]).toEqual(["B", "FPA"]);
    });
  });

  it("resets an Initiator that holds more of an answer than it remembers sending", () => {
    const peer = accelerated((app) => app.end(pattern(3000)));
    peer.syn({ data: "query" });
    expect(peer.ackSyn({ data: "query", sack: [[1, 602]] })).toMatchObject([{ flags: "RA" }]);
  });

  it("starts no second answer under the same SYN-ACK's timestamp", () => {
    const answers = ["A", "A", "B"];
    const peer = accelerated((app) => app.end(answers.shift().repeat(3000)));
    expect([1, 2, 3].map(() => peer.syn({ data: "query" })[0].text.slice(0, 1))).toEqual(["A", "A", ""]);
  });

  it("remembers only so many unfinished answers, and gives the rest a bare SYN-ACK", () => {
    const rig = responder({ synAckDataLimit: 1 }, { serve: (app) => app.end("long") });
    const carried = (count) => Array.from({ length: count }, () => initiator(rig).syn({ data: "query" })[0].text);
    expect(carried(4100).join("")).toHaveLength(4096);
    rig.wait(2 * MINUTE);
    expect(carried(1)).toEqual(["l"]);
  });

  it("bounds the work in progress, and gives the rest a bare SYN-ACK", () => {
    const rig = responder({ synAckDataLimit: 600, maxTransactions: 5 });
    const answers = Array.from({ length: 50 }, () => initiator(rig).syn({ data: "query" }));
    expect([rig.applications.length, rig.gauge("transactions")]).toEqual([5, 5]);
    expect(lines(answers.flat())).toEqual(Array(45).fill("SA 0 ack 1"));
    expect(rig.leftovers()).toEqual({});
  });

  it("discards an ACK(SYN) with FIN and no data", () => {
    const peer = initiator();
    peer.syn();
    peer.rig.inject(withVerdict({ kind: "tcpctAck", listener: LISTENER_DEFAULTS.slot }, peer.frame("FA")));
    expect([peer.take(), peer.app, peer.rig.held]).toEqual([[], undefined, {}]);
  });
});
