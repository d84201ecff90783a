import { describe, expect, it } from "vitest";
import { hex, option } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { gaps, lines, textOf } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";
import { TCPCT_REQUEST, TcpctPeer } from "./support/tcpct-peer.js";

const responder = (options = {}, rig = new Rig()) => rig.peer({ port: 80, enginePort: 40_000, ...options }, TcpctPeer);

function dialled(request = {}, data = "", server = responder()) {
  server.dial({ tcpct: { ...TCPCT_REQUEST, ...request } }, data);
  return server;
}

describe("the Initiator's SYN", () => {
  it.each([8, 10, 12, 14, 16])("has a Cookie of %i bytes, with timestamps and the base options", (cookieBytes) => {
    const { engineSyn } = dialled({ cookieBytes });
    expect(engineSyn).toMatchObject({
      cookie: { length: cookieBytes },
      timestamps: { echo: 0 },
      mss: 1460,
      windowScale: 7,
    });
    expect([engineSyn.sackPermitted, engineSyn.dontFragment]).toEqual([true, true]);
  });

  it("has a new cookie, sequence number and timestamp offset for each exchange", () => {
    const rig = new Rig();
    const syns = Array.from(
      { length: 50 },
      (_, host) => dialled({}, "", responder({ address: `198.19.0.${host}` }, rig)).engineSyn,
    );
    for (const part of [
      ({ cookie }) => cookie.toString("hex"),
      ({ wireSeq }) => wireSeq,
      ({ timestamps }) => timestamps.value,
    ]) {
      expect(new Set(syns.map(part)).size).toBe(50);
    }
  });

  it("is repeated with the same cookie and sequence number", () => {
    const server = dialled();
    const { cookie, wireSeq } = server.engineSyn;
    expect(server.next()).toMatchObject([{ flags: "S", cookie, wireSeq }]);
  });

  it.each([
    { synDataLimit: 0, size: 5, carried: 0 },
    { synDataLimit: 100, size: 100, carried: 100 },
    { synDataLimit: 100, size: 101, carried: 0 },
    { synDataLimit: 496, size: 496, carried: 496 },
    { synDataLimit: 9000, size: 500, carried: 0 },
  ])("carries all of the data or none, without PSH or FIN: %j", ({ synDataLimit, size, carried }) => {
    const server = dialled({ synDataLimit }, pattern(size));
    expect([server.engineSyn.flags, server.engineSyn.text]).toEqual(["S", pattern(carried)]);
  });
});

