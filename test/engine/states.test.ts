import { describe, expect, it } from "vitest";
import { pattern } from "./support/application.js";
import { lines, textOf } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";
import { reach, STATES, SYNCHRONIZED } from "./support/states.js";

const FAR = 1 << 29;

describe.each(SYNCHRONIZED)("in %s", (state) => {
  /** Sends one segment that must change nothing. Returns the answer, and what a plain ACK would look like. */
  function probe(flags, fields) {
    const peer = reach(new Rig().peer(), state);
    const [next, calls] = [peer.sent, [...peer.app.calls]];
    const answer = lines(peer.send(flags, { ack: 1, ...fields(next) }));
    expect([peer.state, peer.app.text, peer.app.calls]).toEqual([state, "", calls]);
    return { answer, plainAck: [`A ${peer.heard} ack ${next}`] };
  }

  it("data beyond the window gets an ACK and is dropped", () => {
    const { answer, plainAck } = probe("A", () => ({ seq: FAR, data: "far" }));
    expect(answer).toEqual(plainAck);
  });

  it("a keep-alive probe gets an ACK", () => {
    const { answer, plainAck } = probe("A", (next) => ({ seq: next - 1 }));
    expect(answer).toEqual(plainAck);
  });

  it("a reset outside the window is ignored", () => {
    expect(probe("R", () => ({ seq: FAR })).answer).toEqual([]);
    expect(probe("R", () => ({ seq: -5 })).answer).toEqual([]);
  });

  it("a segment without ACK is ignored", () => {
    expect(probe("P", () => ({ data: "no ack" })).answer.join()).not.toMatch(/R|ack [3-9]/);
  });

  it("an old SYN gets a challenge ACK (RFC 5961 section 4)", () => {
    const { answer, plainAck } = probe("S", () => ({ seq: -500, timestamps: null }));
    expect(answer).toEqual(plainAck);
  });

  if (state === "TIME-WAIT") return;

  it("a reset inside the window gets a challenge ACK (RFC 5961 section 3)", () => {
    const { answer, plainAck } = probe("R", (next) => ({ seq: next + 100 }));
    expect(answer).toEqual(plainAck);
  });

  if (/CLOSING|LAST-ACK/.test(state)) {
    it("a newer SYN stands for the lost last ACK, once no data is owed", () => {
      const [done, owing] = [reach(new Rig().peer(), state), reach(new Rig().peer(), "CLOSE-WAIT")];
      owing.end("unacknowledged");
      const answers = [done, owing].map((peer) => peer.send("S", { seq: 100 })[0].flags);
      expect([answers, done.app.closed, owing.state]).toEqual([["SA", "A"], "closed", "LAST-ACK"]);
    });
  } else {
    it("a SYN inside the window gets a challenge ACK (RFC 5961 section 4)", () => {
      const { answer, plainAck } = probe("S", (next) => ({ seq: next + 100 }));
      expect(answer).toEqual(plainAck);
    });
  }

  it.each([50, -FAR])("data with an ACK of %i gets an ACK and is dropped (RFC 5961 section 5)", (ack) => {
    const { answer, plainAck } = probe("A", () => ({ ack, data: "blind" }));
    expect(answer).toEqual(plainAck);
  });

  it("an exact reset ends the connection", () => {
    const peer = reach(new Rig().peer(), state);
    expect(peer.send("R")).toEqual([]);
    expect(peer.app.closed).toMatch(/CLOSING|LAST-ACK/.test(state) ? /reset|closed/ : /reset/);
    expect(peer.rig.held).toEqual({});
  });
});

describe.each(STATES)("from %s", (state) => {
  it("abortAll leaves nothing", () => {
    const peer = reach(new Rig().peer(), state);
    const sent = peer.act(() => peer.rig.engine.abortAll());
    expect(peer.rig.held).toEqual({});
    if (/ESTABLISHED|FIN-WAIT|CLOSE-WAIT/.test(state)) {
      expect(sent).toMatchObject([{ flags: expect.stringMatching(/^RA?$/), seq: peer.heard }]);
      expect(peer.app.closed).toBe("aborted");
    }
  });

  it("a released connection whose peer vanishes is timed out", () => {
    const peer = reach(new Rig().peer(), state);
    peer.act((app) => app?.stream.release());
    expect(peer.rig.leftovers()).toEqual({});
  });
});

