import { describe, expect, it } from "vitest";
import { option } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { gaps, lines, textOf } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";

describe("segments", () => {
  it("are full, and the last is pushed", () => {
    const sent = new Rig().peer().open().write(pattern(2500));
    expect(lines(sent)).toEqual(["A 1+1000 ack 1", "A 1001+1000 ack 1", "A 2001+500 ack 1"]);
    expect([textOf(sent), sent[2].flags]).toEqual([pattern(2500), "PA"]);
  });

  it("gather the writes of one turn", () => {
    const peer = new Rig().peer().open();
    expect(lines(peer.act((app) => ["a", "b", "c"].map((text) => app.write(text))))).toEqual(["A 1+3 ack 1"]);
  });

  it("wait for an ACK when they are small, only under Nagle's algorithm", () => {
    const peer = new Rig().peer().open();
    expect([...peer.write("a"), ...peer.write("b")].length).toBe(2);
    peer.app.stream.setNoDelay(false);
    expect([...peer.write("c"), ...peer.write("d")]).toEqual([]);
    expect(lines(peer.send("A"))).toEqual(["A 3+2 ack 1"]);
    peer.write("e");
    expect(lines(peer.act((app) => app.stream.setNoDelay(true)))).toEqual(["A 5+1 ack 1"]);
  });

  it("wait under Nagle's algorithm only behind an earlier short segment (RFC 9293 appendix A.3)", () => {
    const peer = new Rig().peer().open();
    peer.act((app) => app.stream.setNoDelay(false));
    expect(lines(peer.write(pattern(1500)))).toEqual(["A 1+1000 ack 1", "A 1001+500 ack 1"]);
    expect(lines(peer.write(pattern(1200)))).toEqual(["A 1501+1000 ack 1"]);
    expect(peer.send("A", { ack: 1001 })).toEqual([]);
    expect(lines(peer.send("A", { ack: 1501 }))).toEqual(["A 2501+200 ack 1"]);
  });

  it("all leave, in order, through a sink that takes one at a time", () => {
    const rig = new Rig();
    const peers = [rig.peer().open(), rig.peer().open()];
    rig.sinkFrames = 1;
    for (const peer of peers) peer.app.end(pattern(8000));
    expect(peers.map((peer) => textOf(peer.wait(0)))).toEqual([pattern(8000), pattern(8000)]);
  });

  it("push back on a writer, and call it when there is room", () => {
    const peer = new Rig().peer().open();
    const first = peer.write(pattern(5_000_000));
    expect(peer.app.stream.writable).toBe(0);
    expect(textOf(peer.drain(first).flat()) === pattern(5_000_000)).toBe(true);
    expect(peer.rig.engine.usage()).toMatchObject({ bufferBytes: 0 });
  });
});

