import { describe, expect, it } from "vitest";
import { withVerdict } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { lines, textOf } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";
import { reach } from "./support/states.js";

const LIMIT = 20;
const BUDGET = 1 << 20;

const tenTimes = <Result>(step: (index: number) => Result, limit = LIMIT): Result[] =>
  Array.from({ length: 10 * limit }, (_, index) => step(index));

function expectService(rig: Rig, peer = rig.peer({ address: "198.18.0.99" }).open()): void {
  peer.send("A", { data: "ping" });
  expect([peer.app.text, textOf(peer.write("pong"))]).toEqual(["ping", "pong"]);
  peer.send("R");
}

describe("ten times the limit", () => {
  it.each([false, true])("of connections: the rest are refused and counted (stateless: %s)", (stateless) => {
    const rig = new Rig({ stateless, listener: { maxConnections: LIMIT } });
    const peers = tenTimes(() => rig.peer());
    for (const peer of peers) peer.syn();
    for (const peer of peers) peer.send("A");
    expect([rig.applications.length, rig.gauge("connections")]).toEqual([LIMIT, LIMIT]);
    expect(rig.drops.max_connections).toBe(9 * LIMIT);
    expectService(rig, peers[0]);
    expectService(rig);
  });

  it("of connections, by Fast Open: no more reach the application", () => {
    const rig = new Rig({ listener: { maxConnections: LIMIT } });
    tenTimes(() => rig.peer().fastOpen("request"));
    expect([rig.applications.length, rig.drops.max_connections]).toEqual([LIMIT, 9 * LIMIT]);
    expect(rig.leftovers()).toEqual({});
  });

  it("of pending fast opens: the rest fall back", () => {
    const rig = new Rig({ listener: { maxPending: LIMIT } });
    tenTimes(() => rig.peer().fastOpen("request"));
    expect(rig.fastOpens).toEqual({ accepted: LIMIT, over_limit: 9 * LIMIT });
    expectService(rig);
    expect(rig.leftovers()).toEqual({});
  });

  it("of half-open connections: Fast Open and SYN cookies still get through", () => {
    const rig = new Rig({ limits: { halfOpen: LIMIT } });
    tenTimes(() => rig.peer().syn());
    expect([rig.engine.usage().halfOpen, rig.drops]).toEqual([LIMIT, { half_open_limit: 9 * LIMIT }]);
    expect(lines(rig.peer().fastOpen("request"))).toEqual(["SA 0 ack 8"]);
    rig.front.stateless = true;
    expectService(rig);
    expect(rig.leftovers()).toEqual({});
  });

  it("of flows: the rest are counted", () => {
    const rig = new Rig({ limits: { flows: LIMIT } });
    const first = rig.peer().open();
    tenTimes(() => rig.peer().open(0));
    expect([rig.flows.size, rig.drops.flow_limit]).toEqual([LIMIT, 9 * LIMIT + 1]);
    expectService(rig, first);
    expectService(rig);
  });

  it.each(["timeWait", "flows"])("of %s, in TIME-WAIT: the oldest make room", (limit) => {
    const rig = new Rig({ limits: { [limit]: LIMIT } });
    tenTimes(() => reach(rig.peer(), "FIN-WAIT-2").send("FA"));
    expect([rig.engine.usage().timeWait, rig.events.time_wait_evicted]).toEqual([LIMIT, 9 * LIMIT]);
    expectService(rig);
    expect(rig.leftovers()).toEqual({});
  });

  it("of closing connections: the oldest are reset", () => {
    const rig = new Rig({ limits: { closing: LIMIT } });
    tenTimes(() =>
      rig
        .peer()
        .open(0)
        .act((app) => [app.write("unacknowledged"), app.stream.release()]),
    );
    expect([rig.engine.usage().closing, rig.events.closing_evicted]).toEqual([LIMIT, 9 * LIMIT]);
    expectService(rig);
    expect(rig.leftovers()).toEqual({});
  });

  it("of out-of-order data: the rest is counted, and data in order still has room", () => {
    const rig = new Rig({ limits: { bufferBytes: BUDGET } });
    const peers = tenTimes(() => rig.peer().open(0));
    for (const peer of peers) {
      for (let seq = 2; seq < 55_000; seq += 1000) peer.send("A", { seq, data: pattern(1000) });
      expect(rig.engine.usage().bufferBytes).toBeLessThanOrEqual(BUDGET);
    }
    expect(rig.drops.out_of_order_limit).toBeGreaterThan(9000);
    expectService(rig);
    peers[0].send("A", { data: "!" });
    expect(peers[0].app.text.slice(0, 1001)).toBe(`!${pattern(1000)}`);
  });

  it("of out-of-order data that is never completed: the others do not crawl for ever", () => {
    const rig = new Rig({ limits: { bufferBytes: 8 * BUDGET } });
    tenTimes(() => {
      const peer = rig.peer().open(0);
      for (let seq = 2; seq < 60_000; seq += 4096) peer.send("A", { seq, data: "x" });
    });
    rig.wait(5 * MINUTE);
    const honest = rig.peer().open();
    expect(honest.drain(honest.write(pattern(150_000))).map(({ length }) => length)).toEqual([10, 20, 40, 80]);
    expect(honest.send("A", { seq: 11, data: "later" })[0].sack).toEqual([[11, 16]]);
  });

  it("of gaps in one stream: the rest are counted, and the stream still arrives", () => {
    const peer = new Rig().peer().open();
    const text = pattern(20_000);
    for (let at = 1; at < text.length; at += 2) peer.send("A", { seq: 1 + at, data: text[at] });
    expect(peer.rig.drops.out_of_order_limit).toBeGreaterThan(5000);
    for (let at = 0; at < text.length; at += 1000) peer.send("A", { data: text.slice(at, at + 1000) });
    expect(peer.app.text).toBe(text);
  });

  it("of peers that never read: the budget holds, and another client is soon served", () => {
    const rig = new Rig({ limits: { bufferBytes: BUDGET } });
    const download = pattern(200_000);
    tenTimes(() => {
      rig.peer({ window: 0 }).open(0).write(download);
      expect(rig.engine.usage().bufferBytes).toBeLessThanOrEqual(BUDGET);
    });
    expect(rig.events.buffer_starved).toBeGreaterThan(0);
    const honest = rig.peer().open(0);
    honest.send("A", { data: "ping" });
    expect([honest.app.text, textOf([...honest.write("pong"), ...honest.wait(10 * SECOND)])]).toEqual([
      "ping",
      expect.stringContaining("pong"),
    ]);
    expect(rig.leftovers()).toEqual({});
  });

  it("of uploads that nobody reads: the budget holds, and no acknowledged byte is lost", () => {
    const rig = new Rig({ limits: { bufferBytes: BUDGET }, serve: (app) => Object.assign(app, { reading: false }) });
    const text = pattern(55_000);
    const uploads = tenTimes(() => {
      const peer = rig.peer().open(0);
      for (let at = 0; at < text.length; at += 1000) peer.send("A", { data: text.slice(at, at + 1000) });
      expect(rig.engine.usage().bufferBytes).toBeLessThanOrEqual(BUDGET);
      return { peer, acknowledged: peer.sendAndWait("A", { seq: 0 }).at(-1).ack - 1 };
    });
    expect(rig.drops.buffer_budget).toBeGreaterThan(0);
    for (const { peer, acknowledged } of uploads.filter(({ peer }) => !peer.app.closed)) {
      peer.act((app) => app.read());
      expect(peer.app.text).toBe(text.slice(0, acknowledged));
    }
  });

  it("of stray segments in one batch: the resets are limited", () => {
    const peer = new Rig().peer();
    peer.rig.inject(...tenTimes(() => withVerdict({}, peer.frame("A")), 2000));
    expect(peer.take().length).toBeLessThanOrEqual(2000);
    expect([peer.rig.drops.no_connection, peer.rig.held]).toEqual([20_000, {}]);
  });
});

