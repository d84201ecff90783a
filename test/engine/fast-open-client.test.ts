import { describe, expect, it } from "vitest";
import { FastOpenCache } from "../../agent/tcp/fast-open/cookie-cache.js";
import { hex, option } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { lines, type PeerOptions, textOf } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";

const COOKIE = hex("0102030405060708");
const offer = (cookie = COOKIE) => ({ options: [option.fastOpen(cookie)] });

/** A client with a cache of its own. Each `dial` is a new connection, by default to the same server. */
function client(defaults: PeerOptions = {}) {
  const rig = new Rig();
  const cache = new FastOpenCache(() => rig.now);
  let enginePort = 40_000;
  function dial(data = "request", options: PeerOptions = {}) {
    const server = rig.peer({ port: 443, enginePort: enginePort++, ...defaults, ...options });
    server.dial({ fastOpen: cache }, data);
    return server;
  }
  function learn(cookie = COOKIE) {
    const server = dial();
    server.send("SA", offer(cookie));
    server.send("R");
  }
  return { rig, cache, dial, learn };
}

function clientWithCookie(defaults: PeerOptions = {}) {
  const made = client(defaults);
  made.learn();
  return made;
}

describe("a Fast Open client", () => {
  it("asks for a cookie with kind 34, and sends no data until it has one", () => {
    const server = client().dial();
    expect(server.engineSyn).toMatchObject({ fastOpen: { length: 0 }, fastOpenExperimental: false, text: "" });
    expect(lines(server.send("SA", offer()))).toEqual(["A 1+7 ack 1"]);
    expect([server.report.sent, [...server.report.cookie]]).toEqual(["cookie_request", [...COOKIE]]);
  });

  it("sends neither cookie nor data on a connection that did not ask for Fast Open", () => {
    const [syn] = clientWithCookie().rig.peer({ port: 443 }).dial({}, "request");
    expect([syn.fastOpen, syn.text]).toEqual([undefined, ""]);
  });

  it("has room for the longest cookie beside every other option", () => {
    const { dial, learn } = client();
    learn(Buffer.alloc(16, 9));
    const { options } = dial().engineSyn;
    expect(options.map(({ kind }) => kind).sort((one, other) => one - other)).toEqual([2, 3, 4, 8, 34]);
  });

  it("keeps its cookie when the SYN-ACK to a bare SYN has none", () => {
    const { rig, dial } = clientWithCookie();
    const server = dial();
    server.next();
    server.send("SA", { ack: 1 });
    rig.wait(2 * MINUTE);
    expect(dial().engineSyn.fastOpen).toEqual(COOKIE);
  });

  it.each([4, 8, 16])("sends its data in the next SYN, with a cached cookie of %i bytes", (size) => {
    const { dial, learn } = client();
    learn(Buffer.alloc(size, 9));
    const server = dial();
    expect(server.engineSyn).toMatchObject({ flags: "S", fastOpen: Buffer.alloc(size, 9), text: "request" });
    expect(lines(server.send("SA"))).toEqual(["A 8 ack 1"]);
    expect([server.app.stream.fastOpened, server.report.synDataAcknowledged]).toEqual([true, true]);
  });

  it.each([2, 5, 18])("ignores a cookie of %i bytes", (size) => {
    const { dial, learn, rig } = client();
    learn(Buffer.alloc(size, 9));
    rig.wait(120 * MINUTE);
    expect(dial().engineSyn).toMatchObject({ fastOpen: { length: 0 }, text: "" });
  });

  it("takes no cookie that it did not ask for, nor one outside a SYN-ACK", () => {
    const { rig, dial } = client();
    const plain = rig.peer({ port: 443 });
    plain.dial();
    plain.send("SA", offer());
    plain.send("A", offer());
    expect(dial().engineSyn.fastOpen.length).toBe(0);
  });

  it("keeps a cookie for each server address, on every port", () => {
    const { dial } = clientWithCookie();
    expect(dial("request", { port: 8443 }).engineSyn.fastOpen).toEqual(COOKIE);
    expect(dial("request", { address: "198.18.0.3" }).engineSyn.fastOpen.length).toBe(0);
  });

  it("replaces the cookie and the MSS with those of the latest SYN-ACK", () => {
    const { dial } = clientWithCookie();
    dial("request", { mss: 700 }).send("SA", offer(hex("aabbccdd")));
    const { fastOpen, data, optionBytes } = dial(pattern(3000)).engineSyn;
    expect([fastOpen, data.length + optionBytes.length]).toEqual([hex("aabbccdd"), 700]);
  });

  it.each([
    { family: 4, mss: null, most: 536 },
    { family: 6, mss: null, most: 1220 },
    { family: 4, mss: 1012, most: 1012 },
    { family: 4, mss: 9000, most: 1460 },
  ])("fits the SYN to the cached or default MSS, and sends the rest later: %j", ({ family, mss, most }) => {
    const server = clientWithCookie({ family, mss }).dial(pattern(3000));
    const { text, optionBytes } = server.engineSyn;
    expect(text.length + optionBytes.length).toBe(most);
    expect(text + textOf(server.send("SA"))).toBe(pattern(3000));
  });

  it.each([0, 3])("sends data again in its first ACK when only %i bytes were acknowledged", (taken) => {
    const server = clientWithCookie().dial();
    expect(server.send("SA", { ack: 1 + taken })).toMatchObject([{ seq: 1 + taken, text: "request".slice(taken) }]);
  });

  it("delivers data and FIN from the SYN-ACK", () => {
    const server = clientWithCookie().dial();
    expect(lines(server.sendAndWait("SFA", { data: "answer" }))).toEqual(["A 8 ack 8"]);
    expect([server.app.text, server.app.ended, server.report.synAckDataBytes]).toEqual(["answer", true, 6]);
  });

  it("never puts FIN on its SYN", () => {
    const { rig, cache } = clientWithCookie();
    const server = rig.peer({ port: 443 });
    const connect = rig.engine.connect.bind(rig.engine);
    rig.engine.connect = (...all) => {
      const stream = connect(...all);
      stream.write(Buffer.from("request"), 0, 7);
      stream.end();
      return stream;
    };
    expect(lines([...server.dial({ fastOpen: cache }), ...server.send("SA")])).toEqual(["S 0+7", "FA 8 ack 1"]);
  });

  it.each([
    ["a cookie request", client],
    ["a cookie and data", clientWithCookie],
  ])("follows %s with a bare SYN after a timeout", (_, make) => {
    const server = make().dial();
    const again = server.next();
    expect([lines(again), again[0].fastOpen]).toEqual([["S 0"], undefined]);
    expect(textOf(server.send("SA", { ack: 1 }))).toBe("request");
  });

  it("takes a late SYN-ACK for the data of its first SYN, and holds nothing against the path", () => {
    const { dial } = clientWithCookie();
    const server = dial();
    server.next();
    expect(lines(server.send("SA", { ack: 8 }))).toEqual(["A 8 ack 1"]);
    expect(dial().engineSyn.text).toBe("request");
  });

  it("meets a simultaneous open, and each side's data arrives once", () => {
    const other = clientWithCookie().dial();
    const [synAck] = other.syn({ data: "theirs", ...offer() });
    expect(synAck).toMatchObject({ flags: "SA", seq: 0 });
    const sent = [...other.send("SA", { ack: 1 }), ...other.send("A", { ack: 1, data: "theirs" }), ...other.next()];
    expect([other.app.text, sent.find(({ text }) => text)]).toMatchObject(["theirs", { seq: 1, text: "request" }]);
  });

  it("sees its own request reflected", () => {
    const server = client().dial();
    server.send("SA", { options: [option.fastOpen()] });
    expect([server.report.reflected, server.state]).toEqual([true, "ESTABLISHED"]);
  });
});

