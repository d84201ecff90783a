import { describe, expect, it } from "vitest";
import { abort } from "../../agent/tcp/connection/lifecycle.js";
import { FastOpenCache } from "../../agent/tcp/fast-open/cookie-cache.js";
import { withVerdict } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { lines } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";

// What a connection does, and leaves undone, as it ends.

const deaf = (options = {}) => new Rig({ serve: (app) => Object.assign(app, { reading: false }), ...options });

it("a reset cancels the ACK that was owed", () => {
  const peer = new Rig().peer().open();
  peer.rig.deliver(peer.frame("A", { data: pattern(2000) }), peer.frame("R"));
  expect([peer.take(), peer.app.closed]).toEqual([[], "reset"]);
});

it("a FIN that follows bytes which nobody read ends in a reset", () => {
  const peer = deaf().peer().open();
  peer.send("A", { data: "unread" });
  peer.end();
  peer.act((app) => app.stream.release());
  expect([lines(peer.send("FA")), peer.app.closed, peer.rig.held]).toEqual([["RA 2 ack 8"], "aborted", {}]);
});

it("a closing handshake in which the application lets go of unread bytes is aborted", () => {
  const peer = deaf().peer().open();
  peer.send("FA", { data: "unread" });
  peer.end();
  peer.act((app) => app.stream.release());
  expect([lines(peer.send("A")), peer.app.closed]).toEqual([["RA 2 ack 8"], "aborted"]);
});

it("bytes that no handler will read are freed at once, with no timer", () => {
  const peer = deaf().peer().open();
  peer.send("A", { data: "unread" });
  peer.send("R");
  peer.act((app) => app.stream.abort());
  expect(peer.rig.held).toEqual({});
});

it("a fast open that is reset in its handshake owes its bytes to nobody", () => {
  const peer = deaf().peer();
  peer.fastOpen("unread");
  peer.send("R");
  expect([peer.app.closed, peer.rig.engine.usage().bufferBytes]).toEqual(["reset", 0]);
});

it("asking for room after an orderly close does not cost the unread bytes", () => {
  const peer = deaf().peer().open();
  peer.end();
  peer.send("FA", { data: "unread" });
  peer.act((app) => app.stream.writable);
  expect([peer.app.closed, peer.app.stream.readable]).toEqual([undefined, 6]);
});

it("a stream that has heard of its close asks for no turn", () => {
  const peer = new Rig().peer().open();
  peer.send("R");
  const { stream } = peer.app;
  stream.setKeepAlive(SECOND);
  stream.release();
  expect([stream.writable, peer.rig.woken, peer.rig.held]).toEqual([0, false, {}]);
});

it("a reset in a fast open's first round trip is not held against the path", () => {
  const peer = new Rig().peer();
  const fastOpen = new FastOpenCache(() => 0);
  const path = { localAddress: peer.engineAddress, remoteAddress: peer.address, remotePort: peer.port };
  fastOpen.learn(path, Buffer.alloc(8), 1000);
  peer.dial({ fastOpen }, "request");
  peer.send("SA");
  peer.send("R");
  expect([peer.app.closed, fastOpen.advise(path).disabled]).toEqual(["reset", false]);
});

describe("the replay memory learns of a connection that closes", () => {
  const reset = (peer) => [peer.open(), peer.send("R")];
  const closeFirst = (peer) => [peer.send("A", { seq: 1 }), peer.end(), peer.send("FA", { seq: 1 })];

  it.each([
    ["after an ordinary handshake", {}, reset, true],
    [
      "in TIME-WAIT, after a SYN whose data was declined",
      {},
      (peer) => [peer.syn({ data: "x" }), closeFirst(peer)],
      true,
    ],
    ["not in TIME-WAIT after a bare SYN, which is guard enough", {}, (peer) => [peer.syn(), closeFirst(peer)], false],
    ["not without Fast Open", { fastOpen: false }, reset, false],
    ["not before its handshake ended, or a flood would fill it", {}, (peer) => [peer.syn(), peer.send("R")], false],
  ])("%s", (_, listener, live, known) => {
    const peer = new Rig({ listener }).peer();
    const { core } = peer.rig.engine;
    const noted = [];
    core.replayMemory.note = (_endpoints, nonce) => noted.push(nonce);
    live(peer);
    expect(noted).toEqual(known ? [peer.isn] : []);
  });

  it("not of a fast open, which has been there since its SYN", () => {
    const peer = new Rig().peer();
    peer.fastOpen("request");
    peer.send("A");
    peer.wait(3 * MINUTE);
    peer.send("R");
    peer.fastOpen("request");
    expect(peer.rig.fastOpens).toEqual({ accepted: 2 });
  });
});

