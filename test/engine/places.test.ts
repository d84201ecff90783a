import { describe, expect, it } from "vitest";
import { SOURCE_BUCKETS, sourceIndex } from "../../agent/abi/ledger.js";
import { Listener } from "../../agent/tcp/listener.js";
import { LISTENER_DEFAULTS, SOURCES } from "./support/machine.js";
import { Rig, SECOND } from "./support/rig.js";
import { reach } from "./support/states.js";
import { TCPCT, TcpctPeer } from "./support/tcpct-peer.js";

// Who counts as holding a place, and how far behind it is.

describe("a connection holds a place", () => {
  const unread = (peer) => [peer.open(), peer.send("A", { data: "x" }), peer.send("R")];

  it.each([
    ["in its handshake", (peer) => peer.syn(), []],
    ["once open", (peer) => peer.open(), ["table", "listener", "handler"]],
    [
      "once released",
      (peer) => peer.open().act((app) => app.stream.release()),
      ["table", "listener", "closing", "handler"],
    ],
    ["after a reset, while bytes are unread", unread, ["handler"]],
    ["until they are read", (peer) => [unread(peer), peer.app.stream.release()], []],
    ["as an accelerated open", (peer) => peer.rig.peer({}, TcpctPeer).syn({ data: "x" }), ["listener", "handler"]],
  ])("%s", (_, live, held) => {
    const serve = (app) => Object.assign(app, { reading: false });
    const rig = new Rig({ serve, listener: { tcpct: { ...TCPCT, synAckDataLimit: 100 } } });
    live(rig.peer());
    const { core } = rig.engine;
    const places = {
      table: core.places.inFlowTable,
      listener: core.places.of(core.listeners[LISTENER_DEFAULTS.slot]),
      closing: core.places.amongClosing,
      handler: core.places.for({ isHeldBy: () => true }),
    };
    expect(Object.keys(places).filter((name) => core.arbiter.censusOf(places[name]).size > 0)).toEqual(held);
  });
});

it.each([
  [5, 250, 4000],
  [5, 2000, 0],
  [60, 250, 19_000],
])("after %i idle seconds and %i bytes, a connection is %i ms behind", (seconds, bytes, lag) => {
  const peer = new Rig().peer().open(0);
  peer.wait(seconds * SECOND);
  peer.send("A", { data: "x".repeat(bytes) });
  expect(peer.rig.engine.core.places.inFlowTable.lagOf(peer.connection)).toBe(lag);
});

describe("a flow table of 64, which keeps one flow for handshakes", () => {
  function filled(count: number) {
    const rig = new Rig({ limits: { flows: 64 } });
    for (let index = 0; index < count; index++) rig.peer().open(0);
    return rig;
  }

  it("is not full of flows that are half open or in TIME-WAIT", () => {
    const rig = filled(61);
    reach(rig.peer(), "TIME-WAIT");
    rig.peer().syn();
    expect(rig.engine.core.connectionLimit.tableIsFull).toBe(false);
  });

  it("gives the listener's place back when the last ACK finds it full", () => {
    const rig = filled(62);
    const late = rig.peer();
    late.syn();
    rig.peer().open(0);
    late.send("A");
    expect([rig.gauge("connections"), rig.drops]).toEqual([63, { flow_limit: 1 }]);
  });
});

describe("of two workers", () => {
  const worker = (ledger = new Int32Array(sourceIndex(SOURCES))) =>
    new Rig({ ledger, limits: { workers: 2 }, listener: { maxConnections: 8 } });

  it("one looks for debts every 100 ms from when it has more than its half, whatever comes meanwhile", () => {
    const rig = worker();
    const { alarm } = rig.engine.core.connectionLimit;
    const start = rig.now;
    const deadlines = [1, 2, 3, 4, 5, 6].map(() => rig.peer().open(10) && alarm.deadline);
    expect(deadlines).toEqual([0, 0, 0, 0, start + 150, start + 150]);
  });

  it("one looks for them when a reload lowers the limit under it", () => {
    const rig = worker();
    for (const _ of [1, 2, 3]) rig.peer().open(0);
    rig.listen({ maxConnections: 4 });
    expect(rig.engine.usage().timers).toBe(1);
  });
});

it("a source's gauge is found by the low bits of its bucket alone", () => {
  const listener = new Listener(new Int32Array(sourceIndex(SOURCE_BUCKETS)), LISTENER_DEFAULTS);
  listener.pendingFrom(SOURCE_BUCKETS + 6).add(1);
  expect([6, 4, 0].map((bucket) => listener.pendingFrom(bucket).value)).toEqual([1, 0, 0]);
});

it("a lone worker has no debts to look for, even over a lowered limit", () => {
  const rig = new Rig();
  for (const _ of [1, 2, 3]) rig.peer().open(0);
  rig.listen({ maxConnections: 1 });
  expect(rig.engine.usage().timers).toBe(0);
});