describe("the negative cache", () => {
  const accept = (server) => server.send("SA", { ack: 1 });

  it.each([
    ["a reset", (server) => server.send("RA")],
    ["ICMP", (server) => server.icmp("portUnreachable", server.engineSyn)],
  ])("holds nothing against a port that refuses the bare SYN too, by %s", (_, refuse) => {
    const { dial } = clientWithCookie();
    const server = dial();
    const again = refuse(server);
    expect([lines(again), again[0].fastOpen]).toEqual([["S 0"], undefined]);
    expect([refuse(server), server.app.closed]).toEqual([[], "refused"]);
    expect(dial().engineSyn.text).toBe("request");
  });

  it.each([
    ["data", (server) => server.send("A", { data: "response" })],
    ["an acknowledgment", (server) => [server.write("more"), server.send("A")]],
  ])("holds nothing against a path that fails after it has carried %s", (_, work) => {
    const { dial } = clientWithCookie();
    const server = dial();
    server.send("SA");
    work(server);
    server.end();
    server.rig.wait(10 * MINUTE, () => server.app.closed);
    expect([server.app.closed, dial().engineSyn.text]).toEqual(["timed_out", "request"]);
  });

  it("pauses longer each time that a path fails after the SYN-ACK, until it has worked", () => {
    const { dial, rig } = clientWithCookie();
    const pauses = [false, false, true].map((recovers) => {
      if (recovers) {
        const working = dial();
        working.send("SA");
        working.send("A", { data: "response" });
      }
      const server = dial();
      for (const flags of ["SA", "SA", "SA", "SA", "R"]) server.send(flags);
      rig.wait(MINUTE + SECOND);
      const next = dial();
      next.act((app) => app.stream.abort());
      rig.wait(MINUTE);
      return next.engineSyn.text === "" ? "longer" : "a minute";
    });
    expect(pauses).toEqual(["a minute", "longer", "a minute"]);
  });

  it.each([
    ["data that is not acknowledged", clientWithCookie, (server) => server.send("SA", { ack: 1 })],
    ["an ICMP error", clientWithCookie, (server) => server.icmp("prohibited", server.engineSyn)],
    ["no answer at all", clientWithCookie, (server) => server.rig.wait(10 * MINUTE, () => server.app.closed)],
    ["a reset that the bare SYN does not get", clientWithCookie, (server) => [server.send("RA"), accept(server)]],
    [
      "an ICMP refusal that the bare SYN does not get",
      clientWithCookie,
      (server) => [server.icmp("portUnreachable", server.engineSyn), accept(server)],
    ],
    [
      "silence after the SYN-ACK",
      clientWithCookie,
      (server) => [server.send("SA"), server.end(), server.wait(20 * SECOND)],
    ],
    ["repeats of the SYN-ACK", clientWithCookie, (server) => [1, 2, 3, 4].map(() => server.send("SA"))],
    [
      "unanswered probes after the SYN-ACK",
      clientWithCookie,
      (server) => [server.send("SA"), server.act((app) => app.stream.setKeepAlive(SECOND)), server.wait(10 * SECOND)],
    ],
    ["an answer only to the bare SYN", clientWithCookie, (server) => [server.next(), server.send("SA", { ack: 1 })]],
    ["a request that got no cookie", client, (server) => server.send("SA")],
  ])("turns Fast Open off on that port for a while after %s", (_, make, misbehave) => {
    const { dial, rig } = make();
    misbehave(dial());
    const during = dial();
    expect([during.engineSyn.fastOpen, during.engineSyn.text]).toEqual([undefined, ""]);
    during.send("RA");
    const otherPort = dial("request", { port: 8443 });
    expect(otherPort.engineSyn.fastOpen).toBeDefined();
    rig.wait(120 * MINUTE);
    expect(dial().engineSyn.fastOpen).toBeDefined();
  });

  it("forgives one rejected cookie, as after a key rotation, but not a server that rejects its own", () => {
    const { dial } = clientWithCookie();
    dial().send("SA", { ack: 1, ...offer(hex("aabbccdd")) });
    const second = dial();
    expect(second.engineSyn).toMatchObject({ fastOpen: hex("aabbccdd"), text: "request" });
    second.send("SA", { ack: 1, ...offer(hex("11223344")) });
    expect(dial().engineSyn.text).toBe("");
  });

  it("learns from a connection that gives up before its SYN is repeated", () => {
    const { rig, cache, dial } = clientWithCookie();
    const server = rig.peer({ port: 443 });
    server.dial({ fastOpen: cache, connectTimeoutMs: 500 }, "request");
    server.wait(600);
    expect([server.app.closed, dial().engineSyn.fastOpen]).toEqual(["timed_out", undefined]);
  });

  it("counts one outage once, however many connections it hit", () => {
    const { rig, dial } = clientWithCookie();
    const servers = Array.from({ length: 8 }, () => dial());
    rig.wait(1500);
    for (const server of servers) server.send("SA", { ack: 1 });
    expect(dial().engineSyn.text).toBe("");
    rig.wait(61 * SECOND);
    expect(dial().engineSyn.text).toBe("request");
  });

  it("counts one expired cookie once, however many connections carried it", () => {
    const { dial } = clientWithCookie();
    for (const server of [dial(), dial(), dial()]) server.send("SA", { ack: 1, ...offer(hex("aabbccdd")) });
    expect(dial().engineSyn).toMatchObject({ fastOpen: hex("aabbccdd"), text: "request" });
  });

  it("is bounded, with the cookies", () => {
    const rig = new Rig();
    const cache = new FastOpenCache(() => rig.now, 10);
    for (let host = 0; host < 100; host++) {
      const server = rig.peer({ address: `198.19.0.${host}` });
      server.dial({ fastOpen: cache });
      server.send("SA", host % 2 ? offer() : {});
    }
    expect(cache.export().map(({ remote }) => remote)).toEqual(
      Array.from({ length: 10 }, (_, n) => `198.19.0.${90 + n}`),
    );
  });
});