describe("a fault", () => {
  const fail = () => {
    throw new Error("a bug in the application");
  };

  it.each([
    ["onReadable", (peer) => peer.send("A", { data: "more" })],
    ["onEstablished", (peer) => peer.send("A")],
    ["onWritable", (peer) => peer.drain([...peer.send("A"), ...peer.write("x".repeat(1_000_000))])],
    ["onClose", (peer) => peer.send("R")],
  ])("in %s ends that connection alone, and is reported", (method, provoke) => {
    const rig = new Rig({ listener: { resetHoldMs: 0 } });
    const [faulty, bystander] = [rig.peer(), rig.peer().open()];
    faulty.fastOpen("request");
    faulty.app[method] = fail;
    provoke(faulty);
    expect([faulty.state, rig.events.fault, rig.warnings.length]).toEqual(["CLOSED", 1, 1]);
    expectService(rig, bystander);
    expect(rig.leftovers()).toEqual({});
  });

  it("in the acceptor resets that client", () => {
    const rig = new Rig({ listener: { accept: fail } });
    const peer = rig.peer();
    peer.syn();
    expect(peer.send("A", { data: "request" })).toMatchObject([{ flags: expect.stringMatching(/^R/) }]);
    expect([rig.events.fault, rig.held]).toEqual([1, {}]);
  });

  it("in a timer ends that connection alone", () => {
    const rig = new Rig();
    const [faulty, bystander] = [rig.peer().open(), rig.peer().open()];
    rig.onStalled = fail;
    faulty.write("anyone?");
    rig.wait(MINUTE);
    expect([faulty.app.closed, rig.events.fault]).toEqual(["aborted", 1]);
    expectService(rig, bystander);
  });

  it("in the observer does not stop the batch", () => {
    const rig = new Rig();
    const bystander = rig.peer().open();
    rig.engine.observer = fail;
    rig.deliver(rig.peer().frame("S"), bystander.frame("A", { data: "after" }));
    expect([bystander.app.text, rig.drops]).toEqual(["after", { fault: 1 }]);
    const fields = { remote: expect.stringContaining("198.18.0.2:"), error: expect.stringContaining("a bug") };
    expect(rig.warnings).toEqual([{ fields, message: expect.stringContaining("dropped") }]);
    bystander.send("R");
    expect(rig.leftovers()).toEqual({});
  });
});

