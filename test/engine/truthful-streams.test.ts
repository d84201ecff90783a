import { describe, expect, it } from "vitest";
import { pattern } from "./support/application.js";
import { lines, type Peer, textOf } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";
import { reach } from "./support/states.js";

// Acknowledged bytes are delivered, and a stream that was cut never ends cleanly at either side.

const paused = (app) => Object.assign(app, { reading: false });

/** A connection whose application has left this many acknowledged bytes unread. */
function withUnread(bytes: number, listener = {}): Peer {
  const peer = new Rig({ serve: paused, listener }).peer().open();
  for (let at = 0; at < bytes; at += 1000) peer.send("A", { data: pattern(bytes).slice(at, at + 1000) });
  peer.wait(SECOND);
  expect(peer.acknowledged).toBe(1 + bytes);
  return peer;
}

describe("acknowledged bytes", () => {
  it.each([
    ["reset", (peer) => peer.send("R")],
    ["timed_out", (peer) => [peer.act((app) => app.stream.setKeepAlive(SECOND)), peer.wait(10 * SECOND)]],
  ])("are all read before the application hears: %s", (reason, cut) => {
    const peer = withUnread(30_000);
    cut(peer);
    peer.act((app) => app.read(29_999));
    expect([peer.state, peer.app.closed]).toEqual(["CLOSED", undefined]);
    peer.act((app) => app.read());
    expect(peer.app).toMatchObject({ text: pattern(30_000), ended: false, closed: reason });
    expect(peer.rig.held).toEqual({});
  });

  it.each([false, true])("reach a service that the reset overtook, in one batch (stateless: %s)", (stateless) => {
    const peer = new Rig({ stateless }).peer();
    peer.syn();
    peer.rig.deliver(peer.frame("A", { data: pattern(50) }), peer.frame("RA"));
    expect(peer.app).toMatchObject({ text: pattern(50), ended: false, calls: ["readable", "close reset"] });
    expect(peer.rig.held).toEqual({});
  });

  it("are not owed to a SYN whose handshake never ended, nor is a service told of an empty connection", () => {
    const rig = new Rig({ listener: { resetHoldMs: 0 }, serve: paused });
    const [fast, empty] = [rig.peer(), rig.peer()];
    fast.fastOpen("request");
    fast.send("R");
    empty.syn();
    rig.deliver(empty.frame("A"), empty.frame("R"));
    expect([fast.app.closed, empty.app, rig.held]).toEqual(["reset", undefined, {}]);
  });

  it.each([
    ["was waiting to write", (peer) => [peer.write(pattern(500_000)), peer.send("R")]],
    ["writes afterwards", (peer) => [peer.send("R"), peer.write("answer")]],
  ])("do not keep the reset from a handler that %s, and can be read as it hears", (_, steps) => {
    const peer = withUnread(3000);
    peer.app.onClose = (closed) => {
      Object.assign(peer.app, { closed }).read();
    };
    steps(peer);
    expect([peer.app.closed, peer.app.text, peer.rig.held]).toEqual(["reset", pattern(3000), {}]);
  });

  it("wait after a reset for as long as they are being read, and then for the user timeout", () => {
    const peer = withUnread(3000, { userTimeoutMs: 30 * SECOND });
    peer.send("R");
    for (const _ of [1, 2]) {
      peer.wait(29 * SECOND);
      peer.act((app) => app.read(1000));
    }
    expect([peer.app.text.length, peer.app.closed]).toEqual([2000, undefined]);
    peer.wait(30 * SECOND);
    expect([peer.app.closed, peer.rig.events.unread_timeout, peer.rig.held]).toEqual(["reset", 1, {}]);
  });

  it("wait without end after an orderly close", () => {
    const peer = withUnread(3000);
    peer.end();
    peer.send("FA");
    peer.wait(60 * MINUTE);
    expect([peer.app.stream.writable, peer.wait(0), peer.app.closed]).toEqual([0, [], undefined]);
    peer.act((app) => app.read());
    expect(peer.app).toMatchObject({ text: pattern(3000), ended: true, closed: "closed" });
  });
});

describe("a stream that was cut", () => {
  it.each([
    ["the engine stops", (peer) => peer.rig.engine.abortAll()],
    ["the application aborts", (peer) => peer.app.stream.abort()],
  ])("has not ended, though its FIN had come, when %s", (_, cut) => {
    const peer = withUnread(3000);
    peer.send("FA");
    expect(lines(peer.act(() => cut(peer)))).toEqual(["RA 1 ack 3002"]);
    expect([peer.app.stream.readable, peer.app.stream.ended]).toEqual([0, false]);
  });

  it("is not ended by the FIN of a segment whose last bytes lay beyond the window", () => {
    const peer = new Rig({ serve: paused }).peer({ windowScale: null }).open();
    for (let sent = 0; sent < 65; sent++) peer.send("A", { data: pattern(1000) });
    peer.send("FA", { data: pattern(1000) });
    peer.act((app) => app.read());
    expect([peer.state, peer.app.text.length, peer.app.ended]).toEqual(["ESTABLISHED", 65_535, false]);
  });
});

describe("an application that lets go with bytes unread", () => {
  const release = (peer: Peer) => peer.act((app) => app.stream.release());

  it("resets the peer, and sends no FIN", () => {
    const peer = withUnread(50_000);
    expect([lines(release(peer)), peer.rig.held]).toEqual([["RA 1 ack 50001"], {}]);
  });

  it("first delivers what it wrote", () => {
    const peer = withUnread(1000);
    const sent = peer.act((app) => [app.write("too large"), app.stream.release()]);
    expect([lines(sent), peer.app.stream.writable]).toEqual([["A 1+9 ack 1001"], 0]);
    expect(lines(peer.send("A"))).toEqual(["RA 10 ack 1001"]);
  });

  it("does not wait for a peer that takes no more", () => {
    const peer = withUnread(1000);
    peer.send("A", { window: 0 });
    peer.write("too large");
    expect(lines(release(peer))).toEqual(["RA 1 ack 1001"]);
  });

  it("resets a peer that had its FIN already", () => {
    const peer = withUnread(1000);
    peer.end();
    peer.send("A");
    expect(lines(release(peer))).toEqual(["RA 2 ack 1001"]);
  });

  it("answers bytes that come later with a reset, even if they come with a FIN", () => {
    const peer = new Rig().peer().open();
    peer.write("answer");
    release(peer);
    peer.send("FA", { ack: 1, data: "late" });
    expect(textOf(peer.wait(2 * SECOND))).toContain("answer");
    expect([lines(peer.send("A")), peer.rig.held]).toEqual([["RA 8 ack 6"], {}]);
  });

  it("is an orderly close if nothing was unread", () => {
    const peer = reach(new Rig().peer(), "ESTABLISHED");
    expect(lines([...release(peer), ...peer.send("FA")])).toEqual(["FA 1 ack 1", "A 2 ack 2"]);
  });
});
