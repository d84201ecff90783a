import { describe, expect, it } from "vitest";
import { option } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { ACCEPTED, expectFallback, fastOpens, REQUEST } from "./support/fast-open.js";
import { fastOpenCookie } from "./support/front.js";
import { lines, textOf } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";

const answering = (answer) => (app) => {
  app.onData = () => {
    app.onData = () => {};
    app.end(answer);
  };
};

describe.each([4, 6])("Fast Open cookies over IPv%i", (family) => {
  it.each(["fastOpen", "fastOpenExperimental"])("answers a request in the client's form, %s", (form) => {
    const peer = new Rig().peer({ family });
    expect(peer.syn({ options: [option[form]()] })).toMatchObject([
      {
        flags: "SA",
        fastOpen: fastOpenCookie(peer.address),
        fastOpenExperimental: form !== "fastOpen",
        windowScale: 7,
      },
    ]);
    expect(peer.rig.fastOpens).toEqual({ cookie_requested: 1 });
  });

  it("acknowledges and delivers the data of a SYN with a valid cookie", () => {
    const peer = new Rig().peer({ family });
    expect(lines(peer.fastOpen(REQUEST))).toEqual([`SA 0 ack ${ACCEPTED}`]);
    expect(peer.app).toMatchObject({ text: REQUEST, stream: { fastOpened: true, established: false } });
    expect([peer.rig.fastOpens, peer.rig.gauge("pending"), peer.rig.gauge("halfOpen")]).toEqual([
      { accepted: 1 },
      1,
      0,
    ]);
    peer.send("A");
    expect([peer.state, peer.app.calls, peer.rig.gauge("pending")]).toEqual([
      "ESTABLISHED",
      ["readable", "established"],
      0,
    ]);
  });

  it("gives a normal handshake and the right cookie for a cookie of another address", () => {
    const peer = new Rig().peer({ family });
    const [synAck] = peer.fastOpen(REQUEST, { options: [option.fastOpen(fastOpenCookie("198.18.9.9"))] });
    expect([synAck.fastOpen, peer.rig.fastOpens]).toEqual([fastOpenCookie(peer.address), { invalid_cookie: 1 }]);
    expectFallback(peer);
  });
});