describe("a full flow table", () => {
  it("takes exactly its limit, and refuses a connection of our own", () => {
    const rig = new Rig({ limits: { flows: 2 } });
    const peers = [rig.peer(), rig.peer(), rig.peer()];
    for (const peer of peers) peer.dial();
    expect(peers.map(({ app }) => app.closed)).toEqual([undefined, undefined, "aborted"]);
  });

  it("keeps no more closed connections waiting for a stuck link than twice its size, and every open one", () => {
    const rig = new Rig({ limits: { flows: 4 } });
    rig.sinkFrames = 0;
    const syn = (peer) => rig.turn([withVerdict({ kind: "syn", listener: 3 }, peer.frame("S"))]);
    const open = rig.peer();
    syn(open);
    const { core } = rig.engine;
    const waiting = Array.from({ length: 10 }, () => {
      const peer = rig.peer();
      syn(peer);
      abort(
        [...core.flows].find(({ endpoints }) => endpoints.remotePort === peer.port),
        "aborted",
      );
      return core.sendable.length;
    });
    expect(waiting).toEqual([2, 3, 4, 5, 6, 7, 8, 9, 2, 3]);
    rig.sinkFrames = 100;
    expect(lines(open.wait(0))).toEqual(["SA 0 ack 1"]);
  });
});

it("a released connection that was sent bytes which nobody read hears aborted", () => {
  const peer = deaf().peer().open();
  peer.send("A", { data: "unread" });
  peer.act((app) => app.stream.release());
  expect(peer.app.closed).toBe("aborted");
});

describe("the user timeout", () => {
  it("runs once a window that closed over data in flight has left a retransmission unanswered", () => {
    const peer = new Rig({ listener: { userTimeoutMs: 10 * SECOND } }).peer({ sack: false }).open();
    peer.write("in flight");
    peer.send("A", { ack: 1, window: 0 });
    peer.next();
    const { unansweredProbes } = peer.connection.deadlines;
    peer.wait(10 * SECOND);
    expect([unansweredProbes, peer.app.closed]).toEqual([1, "timed_out"]);
  });

  it("leaves the keep-alive probes their full number after retransmissions into an open window", () => {
    const peer = new Rig().peer({ sack: false }).open();
    peer.write("in flight");
    peer.next();
    expect(peer.connection.deadlines.unansweredProbes).toBe(0);
  });

  it("runs for a peer that answers, with an open window, and acknowledges nothing", () => {
    const peer = new Rig({ listener: { userTimeoutMs: 10 * SECOND } }).peer().open();
    peer.write("never acknowledged");
    for (let second = 0; second < 10; second++) [peer.send("A", { ack: 1 }), peer.wait(SECOND)];
    expect(peer.app.closed).toBe("timed_out");
  });
});

it("probes of a closed window that are answered grow twice as far apart", () => {
  const peer = new Rig().peer({ window: 0 }).open();
  const start = peer.rig.now;
  peer.write("waiting");
  const times = [1, 2, 3, 4].map(() => {
    const [{ at }] = peer.next();
    peer.send("A");
    return at - start;
  });
  expect(times).toEqual([300, 900, 2100, 4500]);
});

it("the engine's end frees places that resets held, and bytes that waited for a reader", () => {
  const rig = deaf();
  const [forged, cut] = [rig.peer(), rig.peer().open()];
  forged.fastOpen("request");
  cut.send("A", { data: "unread" });
  for (const peer of [forged, cut]) peer.send("R");
  rig.peer().open().send("A", { data: "unread" });
  rig.engine.abortAll();
  expect([rig.engine.usage().bufferBytes, rig.gauge("pending")]).toEqual([0, 0]);
  rig.wait(0);
  expect(rig.held).toEqual({});
});

describe("a fault", () => {
  const explode = () => {
    throw new Error("planted");
  };

  it.each([
    ["a segment arrives", (peer) => [Object.assign(peer.connection.sender, { updateWindow: explode }), peer.send("A")]],
    ["it sends", (peer) => [Object.assign(peer.connection.receiver, { advertise: explode }), peer.write("x")]],
  ])("while %s resets the connection, and the warning has the stack", (_, provoke) => {
    const peer = new Rig().peer().open();
    provoke(peer);
    const { warnings, events, held } = peer.rig;
    expect([peer.app.calls, events.reset_sent, held]).toEqual([["close aborted"], 1, {}]);
    expect(warnings).toMatchObject([{ fields: { error: expect.stringMatching(/planted\n +at /) } }]);
  });
});
