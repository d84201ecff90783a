import { describe, expect, it } from "vitest";
import { FastOpenResult } from "../../agent/abi/counters.js";
import { MAX_LISTENERS } from "../../agent/abi/ledger.js";
import { COUNTER_COUNT, fastOpenCounter } from "../../agent/tcp/counters.js";
import { withVerdict } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { textOf } from "./support/peer.js";
import { Rig, SECOND } from "./support/rig.js";
import { reach } from "./support/states.js";

// What the engine asks of its driver, and when it calls its application.

describe("a call asks for a turn", () => {
  it.each([
    ["write", (stream) => stream.write(Buffer.from("x"), 0, 1), true],
    ["a read of nothing", (stream) => stream.skip(0), false],
    ["a read that opens no window", (stream) => stream.skip(1), false],
    ["turning Nagle's algorithm on", (stream) => stream.setNoDelay(false), false],
    ["turning it off with nothing held", (stream) => stream.setNoDelay(true), false],
  ])("only if there is work: %s", (_, call, woken) => {
    const peer = new Rig().peer().open();
    peer.app.reading = false;
    peer.sendAndWait("A", { data: "unread" });
    call(peer.app.stream);
    expect(peer.rig.woken).toBe(woken);
  });

  it("not to abort or read nothing from a stream that has closed", () => {
    const peer = new Rig().peer().open();
    peer.send("R");
    peer.app.stream.skip(0);
    peer.app.stream.abort();
    expect(peer.rig.woken).toBe(false);
  });

  it("and is queued once, however many follow", () => {
    const peer = new Rig().peer().open();
    const { sendable, eventful } = peer.rig.engine.core;
    for (const _ of [1, 2]) [peer.app.write("x"), peer.connection.notify(4)];
    expect([sendable.length, eventful.length]).toEqual([1, 1]);
  });
});

it("a read before the handshake ends sends no window update", () => {
  const peer = new Rig({ serve: (app) => Object.assign(app, { reading: false }) }).peer();
  peer.fastOpen(pattern(40_000));
  expect(peer.act((app) => app.read())).toEqual([]);
});

it("one write takes all that fits as its allowance grows", () => {
  const peer = new Rig().peer().open();
  const { sender } = peer.connection;
  sender.capacity = () => Math.min(sender.queued + 3, 8);
  const sent = peer.act(({ stream }) => expect(stream.write(Buffer.from("..0123456789"), 2, 10)).toBe(8));
  expect(textOf(sent)).toBe("01234567");
});

describe("a handler", () => {
  it("is not told of room that it did not ask for, or can no longer use", () => {
    const calls = [() => {}, (app) => app.stream.end(), (app) => app.stream.abort()].map((meanwhile, index) => {
      const peer = new Rig().peer({ windowScale: null }).open();
      peer.act((app) => app.stream.write(Buffer.alloc(70_000), 0, index === 0 ? 1000 : 70_000));
      peer.app.onData = meanwhile;
      peer.connection.sender.capacity = () => 200_000;
      peer.send("A", { data: "x" });
      return peer.app.calls;
    });
    expect(calls).toEqual([["readable"], ["readable"], ["readable"]]);
  });

  it("that waited for room hears only of the close, when an ACK and a reset come together", () => {
    const peer = new Rig().peer().open();
    peer.act((app) => app.stream.write(Buffer.alloc(70_000), 0, 70_000));
    peer.connection.sender.capacity = () => 200_000;
    peer.rig.deliver(peer.frame("A"), peer.frame("R"));
    expect(peer.app.calls).toEqual(["close reset"]);
  });

  it("that has ended its side keeps the bytes of a cut stream, though it asks for room", () => {
    const peer = new Rig().peer().open();
    peer.app.reading = false;
    peer.end();
    peer.send("A", { data: "unread" });
    peer.send("R");
    peer.act((app) => app.stream.writable);
    expect([peer.app.closed, peer.app.stream.readable]).toEqual([undefined, 6]);
  });

  it("that throws as it reads in the turn of the close still hears of the close, once", () => {
    const peer = new Rig().peer().open();
    peer.end();
    peer.app.onReadable = () => {
      throw new Error("planted");
    };
    peer.send("FA");
    expect([peer.app.calls, peer.rig.events.fault]).toEqual([["close closed"], 1]);
  });

  it("that its acceptor aborted hears nothing, even of a connection that had closed", () => {
    const rig = new Rig({ serve: (app) => app.stream.abort() });
    const peer = reach(rig.peer(), "SYN-RECEIVED");
    rig.deliver(peer.frame("A", { data: "x" }), peer.frame("R"));
    expect([peer.app.calls, rig.held]).toEqual([[], {}]);
  });

  it("that leaves the bytes of a closed connection unread at first may read them later", () => {
    const rig = new Rig({ serve: (app) => Object.assign(app, { reading: false }) });
    const peer = reach(rig.peer(), "SYN-RECEIVED");
    rig.deliver(peer.frame("A", { data: "x" }), peer.frame("R"));
    peer.act((app) => app.read());
    expect([peer.app.text, peer.app.calls]).toEqual(["x", ["readable", "close reset"]]);
  });
});

describe("the clock", () => {
  it("does not step back", () => {
    const rig = new Rig();
    rig.engine.advance(rig.now - 5);
    expect(rig.engine.core.clock.now).toBe(rig.now);
  });

  it("fires a timer across a sleep of more than half of the ticks' circle", () => {
    const peer = reach(new Rig().peer(), "TIME-WAIT");
    peer.rig.engine.advance(peer.rig.now + 2 ** 31 + 100 * SECOND);
    expect(peer.state).toBe("CLOSED");
  });
});

it("a frame ends where its driver says, whatever lies behind it", () => {
  const peer = new Rig().peer().open();
  const input = withVerdict({}, peer.frame("A", { data: "ZZZZZZZZ" }));
  peer.rig.inject(input.subarray(0, -1));
  expect([peer.app.text, peer.rig.drops]).toEqual(["", { malformed: 1 }]);
});

it("each listener's Fast Open results have cells of their own, at the end of the counters", () => {
  const results = FastOpenResult.names.length;
  const cells = [fastOpenCounter(0, 0), fastOpenCounter(MAX_LISTENERS - 1, results - 1)];
  expect(cells).toEqual([COUNTER_COUNT - MAX_LISTENERS * results, COUNTER_COUNT - 1]);
});