describe("the handshake's report", () => {
  const OTHER = hex("1112131415161718");
  const reasonsIn = (cache) => cache.export().flatMap(({ failures }) => failures.map(({ reason }) => reason));

  it("gives the round trip, the data each way and the SYNs that it took", () => {
    const server = clientWithCookie().dial();
    server.wait(30);
    server.send("SA", { data: "abc" });
    expect(server.report).toEqual({
      sent: "cookie",
      synTransmissions: 1,
      synDataBytes: 7,
      synDataAcknowledged: true,
      synAckDataBytes: 3,
      roundTripMs: 30,
      reflected: false,
    });
    expect([server.app.stream.fastOpened, server.info.bytesSent]).toEqual([true, 7]);
  });

  it.each([
    ["takes a part of the data", { ack: 4 }, [false, true, false], []],
    ["takes it all, and repeats the cookie", offer(), [true, true, false], []],
    ["takes none", { ack: 1 }, [false, false, false], ["data_not_acknowledged"]],
    ["takes none, and has another cookie", { ack: 1, ...offer(OTHER) }, [false, false, false], ["cookie_rejected"]],
    ["takes none, and reflects the cookie", { ack: 1, ...offer() }, [false, false, true], ["data_not_acknowledged"]],
  ])("of a server that %s says so, and so does the cache", (_, fields, flags, reasons) => {
    const { dial, cache, rig } = clientWithCookie();
    const server = dial();
    server.send("SA", fields);
    const { synDataAcknowledged, reflected } = server.report;
    expect([synDataAcknowledged, server.app.stream.fastOpened, reflected]).toEqual(flags);
    expect([reasonsIn(cache), rig.events.fast_open_fallback ?? 0]).toEqual([reasons, reasons.length]);
  });

  it.each([
    ["no_cookie", (server) => server.send("SA")],
    ["timed_out", (server) => [server.next(), server.send("SA")]],
    ["reset", (server) => [server.send("RA"), server.send("SA")]],
    ["icmp_error", (server) => [server.icmp("portUnreachable", server.engineSyn), server.send("SA")]],
    ["icmp_error", (server) => [server.icmp("hostUnreachable", server.engineSyn), server.send("SA")]],
  ])("of a request that fails goes with the reason %s, and the next connection is plain (%#)", (reason, fail) => {
    const { dial, cache, rig } = client();
    const server = dial();
    fail(server);
    expect([server.state, reasonsIn(cache), server.report.synDataAcknowledged]).toEqual([
      "ESTABLISHED",
      [reason],
      false,
    ]);
    expect([dial().engineSyn.fastOpen, rig.events.fast_open_fallback]).toEqual([undefined, 2]);
  });

  it("holds nothing against a server that had no data to take, or an attempt that was aborted", () => {
    const { dial, cache } = clientWithCookie();
    dial("").send("SA");
    dial().act((app) => app.stream.abort());
    expect(reasonsIn(cache)).toEqual([]);
  });
});