describe("challenge ACKs", () => {
  it("are limited for each connection, so that one tells nothing of another", () => {
    const rig = new Rig();
    const [attacked, other] = [rig.peer().open(), rig.peer().open()];
    const answers = Array.from({ length: 2000 }, (_, index) => attacked.send("R", { seq: 2 + index })).flat();
    expect(answers.length).toBeLessThan(100);
    expect(lines(other.send("R", { seq: 2 }))).toEqual(["A 1 ack 1"]);
    attacked.wait(2 * SECOND);
    expect(lines(attacked.send("R", { seq: 2 }))).toEqual(["A 1 ack 1"]);
  });
});

describe("closing", () => {
  it("sends FIN with the last data, and again until it is acknowledged", () => {
    const peer = new Rig().peer().open();
    expect(lines(peer.end("bye"))).toEqual(["FA 1+3 ack 1"]);
    peer.send("A", { ack: 4 });
    expect(lines(peer.next())).toEqual(["FA 4 ack 1"]);
    peer.send("A");
    expect([peer.state, peer.wait(10 * SECOND)]).toEqual(["FIN-WAIT-2", []]);
  });

  it("keeps no TIME-WAIT when the peer closed first", () => {
    const peer = reach(new Rig().peer(), "LAST-ACK");
    peer.send("A");
    expect([peer.app.closed, peer.rig.held]).toEqual(["closed", {}]);
  });

  it("goes from CLOSING to TIME-WAIT", () => {
    const peer = reach(new Rig().peer(), "CLOSING");
    peer.send("A");
    expect([peer.state, peer.app.closed]).toEqual(["TIME-WAIT", "closed"]);
  });

  it("puts the end of the stream after the last byte when FIN overtakes data", () => {
    const peer = new Rig().peer().open();
    expect(peer.send("FA", { seq: 11 })).toMatchObject([{ ack: 1 }]);
    peer.send("A", { seq: 6, data: "world" });
    expect(peer.app).toMatchObject({ text: "", ended: false });
    expect(lines(peer.send("A", { seq: 1, data: "hello" }))).toEqual(["A 1 ack 12"]);
    expect(peer.app).toMatchObject({ text: "helloworld", ended: true });
  });

  it("gives the whole answer to a client that half-closes and waits", () => {
    const peer = new Rig().peer().open();
    peer.send("FA", { data: "request" });
    peer.wait(10 * MINUTE);
    expect(textOf(peer.drain(peer.end(pattern(300_000))).flat())).toBe(pattern(300_000));
    expect([peer.app.closed, peer.rig.held]).toEqual(["closed", {}]);
  });

  it("goes on reading after its own FIN, for as long as the peer sends", () => {
    const peer = reach(new Rig().peer(), "FIN-WAIT-2");
    for (const letter of "slowly but surely") {
      peer.wait(30 * SECOND);
      peer.send("A", { data: letter });
    }
    expect(peer.app.text).toBe("slowly but surely");
  });

  it("takes no data after the peer's FIN", () => {
    const peer = reach(new Rig().peer(), "CLOSE-WAIT");
    peer.send("A", { data: "more" });
    expect(peer.app.text).toBe("");
  });

  it("holds unread bytes until they are read, and only then reports the close", () => {
    const peer = reach(new Rig().peer(), "FIN-WAIT-2");
    peer.app.reading = false;
    peer.send("FA", { data: "last words" });
    peer.wait(5 * MINUTE);
    expect([peer.app.closed, peer.app.stream.ended]).toEqual([undefined, false]);
    peer.act((app) => app.read());
    expect(peer.app).toMatchObject({ text: "last words", ended: true, closed: "closed" });
    expect(peer.rig.leftovers()).toEqual({});
  });

  it("resets at abort, and calls the handler no more", () => {
    const peer = new Rig().peer().open();
    peer.write("unacknowledged");
    expect(peer.act((app) => app.stream.abort())).toMatchObject([{ flags: expect.stringMatching(/^R/), seq: 15 }]);
    expect([peer.app.calls, peer.rig.held]).toEqual([[], {}]);
  });

  it("delivers what was written before a release", () => {
    const peer = new Rig().peer().open();
    const first = peer.act((app) => {
      app.write(pattern(30_000));
      app.stream.release();
    });
    const sent = peer.drain(first).flat();
    expect([textOf(sent), sent.at(-1).flags.includes("F")]).toEqual([pattern(30_000), true]);
  });

  it("resets a peer that sends to a released connection (RFC 9293 section 3.6.1)", () => {
    const peer = new Rig().peer().open();
    peer.drain(peer.act((app) => app.stream.release()));
    expect(peer.send("A", { data: "unread" })[0].flags).toMatch(/^R/);
    expect(peer.rig.held).toEqual({});
  });

  it("leaves a newer connection alone when an old stream is used after its close", () => {
    const rig = new Rig();
    const old = rig.peer({ port: 5000 }).open();
    old.send("R");
    const fresh = rig.peer({ port: 5000, isn: 99 }).open();
    const { stream } = old.app;
    const sent = fresh.act(() => [
      stream.write(Buffer.from("stale"), 0, 5),
      stream.end(),
      stream.release(),
      stream.abort(),
    ]);
    expect([sent, fresh.state, rig.gauge("connections")]).toEqual([[], "ESTABLISHED", 1]);
  });
});