describe("the peer's window", () => {
  const narrow = (window) => new Rig().peer({ windowScale: 0, window }).open();

  it("limits what is in flight", () => {
    const peer = narrow(3000);
    expect(textOf(peer.write(pattern(9000))).length).toBe(3000);
    expect(lines(peer.send("A", { ack: 1001 }))).toEqual(["A 3001+1000 ack 1"]);
  });

  it("is not filled by slivers, until the override timer fires (RFC 9293 section 3.8.6.2.1)", () => {
    const peer = narrow(4000);
    peer.write(pattern(9000));
    expect(peer.send("A", { window: 100 })).toEqual([]);
    expect(lines(peer.next())).toEqual(["A 4001+100 ack 1"]);
  });

  it("is used at once when it was never larger than a segment", () => {
    const peer = narrow(300);
    expect(peer.drain(peer.write(pattern(900))).map(lines)).toEqual([1, 301, 601].map((seq) => [`A ${seq}+300 ack 1`]));
  });

  it("is not taken from an older segment", () => {
    const peer = narrow(4000);
    peer.send("A", { seq: 2, data: "b", window: 8000 });
    peer.send("A", { seq: 1, data: "a", window: 0 });
    expect(peer.info.sendWindow).toBe(8000);
  });

  it("is probed with backoff while closed, so a lost update does no harm", () => {
    const peer = narrow(2000);
    peer.write(pattern(3000));
    peer.wait(100);
    peer.send("A", { window: 0 });
    const probes = Array.from({ length: 6 }, () => {
      const [probe] = peer.next();
      peer.send("A", { ack: 2001, window: 0 });
      return probe;
    });
    expect(probes.every(({ seq, data }) => seq + data.length <= 2002)).toBe(true);
    expect(gaps(probes).at(-1)).toBeGreaterThan(8 * gaps(probes)[0]);
    peer.next();
    expect(textOf(peer.send("A", { ack: 2001 }))).toBe(pattern(3000).slice(2000));
  });

  it("may shrink over data in flight (RFC 9293 section 3.8.6)", () => {
    const peer = narrow(4000);
    peer.write(pattern(6000));
    peer.send("A", { ack: 1001, window: 0 });
    for (let probe = 0; probe < 4; probe++) {
      expect(peer.next().length).toBe(1);
      peer.send("A", { ack: 1001, window: 0 });
    }
    const resumed = peer.send("A", { ack: 1001 });
    expect(textOf(peer.drain(resumed.length > 0 ? resumed : peer.next()).flat())).toContain(pattern(6000).slice(4000));
    expect(peer.info.sendQueue).toBe(0);
  });

  it("gets a waiting FIN when it reopens", () => {
    const peer = narrow(1000);
    peer.write(pattern(1000));
    peer.send("A", { window: 0 });
    peer.end("x");
    expect(lines(peer.send("A", { ack: 1001 }))).toEqual(["FA 1001+1 ack 1"]);
  });
});

describe("the retransmission timer (RFC 6298)", () => {
  const withoutSack = (options = {}, roundTrip = 500) => new Rig().peer({ sack: false, ...options }).open(roundTrip);

  it.each([true, false])("follows the round trip, with timestamps: %s", (timestamps) => {
    const peer = withoutSack({ timestamps });
    expect(peer.info).toMatchObject({ rttMs: 500, rttVarianceMs: 250, rtoMs: 1500 });
    peer.write("x");
    peer.wait(900);
    peer.send("A");
    expect(peer.info).toMatchObject({ rttMs: 550, rttVarianceMs: 287.5, rtoMs: 1700 });
  });

  it("is at least 200 ms on a fast path", () => {
    const peer = withoutSack({}, 0.05);
    peer.write("x");
    expect(peer.wait(199)).toEqual([]);
  });

  it("sends only the first segment again, and doubles", () => {
    const peer = withoutSack();
    const sent = [peer.write(pattern(5000))[0], ...peer.wait(12 * SECOND)];
    expect(sent.map(({ seq }) => seq)).toEqual([1, 1, 1, 1]);
    expect(gaps(sent).map((gap) => Math.round(gap / 100))).toEqual([15, 30, 60]);
  });

  it("starts again at each ACK of new data", () => {
    const peer = withoutSack();
    peer.write(pattern(2000));
    peer.wait(1000);
    peer.send("A", { ack: 1001 });
    expect(peer.wait(1400)).toEqual([]);
    expect(lines(peer.next())).toEqual(["A 1001+1000 ack 1"]);
  });

  it("takes no sample from a segment that was sent twice (Karn)", () => {
    const peer = withoutSack({ timestamps: false });
    peer.write("x");
    peer.next();
    peer.wait(10);
    peer.send("A");
    expect(peer.info.rttMs).toBe(500);
  });

  it("is not misled by an echo of a time that never was", () => {
    const peer = withoutSack();
    for (const error of [2 ** 30, -(2 ** 30)]) {
      peer.write("x");
      peer.wait(500);
      peer.send("A", { timestamps: { echo: peer.recentTimestamp + error } });
    }
    expect(peer.info.rttMs).toBeCloseTo(500, -2);
  });
});