describe("a reload", () => {
  it("that removes the listener breaks no connection, and leaves the ledger right", () => {
    const rig = new Rig();
    const [open, pending, halfOpen] = [rig.peer().open(), rig.peer(), rig.peer()];
    pending.fastOpen("");
    halfOpen.syn();
    rig.engine.setListeners([]);
    expect([
      rig
        .peer()
        .syn()
        .filter(({ flags }) => flags === "SA"),
      rig.drops,
    ]).toEqual([[], { no_listener: 1 }]);
    expectService(rig, open);
    expect(rig.leftovers()).toEqual({});
  });

  it("gives a handshake in progress to the new acceptor", () => {
    const rig = new Rig({ listener: { accept: () => expect.unreachable() } });
    const peer = reach(rig.peer(), "SYN-RECEIVED");
    rig.listen();
    peer.send("A");
    expectService(rig, peer);
  });
});

describe("the observer", () => {
  it("hears each handshake's verdict and reason", () => {
    const rig = new Rig({ listener: { maxPending: 1, maxConnections: 2 } });
    const heard = [];
    rig.engine.observer = (event) => heard.push(event);
    const second = rig.peer();
    rig.peer({ port: 5000 }).fastOpen("request");
    second.fastOpen("request");
    second.send("A", { seq: 1 });
    rig.peer().syn();
    expect(heard).toMatchObject([
      { listener: ":80", local: "198.18.0.1:80", remote: "198.18.0.2:5000", action: "fast_open", dataBytes: 7 },
      { action: "handshake", fastOpen: "over_limit" },
      { action: "dropped", reason: "max_connections" },
    ]);
  });
});
