import { describe, expect, it } from "vitest";
import { pattern } from "./support/application.js";
import { gaps, lines, textOf } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";
import { reach } from "./support/states.js";

function withUnread(data: string) {
  const peer = new Rig({ serve: (app) => Object.assign(app, { reading: false }) }).peer().open();
  peer.sendAndWait("A", { data });
  return peer;
}

describe("a stream", () => {
  it("peeks without taking, skips without copying, and reads to an offset", () => {
    const { stream } = withUnread("abcdef").app;
    const into = Buffer.from("......");
    const counts = [stream.peek(into, 0, 2), stream.skip(-1), stream.skip(3), stream.read(into, 3, 99)];
    expect([counts[0], counts[3], String(into), stream.readable]).toEqual([2, 3, "ab.def", 0]);
  });

  it.each([
    [-1, 2],
    [0.5, 2],
    [3, 2],
  ])("refuses offset %d with length %d in four bytes, and moves nothing", (offset, length) => {
    const peer = withUnread("abcdef");
    for (const call of ["read", "write"]) {
      expect(() => peer.app.stream[call](Buffer.alloc(4), offset, length)).toThrow(/2 bytes at offset .* array of 4/);
      expect([0, -1].map((nothing) => peer.app.stream[call](Buffer.alloc(4), offset, nothing))).toEqual([0, 0]);
    }
    expect([peer.app.stream.readable, peer.wait(0)]).toEqual([6, []]);
  });

  it.each(["end", "release", "abort"])("takes no bytes after %s, which may be called again", (call) => {
    const peer = new Rig().peer().open();
    expect(peer.act(({ stream }) => stream[call]())).toHaveLength(1);
    const again = peer.act(({ stream }) => [stream[call](), expect(stream.write(Buffer.alloc(1), 0, 1)).toBe(0)]);
    expect([again, peer.rig.engine.usage().closing]).toEqual([[], call === "release" ? 1 : 0]);
  });

  it("sends what Nagle's algorithm held when that is turned off, or at the end", () => {
    for (const action of [(stream) => stream.setNoDelay(true), (stream) => stream.end()]) {
      const peer = new Rig().peer().open();
      peer.app.stream.setNoDelay(false);
      expect([peer.write("a"), peer.write("b"), peer.act((app) => action(app.stream))].map(textOf)).toEqual([
        "a",
        "",
        "b",
      ]);
    }
  });

  it("tells its handler of nothing that did not happen", () => {
    const peer = new Rig().peer().open();
    peer.write("answer");
    peer.send("A");
    peer.send("A", { seq: 5, data: "beyond a gap" });
    expect(peer.app.calls).toEqual([]);
    peer.act((app) => app.stream.release());
    peer.send("FA", { seq: 1 });
    expect(peer.app.calls).toEqual(["close closed"]);
  });

  it.each(["onEstablished", "onReadable"])("hears no more once it has aborted in %s", (call) => {
    const peer = new Rig().peer();
    peer.dial();
    peer.app[call] = () => peer.app.stream.abort();
    peer.send("SFA", { data: "x" });
    expect([peer.app.calls.filter((each) => each !== "established"), peer.rig.faulted, peer.rig.held]).toEqual([
      [],
      false,
      {},
    ]);
  });

  it("that its acceptor aborts is never called", () => {
    const peer = new Rig({ serve: (app) => app.stream.abort() }).peer();
    peer.syn();
    expect([lines(peer.send("A", { data: "x" })), peer.app.calls, peer.rig.held]).toEqual([["RA 1 ack 2"], [], {}]);
  });

  it("that is aborted before its SYN is answered sends no reset", () => {
    const peer = reach(new Rig().peer(), "SYN-SENT");
    expect([peer.act((app) => app.stream.abort()), peer.rig.held]).toEqual([[], {}]);
  });

  it("on ports that are taken closes as aborted, and leaves their owner alone", () => {
    const owner = new Rig().peer().open();
    const [first, sent] = [owner.app, owner.dial()];
    expect([sent, owner.app.closed, first.closed, owner.state]).toEqual([[], "aborted", undefined, "ESTABLISHED"]);
  });

  it("that is released after an orderly close frees its unread bytes", () => {
    const peer = withUnread("unread");
    peer.end();
    peer.send("FA");
    expect([peer.act((app) => app.stream.release()), peer.app.closed]).toEqual([[], "closed"]);
    expect([peer.rig.engine.usage().closing, peer.rig.engine.usage().bufferBytes]).toEqual([0, 0]);
  });

  it.each([
    ["the engine stops", () => {}, (peer) => peer.rig.engine.abortAll()],
    ["its handler throws", () => JSON.parse("{"), () => {}],
  ])("whose last bytes wait after an orderly close hears aborted if %s", (_, onReadable, cut) => {
    const peer = withUnread("unread");
    peer.end();
    peer.app.onReadable = onReadable;
    peer.send("FA");
    peer.act(() => cut(peer));
    expect([peer.app.closed, peer.app.stream.ended, peer.rig.leftovers()]).toEqual(["aborted", false, {}]);
  });
});

describe("keep-alive", () => {
  it.each([
    [3 * SECOND, 3 * SECOND],
    [MINUTE, 10 * SECOND],
  ])("after %i ms sends six probes %i ms apart, and asks for the next hop from the second", (idle, interval) => {
    const peer = new Rig().peer().open();
    const stalls = [];
    peer.rig.onStalled = (flow) => stalls.push(flow.remoteAddress);
    peer.act((app) => app.stream.setKeepAlive(idle));
    const sent = peer.wait(10 * MINUTE);
    expect(lines(sent)).toEqual([...Array(6).fill("A 0 ack 1"), "RA 1 ack 1"]);
    expect([gaps(sent), stalls]).toEqual([Array(6).fill(interval), Array(5).fill(peer.address)]);
    expect([peer.app.closed, peer.rig.events.keep_alive_probe]).toEqual(["timed_out", 6]);
  });

  it("stops when it is turned off, and rests while data is in flight", () => {
    const rig = new Rig({ listener: { keepAliveMs: SECOND } });
    const [idle, busy] = [rig.peer().open(), rig.peer().open()];
    idle.act((app) => app.stream.setKeepAlive(0));
    busy.write(pattern(10));
    rig.wait(MINUTE);
    expect([idle.take(), rig.events.keep_alive_probe]).toEqual([[], undefined]);
  });
});

describe("a released connection", () => {
  it("waits a minute for the peer's FIN, whatever the peer sends meanwhile", () => {
    const peer = reach(new Rig().peer(), "FIN-WAIT-2");
    peer.act((app) => app.stream.release());
    expect([...peer.wait(59 * SECOND), ...peer.send("A")]).toEqual([]);
    expect([lines(peer.wait(SECOND)), peer.app.closed]).toEqual([["RA 2 ack 1"], "timed_out"]);
  });
});