describe("the Initiator's ACK(SYN)", () => {
  it("has the pair and every option of the SYN, in the extension", () => {
    const server = dialled({ cookieBytes: 14 });
    const { mss, windowScale, userTimeoutSeconds } = server.engineSyn;
    const answer = server.synAck();
    expect(userTimeoutSeconds).toBeGreaterThan(0);
    expect(answer).toMatchObject([
      { seq: 1, ack: 1, cookiePair: server.pair, mss, windowScale, userTimeoutSeconds, sackPermitted: true },
    ]);
    expect([answer[0].payload[12] >> 4, answer[0].timestamps.echo, server.app.stream.tcpct]).toEqual([
      6,
      server.clock,
      true,
    ]);
  });

  it.each([1, 6])("carries the SYN's data again, after a SYN-ACK that acknowledges %i", (ack) => {
    const server = dialled({ synDataLimit: 100 }, "query");
    expect(server.synAck({ ack })).toMatchObject([{ seq: 1, ack: 1, text: "query", cookiePair: server.pair }]);
  });

  it.each(["", "request"])("is repeated until the Responder answers, with the data %j", (text) => {
    const server = dialled({}, text);
    const echo = server.clock;
    server.synAck();
    expect([...server.next(), ...server.next()]).toMatchObject(
      Array(2).fill({ seq: 1, ack: 1, text, cookiePair: server.pair, mss: 1460, timestamps: { echo } }),
    );
    server.send("A", { pair: true });
    expect(server.wait(MINUTE)).toEqual([]);
  });

  it("has its options repeated on every segment, until data has carried them", () => {
    const server = responder().answer();
    const opening = { cookiePair: server.pair, mss: 1460, windowScale: 7, sackPermitted: true };
    expect(server.sendAndWait("A", { data: "greeting" })).toMatchObject([opening]);
    expect([...server.write("first"), ...server.next()]).toMatchObject([opening, opening]);
    server.send("A");
    expect(server.write("later")[0].options.map(({ kind }) => kind)).toEqual([8]);
  });

  it.each([
    { name: "A.2", timestampBits: 32, data: "early", head: "fe041001" },
    { name: "A.3", timestampBits: 64, data: "", head: "fe040f02" },
  ])("is laid out as in appendix $name, after a SYN as in A.1", ({ timestampBits, data, head }) => {
    const server = dialled({ cookieBytes: 14, timestampBits });
    const [ack] = server.synAck({ data });
    const digits = (value, bits = 32) => value.toString(16).padStart(bits / 4, "0");
    const [ours, theirs] = [server.pair.initiator, server.pair.responder].map((cookie) => cookie.toString("hex"));
    const limits = "020405b4 1c040078";
    expect(server.engineSyn.payload.subarray(20)).toEqual(
      hex(`${limits} 0402080a ${digits(server.engineSyn.timestamps.value)} 00000000 fd10 ${ours} 03030700`),
    );
    const stamps = digits(ack.extension.value, timestampBits) + digits(ack.extension.echo, timestampBits);
    const sack = data && `0101050a ${digits(server.isn + 1)} ${digits(server.isn + 1 + data.length)}`;
    expect(ack.payload.subarray(20)).toEqual(
      hex(`${head} ${stamps} ${data ? "0101" : "0402"} fd1e ${ours} ${theirs} ${limits} ${sack} 03030700`),
    );
  });

  it("follows the Responder's User Timeout option, up to ten minutes", () => {
    const server = dialled({ cookieBytes: 8 }, "anyone?");
    server.synAck({ options: [option.cookie(Buffer.alloc(8, 0xd7)), option.userTimeout(60, true)] });
    server.wait(9 * MINUTE);
    expect(server.app.closed).toBeUndefined();
    server.wait(2 * MINUTE);
    expect(server.app.closed).toBe("timed_out");
  });

  it("is never a FIN without data", () => {
    const server = dialled();
    server.end();
    expect(lines(server.synAck())).toEqual(["A 1 ack 1"]);
    expect(server.send("A", { pair: true })).toMatchObject([{ flags: "FA", cookiePair: server.pair }]);
  });

  it("is never split so that a FIN could overtake it, and draw a reset", () => {
    const server = dialled({}, pattern(900));
    server.end();
    const [whole] = server.synAck();
    const parts = [...server.icmp("tooBig", whole, { mtu: 576 }), ...server.wait(5 * SECOND)];
    expect(parts[0].packet.length).toBe(576);
    expect(parts.filter(({ flags }) => flags.includes("F"))).toEqual([]);
    expect(server.send("A", { pair: true }).at(-1)).toMatchObject({ flags: "FA", seq: 901 });
  });

  it("takes the cookie of a later SYN-ACK, so that a forged first one does no harm", () => {
    const server = dialled();
    server.synAck();
    server.wait(5);
    server.cookie = Buffer.alloc(16, 0x77);
    const answers = [...server.send("SA", { ack: 1, seq: 500 }), ...server.next()];
    expect(answers.at(-1)).toMatchObject({ ack: 501, cookiePair: server.pair });
  });

  it.each([64, 128])(
    "proposes timestamps of %i bits with random prefixes, and keeps them if agreed",
    (timestampBits) => {
      const server = responder().answer({ timestampBits });
      const [{ extension }] = server.write("later");
      expect([extension.bits, extension.value >> 32n > 0n, extension.echo >> 32n > 0n]).toEqual([
        timestampBits,
        true,
        true,
      ]);
      server.send("A", { data: "reply" });
      expect(server.app.text).toBe("reply");
    },
  );

  it("gives way to a Responder that returns smaller timestamps", () => {
    const server = dialled({ timestampBits: 128 });
    server.synAck();
    Object.assign(server, { bits: 32, prefix: 0n, enginePrefix: 0n });
    server.send("A", { pair: true, data: "hello" });
    server.write("first");
    expect([server.app.text, server.write("later")[0].extension]).toEqual(["hello", undefined]);
  });
});