describe("a Fast Open server", () => {
  it("takes the data under an older key, and sends the current cookie", () => {
    const peer = new Rig().peer();
    const answer = peer.fastOpen(REQUEST, { options: [option.fastOpen(fastOpenCookie(peer.address, "previous"))] });
    expect(answer).toMatchObject([{ ack: ACCEPTED, fastOpen: fastOpenCookie(peer.address) }]);
    expect(peer.rig.fastOpens).toEqual({ accepted_other_key: 1 });
  });

  it("finds the option after 28 NOPs", () => {
    const peer = new Rig().peer({ mss: null, sack: false, timestamps: false, windowScale: null });
    const [synAck] = peer.syn({ options: [option.nop(28), option.fastOpenExperimental(Buffer.alloc(8))] });
    expect(synAck).toMatchObject({ fastOpen: fastOpenCookie(peer.address), fastOpenExperimental: true });
  });

  it("takes no data with a cookie request", () => {
    const peer = new Rig().peer();
    peer.syn({ data: REQUEST, options: [option.fastOpen()] });
    expectFallback(peer);
  });

  it("ignores cookies where Fast Open is off", () => {
    const peer = new Rig({ listener: { fastOpen: false } }).peer();
    expect(peer.fastOpen(REQUEST)[0].fastOpen).toBeUndefined();
    expectFallback(peer);
  });

  it("takes no data when Fast Open was turned off after XDP's verdict", () => {
    const peer = new Rig({ listener: { fastOpen: false } }).peer();
    peer.rig.front.fastOpen = true;
    peer.fastOpen(REQUEST);
    expectFallback(peer);
  });

  it("ignores the option on a segment without SYN", () => {
    const peer = new Rig().peer().open();
    const answer = peer.sendAndWait("A", { data: "text", options: [option.fastOpen()] });
    expect([lines(answer), answer[0].fastOpen, peer.rig.fastOpens]).toEqual([["A 1 ack 5"], undefined, {}]);
  });

  it("takes data without a cookie on a cookieless listener", () => {
    const peer = new Rig({ cookieless: true }).peer();
    const [synAck] = peer.syn({ data: REQUEST });
    expect([synAck.ack, synAck.fastOpen, peer.app.text]).toEqual([ACCEPTED, undefined, REQUEST]);
    expect(peer.rig.fastOpens).toEqual({ accepted_cookieless: 1 });
  });

  it("sends the response before the last ACK", () => {
    const peer = new Rig({ serve: answering("response") }).peer();
    expect(textOf(peer.fastOpen(REQUEST))).toBe("response");
    peer.send("FA");
    expect([peer.app.closed, peer.rig.leftovers()]).toEqual(["closed", {}]);
  });

  it("tells XDP of every ACK number that can end its handshake, and of just one for a plain handshake", () => {
    const options = { mtu: 9000, serve: answering(pattern(200_000)) };
    const [fast, plain] = [new Rig(options).peer({ mss: 8960 }), new Rig(options).peer()];
    fast.fastOpen(REQUEST);
    plain.syn();
    const [[wide], [exact]] = [fast.rig.flows.values(), plain.rig.flows.values()];
    expect([wide.firstAck, wide.ackRange >= fast.heard]).toEqual([(fast.engineIsn + 1) >>> 0, true]);
    expect(exact).toEqual({ firstAck: (plain.engineIsn + 1) >>> 0, ackRange: 1 });
  });

  it("sends no more than the initial window before the handshake ends", () => {
    const peer = new Rig({ serve: answering(pattern(100_000)) }).peer();
    const early = peer.fastOpen(REQUEST);
    expect(textOf(early)).toBe(pattern(10_000));
    peer.wait(10 * MINUTE);
    expect(peer.heard).toBe(10_001);
    expect([peer.app.closed, peer.rig.held]).toEqual(["timed_out", {}]);
  });

  it("sends the early data once, however often the SYN is repeated", () => {
    const peer = new Rig({ serve: answering(pattern(100_000)) }).peer();
    const sent = Array.from({ length: 50 }, () => [...peer.fastOpen(REQUEST), ...peer.wait(SECOND)]).flat();
    expect(textOf(sent)).toBe(pattern(10_000));
  });

  it("sends no more early data once its SYN-ACK has timed out", () => {
    const peer = new Rig().peer();
    peer.fastOpen(REQUEST);
    peer.next();
    expect(peer.write("late answer")).toEqual([]);
    expect(textOf(peer.send("A"))).toBe("late answer");
  });

  it.each([
    ["the network doubled the SYN", (peer) => [peer.wait(20), peer.fastOpen(REQUEST), peer.wait(80)]],
    ["the round trip is over a second", (peer) => peer.wait(1200)],
  ])("sees no loss in a second SYN-ACK when %s", (_, meanwhile) => {
    const peer = new Rig({ serve: answering(pattern(5000)) }).peer();
    const [synAck] = peer.fastOpen(REQUEST);
    meanwhile(peer);
    expect(peer.send("A", { ack: 1, ...peer.echoing(synAck) })).toEqual([]);
    expect(peer.info.congestionWindow).toBe(10);
  });

  it("starts again from one segment when the early data was lost with the SYN-ACK", () => {
    const peer = new Rig({ serve: answering(pattern(5000)) }).peer();
    peer.fastOpen(REQUEST);
    peer.next();
    expect(lines(peer.send("A", { ack: 1 }))).toEqual([`A 1+1000 ack ${ACCEPTED}`]);
  });

  it("keeps within the SYN's window, which is never scaled", () => {
    const peer = new Rig({ serve: answering(pattern(100_000)) }).peer({ window: 2100 });
    expect(textOf(peer.fastOpen(REQUEST))).toBe(pattern(2000));
  });

  it("repeats a SYN-ACK with neither data nor cookie, and then the lost response", () => {
    const peer = new Rig({ serve: answering("response") }).peer();
    peer.fastOpen(REQUEST, { options: [option.fastOpen(fastOpenCookie(peer.address, "previous"))] });
    const again = peer.next();
    expect([lines(again), again[0].fastOpen]).toEqual([[`SA 0 ack ${ACCEPTED}`], undefined]);
    expect(textOf([...peer.send("A", { ack: 1 }), ...peer.next()])).toContain("response");
  });

  it("repeats the answer to a cookie request without the cookie", () => {
    const peer = new Rig().peer();
    peer.syn({ options: [option.fastOpen()] });
    expect(peer.next().map(({ flags, fastOpen }) => [flags, fastOpen])).toEqual([["SA", undefined]]);
  });

  it("acknowledges the data again when the client falls back to a bare SYN", () => {
    const peer = new Rig().peer();
    peer.fastOpen(REQUEST);
    peer.wait(900);
    expect(lines(peer.syn())).toEqual([`SA 0 ack ${ACCEPTED}`]);
    peer.send("A", { data: `${REQUEST}more` });
    expect(peer.app.text).toBe(`${REQUEST}more`);
  });

  it.each([
    ["no option", []],
    ["a cookie request", [option.fastOpen()]],
    ["a cookie and no data", [option.fastOpen(fastOpenCookie("198.18.0.2"))]],
  ])("greets a client that sends %s and waits", (_, options) => {
    const peer = new Rig({ serve: (app) => app.write("220 ready\r\n") }).peer();
    expect(textOf([...peer.syn({ options }), ...peer.send("A")])).toBe("220 ready\r\n");
  });

  it("drops a SYN with FIN", () => {
    const peer = new Rig().peer();
    peer.rig.front.decide = () => ({ verdict: { kind: "syn", fastOpen: "valid", listener: 3 } });
    expect([peer.send("SF", { data: REQUEST }), peer.app, peer.rig.held]).toEqual([[], undefined, {}]);
  });
});