describe("TIME-WAIT", () => {
  it("holds no buffer and no place in max_connections, and ends by itself", () => {
    const peer = reach(new Rig().peer(), "TIME-WAIT");
    expect([peer.rig.gauge("connections"), peer.rig.engine.usage().bufferBytes]).toEqual([0, 0]);
    peer.wait(55 * SECOND);
    expect(peer.state).toBe("TIME-WAIT");
    peer.wait(4 * MINUTE);
    expect(peer.rig.held).toEqual({});
  });

  it("acknowledges a repeated FIN, and starts its wait again", () => {
    const peer = reach(new Rig().peer(), "TIME-WAIT");
    peer.wait(50 * SECOND);
    expect(lines(peer.send("FA", { seq: 1 }))).toEqual(["A 2 ack 2"]);
    peer.wait(50 * SECOND);
    expect(peer.state).toBe("TIME-WAIT");
  });

  it.each([
    { before: true, stamp: 1000, seq: -5000, reused: true },
    { before: true, stamp: 0, seq: 5000, reused: true },
    { before: true, stamp: 0, seq: -5000, reused: false },
    { before: true, stamp: -1000, seq: 5000, reused: false },
    { before: true, stamp: null, seq: 5000, reused: true },
    { before: true, stamp: null, seq: -5000, reused: false },
    { before: false, stamp: 0, seq: -5000, reused: true },
    { before: false, stamp: null, seq: 5000, reused: true },
    { before: false, stamp: null, seq: -5000, reused: false },
  ])("follows RFC 6191 for a new SYN: %j", ({ before, stamp, seq, reused }) => {
    const old = reach(new Rig().peer({ port: 5000, timestamps: before }), "TIME-WAIT");
    const fresh = old.rig.peer({
      port: 5000,
      isn: old.isn + seq,
      timestamps: stamp !== null,
      clock: old.clock + stamp,
    });
    expect(fresh.syn().some(({ flags }) => flags === "SA")).toBe(reused);
    expect(fresh.state).toBe(reused ? "SYN-RECEIVED" : "TIME-WAIT");
    if (reused) expect((fresh.engineIsn - old.engineIsn - old.heard) | 0).toBeGreaterThan(0);
  });

  it.each([
    { timestamps: true, stateless: false },
    { timestamps: false, stateless: false },
    { timestamps: true, stateless: true },
  ])("answers the first SYN of 1,000 connections in a row from one port: %j", ({ timestamps, stateless }) => {
    const rig = new Rig({ stateless, serve: (app) => app.end("answer") });
    for (let round = 0; round < 1000; round++) {
      const peer = rig.peer({ port: 5000, isn: round * 64, timestamps });
      expect(lines(peer.syn())).toEqual(["SA 0 ack 1"]);
      expect(lines(peer.send("A"))).toEqual(["FA 1+6 ack 1"]);
      peer.send("FA");
      rig.wait(0.25);
    }
    expect(rig.leftovers()).toEqual({});
  });
});