describe("the Initiator's check of a SYN-ACK", () => {
  it("discards and logs its own cookie, reflected", () => {
    const server = dialled();
    server.cookie = server.engineSyn.cookie;
    expect([server.send("SA"), server.state, server.report.reflected]).toEqual([[], "SYN-SENT", true]);
    expect([server.rig.drops, server.rig.warnings.length]).toEqual([{ tcpct_reflected: 1 }, 1]);
  });

  it.each([
    ["a cookie of another size", () => ({ options: [option.cookie(Buffer.alloc(8, 1))] })],
    ["two cookies", () => ({ options: [option.cookie(Buffer.alloc(10, 1)), option.cookieless()] })],

    ["an echo of a time that it never sent", (server) => ({ timestamps: { echo: server.recentTimestamp - 5000 } })],
  ])("discards one with %s", (_, fields) => {
    const server = dialled({ cookieBytes: 10 });
    expect([server.synAck(fields(server)), server.state]).toEqual([[], "SYN-SENT"]);
  });

  it.each([
    ["no Cookie", []],
    ["a Cookie of an invalid length", [option.cookie(Buffer.alloc(9))]],
    ["a Cookie beside an MD5 signature", [option.cookie(Buffer.alloc(8)), option.raw(19, Buffer.alloc(6))]],
  ])("falls back to plain TCP at one with %s", (_, options) => {
    const server = dialled({ cookieBytes: 8, synDataLimit: 100 }, "query");
    const [first] = server.send("SA", { ack: 1, options });
    expect([first.text, first.options.map(({ kind }) => kind), server.app.stream.tcpct]).toEqual(["query", [8], false]);
    server.send("FA", { pair: false });
    expect(server.app.ended).toBe(true);
  });

  it("falls back to plain TCP at one without timestamps", () => {
    const server = dialled({}, "query");
    expect([server.synAck({ timestamps: null })[0].options, server.app.stream.tcpct]).toEqual([[], false]);
  });

  it("uses the header extension after an exchange of Cookie-less options", () => {
    const server = dialled({ cookieBytes: 0, timestampBits: 64 }, "query");
    expect(server.engineSyn.cookie.length).toBe(0);
    const [first] = server.synAck();
    expect([first.extension.bits, first.cookiePair, first.text]).toEqual([64, undefined, "query"]);
  });

  it("is refused by a closed port, whose reset can have no pair", () => {
    const server = dialled();
    server.send("RA", { pair: false, timestamps: null });
    expect(server.app.closed).toBe("refused");
  });
});

describe("the Initiator's accelerated open", () => {
  it("takes a whole answer from the SYN-ACK, sends nothing more, and enters TIME-WAIT", () => {
    const server = dialled({ synDataLimit: 100 }, "query");
    const sent = [...server.synAck({ data: "answer", ack: 6 }, "SFA"), ...server.end(), ...server.wait(5 * SECOND)];
    expect([sent, server.app.text, server.app.closed, server.state]).toEqual([[], "answer", "closed", "TIME-WAIT"]);
    expect(server.rig.leftovers()).toEqual({});
  });

  it("repeats its SYN when it had no memory for the answer", () => {
    const rig = new Rig({ limits: { bufferBytes: 16_384 } });
    const hoarder = rig.peer().open();
    hoarder.app.reading = false;
    for (let count = 0; count < 12; count++) hoarder.send("A", { data: pattern(1000) });
    const server = dialled({ synDataLimit: 100 }, "query", responder({}, rig));
    expect([server.synAck({ data: "answer" }, "SFA"), rig.drops]).toEqual([[], { buffer_budget: 1 }]);
    hoarder.act((app) => app.read());
    expect(server.next()).toMatchObject([{ flags: "S", text: "query" }]);
    server.synAck({ data: "answer" }, "SFA");
    expect([server.app.text, server.app.closed]).toEqual(["answer", "closed"]);
  });

  it("keeps FIN out of a SYN whose data is the whole request", () => {
    const server = dialled({ synDataLimit: 100 }, "query");
    expect([...server.end(), ...server.next()]).toMatchObject([{ flags: "S", text: "query" }]);
    expect(server.synAck()).toMatchObject([{ flags: "FPA", text: "query", cookiePair: server.pair }]);
  });

  it.each([1, 6])("SACKs the start of a longer answer, and reads it once if the rest starts at %i", (seq) => {
    const server = dialled({ synDataLimit: 100 }, "query");
    expect(server.synAck({ data: "first", ack: 6 })).toMatchObject([{ seq: 1, ack: 1, text: "query", sack: [[1, 6]] }]);
    expect(server.app.text).toBe("first");
    const answer = server.sendAndWait("A", { seq, pair: true, data: "first and second".slice(seq - 1) });
    expect([server.app.text, answer.at(-1).ack]).toEqual(["first and second", 17]);
  });
});