describe("pending fast opens", () => {
  it("fall back above max_pending, complete, and are counted", () => {
    const rig = new Rig({ listener: { maxPending: 5 } });
    const peers = Array.from({ length: 8 }, (_, host) => rig.peer({ address: `198.18.1.${host}` }));
    expect(peers.map(fastOpens)).toEqual([true, true, true, true, true, false, false, false]);
    expect(rig.fastOpens).toEqual({ accepted: 5, over_limit: 3 });
    peers.slice(5).forEach(expectFallback);
    peers[0].send("A");
    expect([rig.peer(), rig.peer()].map(fastOpens)).toEqual([true, false]);
  });

  it("are limited for each source, at no cost to the others", () => {
    const rig = new Rig({ listener: { maxPendingPerSource: 2 } });
    const greedy = [rig.peer(), rig.peer(), rig.peer()];
    expect([...greedy, rig.peer({ address: "198.18.0.3" })].map(fastOpens)).toEqual([true, true, false, true]);
    expect(rig.fastOpens).toEqual({ accepted: 3, over_source_limit: 1 });
    expectFallback(greedy[2]);
  });

  it("keep their place for reset_hold after a reset", () => {
    const rig = new Rig({ listener: { maxPending: 1, resetHoldMs: 10 * SECOND } });
    const spoofed = rig.peer();
    spoofed.fastOpen(REQUEST);
    spoofed.send("R");
    expect(spoofed.app.closed).toBe("reset");
    rig.wait(9900);
    expect(fastOpens(rig.peer())).toBe(false);
    rig.wait(200);
    expect(fastOpens(rig.peer())).toBe(true);
    expect(rig.leftovers()).toEqual({});
  });

  it("keep their place when the application aborts them, or an ICMP error ends them", () => {
    const aborting = new Rig({ listener: { maxPending: 2 }, serve: (app) => app.stream.abort() });
    for (let count = 0; count < 10; count++) aborting.peer().fastOpen(REQUEST);
    expect([aborting.fastOpens, aborting.leftovers()]).toEqual([{ accepted: 2, over_limit: 8 }, {}]);

    const unreachable = new Rig().peer();
    unreachable.icmp("portUnreachable", unreachable.fastOpen(REQUEST)[0]);
    expect([unreachable.state, unreachable.rig.gauge("pending")]).toEqual(["CLOSED", 1]);
    expect(unreachable.rig.leftovers()).toEqual({});
  });

  it("count against their source when they fall back for want of buffers, so that XDP stops a flood", () => {
    const serve = (app) => Object.assign(app, { reading: false });
    const rig = new Rig({ listener: { maxPendingPerSource: 2 }, limits: { bufferBytes: 16 * 1024 }, serve });
    const hoarders = Array.from({ length: 4 }, () => rig.peer().open());
    for (const hoarder of hoarders) hoarder.send("A", { data: "unread" });
    expect([rig.peer(), rig.peer(), rig.peer()].map(fastOpens)).toEqual([false, false, false]);
    for (const hoarder of hoarders) hoarder.act((app) => app.stream.abort());
    expect([rig.fastOpens, rig.leftovers()]).toEqual([{ over_limit: 2, over_source_limit: 1 }, {}]);
  });

  it("give their places back after their listener is removed", () => {
    const rig = new Rig();
    const peers = [rig.peer(), rig.peer(), rig.peer()];
    expect(peers.map(fastOpens)).toEqual([true, true, true]);
    rig.engine.setListeners([]);
    peers[0].send("A");
    peers[0].send("R");
    peers[1].send("R");
    expect([rig.gauge("pending"), rig.leftovers()]).toEqual([2, {}]);
  });

  it("are not freed by an ACK that misses the SYN-ACK", () => {
    const peer = new Rig().peer();
    peer.fastOpen(REQUEST);
    peer.send("A", { ack: 0 });
    peer.send("A", { ack: 5000 });
    expect([peer.rig.gauge("pending"), peer.app.stream.established]).toEqual([1, false]);
  });

  it("share one limit between workers", () => {
    const first = new Rig({ listener: { maxPending: 2 } });
    const second = new Rig({ listener: { maxPending: 2 }, ledger: first.ledger });
    expect([first.peer(), second.peer(), first.peer(), second.peer()].map(fastOpens)).toEqual([
      true,
      true,
      false,
      false,
    ]);
  });
});