describe("a peer that does not answer", () => {
  it("is given up at the user timeout", () => {
    const peer = new Rig({ listener: { userTimeoutMs: 30 * SECOND } }).peer().open();
    peer.wait(10 * MINUTE);
    peer.write("anyone?");
    peer.wait(29 * SECOND);
    expect(peer.app.closed).toBeUndefined();
    peer.wait(2 * SECOND);
    expect([peer.app.closed, peer.rig.held, peer.rig.events.user_timeout]).toEqual(["timed_out", {}, 1]);
  });

  it.each([
    ["with nothing in flight", { window: 0 }],
    ["over data in flight", {}],
  ])("is kept behind a window closed %s for as long as it answers (RFC 9293 section 3.8.6.1)", (_, options) => {
    const peer = new Rig({ listener: { userTimeoutMs: 30 * SECOND } }).peer(options).open();
    peer.write("waiting");
    for (let probe = 0; probe < 30; probe++) {
      peer.send("A", { ack: 1, window: 0 });
      peer.next();
    }
    const lastProbe = peer.rig.now;
    expect(peer.state).toBe("ESTABLISHED");
    peer.rig.wait(10 * MINUTE, () => peer.app.closed !== undefined);
    expect([peer.app.closed, peer.rig.now - lastProbe]).toEqual(["timed_out", 30 * SECOND]);
  });

  it("is not given up for one lost probe, however far apart the probes have grown", () => {
    const peer = new Rig({ listener: { userTimeoutMs: 5 * SECOND } }).peer({ window: 0 }).open();
    peer.write("waiting");
    for (let probe = 0; probe < 30; probe++) {
      peer.next();
      if (probe !== 20) peer.send("A", { ack: 1 });
    }
    expect(textOf(peer.send("A", { ack: 1, window: 100 }))).toBe("waiting");
  });

  it("is kept while it reads slowly", () => {
    const peer = new Rig({ listener: { userTimeoutMs: 30 * SECOND } }).peer({ windowScale: 0, window: 1000 }).open();
    peer.write(pattern(20_000));
    for (let acknowledged = 1001; acknowledged < 15_000; acknowledged += 1000) {
      peer.send("A", { ack: acknowledged, window: 0 });
      peer.wait(20 * SECOND);
      peer.send("A", { ack: acknowledged });
    }
    expect(peer.state).toBe("ESTABLISHED");
  });

  it("cannot stretch the timeout with a User Timeout option", () => {
    const peer = new Rig().peer();
    peer.syn({ options: [option.userTimeout(30_000, true)] });
    peer.send("A", { options: [option.userTimeout(30_000, true)] });
    peer.write("anyone?");
    expect(peer.rig.leftovers()).toEqual({});
  });
});

describe("keep-alive (RFC 9293 section 3.8.4)", () => {
  it("is off by default, and an idle connection holds no buffer and no timer", () => {
    const peer = new Rig().peer().open();
    peer.send("A", { data: "request" });
    peer.drain(peer.write(pattern(50_000)));
    expect(peer.wait(24 * 60 * MINUTE)).toEqual([]);
    expect(peer.rig.held).toEqual({ flows: 1, published: 1, ledger: 1 });
  });

  it("probes after the idle time, and keeps a peer that answers", () => {
    const peer = new Rig({ listener: { keepAliveMs: MINUTE } }).peer().open();
    for (let round = 0; round < 20; round++) {
      expect(peer.wait(59 * SECOND)).toEqual([]);
      expect(lines(peer.wait(2 * SECOND))).toEqual(["A 0 ack 1"]);
      peer.send("A");
    }
    peer.act((app) => app.stream.setKeepAlive(0));
    expect([peer.wait(60 * MINUTE), peer.state]).toEqual([[], "ESTABLISHED"]);
  });

  it("gives up a peer only after several probes", () => {
    const peer = new Rig().peer().open();
    peer.act((app) => app.stream.setKeepAlive(10 * SECOND));
    expect(peer.wait(30 * MINUTE).length).toBeGreaterThan(3);
    expect([peer.app.closed, peer.rig.held, peer.rig.events.keep_alive_timeout]).toEqual(["timed_out", {}, 1]);
  });
});