describe("the Initiator's close", () => {
  it("sends FIN and the last ACK with the pair, and enters TIME-WAIT", () => {
    const server = responder().answer();
    expect(server.end("bye")).toMatchObject([{ flags: "FPA", text: "bye", cookiePair: server.pair }]);
    expect(server.send("FA")).toMatchObject([{ flags: "A", ack: 2, cookiePair: server.pair }]);
    expect([server.state, server.app.closed]).toEqual(["TIME-WAIT", "closed"]);
    expect(server.send("FA", { seq: 1 })).toMatchObject([{ flags: "A", ack: 2, cookiePair: server.pair }]);
    expect(server.rig.leftovers()).toEqual({});
  });

  it.each(["A", "R"])("enters TIME-WAIT also when the Responder closed first, at its last %s", (flags) => {
    const server = responder().answer();
    expect(lines(server.send("FA"))).toEqual(["A 1 ack 2"]);
    expect(server.end()).toMatchObject([{ flags: "FA", ack: 2, cookiePair: server.pair }]);
    server.send(flags, { pair: true, timestamps: { echo: server.recentTimestamp } });
    expect([server.state, server.app.closed]).toEqual(["TIME-WAIT", "closed"]);
  });

  it("loses no unread byte when the Responder's last ACK is lost, and its reset answers a FIN with data", () => {
    const server = responder().answer();
    server.app.reading = false;
    server.send("FA", { data: "answer" });
    server.end("last words");
    server.next();
    server.send("R", { timestamps: { echo: server.recentTimestamp } });
    server.act((app) => app.read());
    expect(server.app).toMatchObject({ text: "answer", ended: true, closed: "closed" });
  });

  it("keeps repeating its FIN when a whole flight's ACKs are lost, since only that draws the reset", () => {
    const server = responder().answer();
    server.send("FA");
    server.end(pattern(3000));
    server.wait(SECOND);
    expect(server.wait(10 * SECOND).some(({ flags }) => flags.includes("F"))).toBe(true);
    expect(server.wait(MINUTE).at(-1)).toMatchObject({ flags: "FA", seq: 3001, cookiePair: server.pair });
    server.send("R", { timestamps: { echo: server.recentTimestamp } });
    expect([server.state, server.app.closed]).toEqual(["TIME-WAIT", "closed"]);
  });

  it.each([0, 3000])("repeats FIN without backoff, behind %i bytes", (size) => {
    const server = responder().answer();
    const sent = [...server.end(pattern(size)), ...server.wait(1500)].filter(({ flags }) => flags.includes("F"));
    expect([sent.length > 12, Math.max(...gaps(sent)) < 120]).toEqual([true, true]);
  });

  it("treats a reset without the pair as advice, and goes on until the user timeout", () => {
    const server = responder().answer();
    server.write("anyone?");
    server.send("R", { pair: false });
    expect([textOf(server.next()), server.rig.drops]).toEqual(["anyone?", { tcpct_advisory_reset: 1 }]);
    server.wait(20 * MINUTE);
    expect(server.app.closed).toBe("timed_out");
  });

  it("takes neither a FIN nor the ACK of its own without the right pair", () => {
    const server = responder().answer();
    server.end();
    for (const pair of [false, server.forgedPair]) server.send("FA", { seq: 1, pair });
    expect([server.state, server.app.ended]).toEqual(["FIN-WAIT-1", false]);
  });

  it("uses its port again at once, with a new cookie and a later timestamp", () => {
    const old = responder().answer();
    old.end();
    const [last] = old.send("FA");
    const fresh = dialled({}, "again", responder({ isn: 5 }, old.rig));
    expect((fresh.engineSyn.timestamps.value - last.timestamps.value) | 0).toBeGreaterThan(0);
    expect(fresh.engineSyn.cookie).not.toEqual(old.engineSyn.cookie);
    expect(textOf(fresh.synAck())).toBe("again");
    expect(fresh.rig.engine.usage()).toMatchObject({ flows: 1, timeWait: 0 });
  });
});

describe("a simultaneous open", () => {
  it.each([
    { by: "port", port: 50_000, address: "198.18.0.0", responds: true },
    { by: "port", port: 80, address: "198.18.0.2", responds: false },
    { by: "address", port: 40_000, address: "198.18.0.2", responds: true },
    { by: "address", port: 40_000, address: "198.18.0.0", responds: false },
    { by: "cookie", port: 40_000, address: "198.18.0.1", fill: 0xff, responds: true },
    { by: "cookie", port: 40_000, address: "198.18.0.1", fill: 0, responds: false },
  ])("makes the lesser $by the Responder: $responds", ({ port, address, fill = 0x80, responds }) => {
    const other = dialled({ cookieBytes: 14 }, "", responder({ port, address }));
    other.cookie = Buffer.alloc(14, fill);
    expect([lines(other.syn()), other.rig.warnings.length]).toEqual([responds ? ["SA 0 ack 1"] : [], 1]);
    if (responds) other.ackSyn({ data: "hello" });
    else {
      other.synAck();
      other.send("A", { pair: true, data: "hello" });
    }
    expect([other.state, other.app.text, other.app.stream.tcpct]).toEqual(["ESTABLISHED", "hello", true]);
  });

  it("discards and logs a SYN that returns our own cookie", () => {
    const other = dialled({}, "", responder({ port: 50_000 }));
    other.cookie = other.engineSyn.cookie;
    expect([other.syn(), other.rig.drops, other.rig.warnings.length]).toEqual([[], { tcpct_reflected: 1 }, 1]);
  });

  it("goes on as plain TCP where the other SYN has no Cookie", () => {
    const other = dialled();
    expect(other.syn({ options: [] }).map(({ flags, cookie }) => [flags, cookie])).toEqual([["SA", undefined]]);
    other.send("A", { data: "hello" });
    expect([other.app.text, other.app.stream.tcpct]).toEqual(["hello", false]);
  });
});