describe("a cautious listener", () => {
  it("holds the response until the handshake ends, without early_response", () => {
    const peer = new Rig({ listener: { earlyResponse: false }, serve: answering("response") }).peer();
    expect(lines([...peer.fastOpen(REQUEST), ...peer.wait(500)])).toEqual([`SA 0 ack ${ACCEPTED}`]);
    expect(peer.app.text).toBe(REQUEST);
    expect(textOf(peer.send("A"))).toBe("response");
  });

  it.each([
    ["GET / HTTP/1.1\r\n\r\n", true],
    ["HEAD / HTTP/1.1\r\n\r\n", true],
    ["OPTIONS * HTTP/1.1\r\n\r\n", true],
    ["POST / HTTP/1.1\r\n\r\n", false],
    ["GETAWAY / HTTP/1.1\r\n\r\n", false],
    ["get / HTTP/1.1\r\n\r\n", false],
    ["GE", false],
    ["\x16\x03\x01\x02\x00", false],
  ])("under safe-http, passes on %j before the handshake ends: %s", (request, early) => {
    const peer = new Rig({ listener: { synData: "safe-http" } }).peer();
    const [synAck] = peer.fastOpen(request);
    expect(peer.app?.text ?? "").toBe(early ? request : "");
    peer.send("A", { seq: synAck.ack, data: request.slice(synAck.ack - 1) });
    expect(peer.app.text).toBe(request);
  });

  it("under safe-http, holds back a POST that hides behind a GET", () => {
    const peer = new Rig({ listener: { synData: "safe-http" } }).peer();
    const requests = `${REQUEST}POST /pay HTTP/1.1\r\n\r\n`;
    const [synAck] = peer.fastOpen(requests);
    expect(peer.app?.text ?? "").not.toContain("POST");
    peer.send("A", { seq: synAck.ack, data: requests.slice(synAck.ack - 1) });
    expect(peer.app.text).toBe(requests);
  });
});

describe("the edges of a fast open", () => {
  it.each([
    ["invalid", [option.fastOpen(Buffer.alloc(8))], true, true],
    ["invalid", [option.fastOpen(Buffer.alloc(8))], false, false],
    ["valid", [option.fastOpen(Buffer.alloc(8))], true, false],
    ["none", [option.fastOpen()], true, false],
    ["cookieless", [], true, false],
  ])(
    "the verdict %s offers a cookie only if XDP made one and the client needs it (%#)",
    (fastOpen, options, hasCookie, offers) => {
      const peer = new Rig().peer();
      peer.rig.front.decide = () => ({
        verdict: { kind: "syn", fastOpen, hasCookie, cookie: Buffer.alloc(8, 1), listener: 3 },
      });
      expect(peer.syn({ options })[0].fastOpen !== undefined).toBe(offers);
    },
  );

  it("a listener that has turned Fast Open off offers no cookie that XDP made before", () => {
    const peer = new Rig({ listener: { fastOpen: false } }).peer();
    peer.rig.front.fastOpen = true;
    expect(peer.syn({ options: [option.fastOpen()] })[0].fastOpen).toBeUndefined();
  });

  it.each([
    [12_288, { accepted: 1 }],
    [12_289, { over_limit: 1 }],
  ])("%i bytes, where the budget has 12,288, are counted as %j", (length, counted) => {
    const rig = new Rig({ limits: { bufferBytes: 16_384 } });
    rig.peer().fastOpen(pattern(length));
    expect(rig.fastOpens).toEqual(counted);
  });

  it("a SYN without data has nothing to replay or to hold back", () => {
    const peer = new Rig({ listener: { synData: "safe-http" } }).peer();
    for (const _ of [1, 2]) [peer.fastOpen(""), peer.send("R")];
    expect([peer.rig.fastOpens, peer.rig.events.syn_data_held]).toEqual([{ accepted: 2 }, undefined]);
  });

  it("a plain SYN is in none of Fast Open's counters, nor in its trace", () => {
    const rig = new Rig();
    const traced = [];
    rig.engine.observer = (event) => traced.push("fastOpen" in event);
    rig.peer().syn();
    expect([traced, rig.counters.reduce((sum, count) => sum + count)]).toEqual([[false], 2]);
  });

  it("early data that is acknowledged after a second SYN-ACK was not lost", () => {
    const peer = new Rig({ serve: answering(pattern(5000)) }).peer();
    peer.fastOpen(REQUEST);
    peer.next();
    expect([peer.send("A", { ack: 1001 }), peer.info.congestionWindow]).toEqual([[], 10]);
  });

  it("a second SYN-ACK means a loss where no timestamp says otherwise, and one SYN-ACK never does", () => {
    const windows = [0, 1100].map((wait) => {
      const peer = new Rig({ serve: answering(pattern(5000)) }).peer({ timestamps: false });
      peer.fastOpen(REQUEST);
      peer.wait(wait);
      peer.send("A", { ack: 1 });
      return peer.info.congestionWindow;
    });
    expect(windows).toEqual([10, 1]);
  });

  it("a valid cookie without data is served early, but is not marked as one", () => {
    const peer = new Rig().peer();
    peer.fastOpen("");
    expect([peer.app.stream.fastOpened, peer.info.opened, textOf(peer.write("hello"))]).toEqual([
      false,
      "plain",
      "hello",
    ]);
  });

  it.each([
    [14_600, 10],
    [14_599, 9],
  ])("a window of %i in the SYN takes %i full segments before the handshake ends", (window, count) => {
    const peer = new Rig({ serve: (app) => app.write(pattern(20_000)) }).peer({ window, mss: 1460, timestamps: false });
    const [, ...early] = peer.fastOpen("request");
    expect(early.map(({ data }) => data.length)).toEqual(Array(count).fill(1460));
  });

  it("a SYN that falls back and then finds no half-open place gives its source's gauge back", () => {
    const rig = new Rig({ limits: { halfOpen: 0 }, listener: { resetHoldMs: 0 } });
    const peer = rig.peer();
    peer.fastOpen("request");
    peer.send("R");
    peer.fastOpen("request");
    expect([rig.fastOpens.replayed, rig.drops.half_open_limit, rig.held]).toEqual([1, 1, {}]);
  });
});
