import { describe, expect, it } from "vitest";
import { sourceIndex } from "../../agent/abi/ledger.js";
import { pattern } from "./support/application.js";
import { OTHER_PORT, SOURCES } from "./support/machine.js";
import { lines, type Peer, type PeerOptions, textOf } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";

const [HOG, OTHER, THIRD] = ["198.19.0.1", "198.19.0.2", "198.19.0.3"];

/** Opens connections, a millisecond apart. */
const openMany = (rig: Rig, count: number, options: PeerOptions = { address: HOG }): Peer[] =>
  Array.from({ length: count }, () => rig.peer(options).open(1));
const cutAmong = (peers: Peer[]): number[] => peers.flatMap((peer, index) => (peer.app?.closed ? [index] : []));
const getsIn = (rig: Rig, options: PeerOptions): boolean => rig.peer(options).open(1).app !== undefined;

describe.each([false, true])("at max_connections (stateless: %s)", (stateless) => {
  const limitedTo = (maxConnections: number) => new Rig({ stateless, listener: { maxConnections } });

  it("one source may have them all, until another comes; then they end up even", () => {
    const rig = limitedTo(9);
    const hog = openMany(rig, 9);
    expect([getsIn(rig, { address: HOG }), cutAmong(hog)]).toEqual([false, []]);
    expect(openMany(rig, 9, { address: OTHER }).filter(({ app }) => app)).toHaveLength(4);
    expect([cutAmong(hog), lines(hog[0].take())]).toEqual([[0, 1, 2, 3], ["RA 1 ack 1"]]);
    expect([rig.events.connection_evicted, rig.gauge("connections"), hog[0].app.closed]).toEqual([4, 9, "aborted"]);
    rig.wait(MINUTE);
    expect([getsIn(rig, { address: HOG }), getsIn(rig, { address: OTHER })]).toEqual([false, false]);
  });

  it("the greatest holder gives way, though a lesser one is slower", () => {
    const rig = limitedTo(12);
    const holders = [2, 1, 5, 4].map((count, index) => openMany(rig, count, { address: `198.19.1.${index}` }));
    for (const index of [1, 2, 3]) expect(getsIn(rig, { address: `198.19.2.${index}` })).toBe(true);
    expect(holders.map(cutAmong)).toEqual([[], [], [0, 1], [0]]);
  });

  it("its idle connection goes first, then the one that trickles, and the busy ones last", () => {
    const rig = limitedTo(5);
    const [uploading, downloading, trickling, idle, young] = openMany(rig, 5);
    for (let second = 0; second < 30; second++) {
      rig.wait(SECOND);
      trickling.send("A", { data: "x" });
      uploading.send("A", { data: pattern(1000) });
      downloading.write(pattern(1000));
      downloading.send("A");
    }
    young.send("A", { data: pattern(1000) });
    const order = [1, 2, 3].map((index) => {
      getsIn(rig, { address: `198.19.2.${index}` });
      return cutAmong([idle, trickling, young, uploading, downloading]);
    });
    expect(order).toEqual([[0], [0, 1], [0, 1, 2]]);
  });

  it("where each holds one, only a connection that is ten seconds behind gives way", () => {
    const rig = limitedTo(3);
    const holders = [HOG, OTHER, THIRD].map((address) => rig.peer({ address }).open(1));
    rig.wait(9 * SECOND);
    holders[0].send("A", { data: pattern(1000) });
    expect(getsIn(rig, { address: "198.19.2.1" })).toBe(false);
    rig.wait(SECOND);
    expect([getsIn(rig, { address: THIRD }), getsIn(rig, { address: "198.19.2.1" })]).toEqual([false, true]);
    expect(cutAmong(holders)).toEqual([1]);
  });

  it("an IPv6 /64 is one source", () => {
    const rig = limitedTo(3);
    for (const host of [1, 2, 3]) rig.peer({ address: `2001:db8:ffff:1::${host}` }).open(1);
    const newcomers = ["2001:db8:ffff:1:8000::9", "2001:db8:ffff:2::1"];
    expect(newcomers.map((address) => getsIn(rig, { address }))).toEqual([false, true]);
  });

  it("no SYN costs anybody a connection, not even one with a valid cookie", () => {
    const rig = limitedTo(5);
    const hog = openMany(rig, 5);
    rig.wait(MINUTE);
    for (let index = 0; index < 50; index++) {
      const forged = rig.peer({ address: `198.19.3.${index}` });
      expect(lines(index % 2 ? forged.syn() : forged.fastOpen("request"))).toEqual(["SA 0 ack 1"]);
      forged.send("A", { ack: 1000 });
    }
    expect([cutAmong(hog), rig.applications.length]).toEqual([[], 5]);
  });

  it("a source's unproven fast opens go before its real connections", () => {
    const rig = limitedTo(3);
    const peers = [...openMany(rig, 2), rig.peer({ address: HOG })];
    rig.wait(MINUTE);
    peers[2].fastOpen("forged");
    expect([getsIn(rig, { address: OTHER }), cutAmong(peers)]).toEqual([true, [2]]);
  });

  it("another listener's connections are left alone", () => {
    const rig = limitedTo(9);
    const elsewhere = openMany(rig, 9, { address: HOG, enginePort: OTHER_PORT });
    rig.listen({ maxConnections: 3 });
    const here = [...openMany(rig, 1, { address: THIRD }), ...openMany(rig, 2)];
    expect([getsIn(rig, { address: OTHER }), cutAmong(elsewhere), cutAmong(here)]).toEqual([true, [], [1]]);
  });
});

describe("two workers", () => {
  function workers(maxConnections: number) {
    const ledger = new Int32Array(sourceIndex(SOURCES));
    return [1, 2].map((seed) => new Rig({ seed, ledger, limits: { workers: 2 }, listener: { maxConnections } }));
  }

  it("let a source in on one, when the greatest holder has put all of its connections on the other", () => {
    const [crowded, empty] = workers(20);
    const hog = openMany(crowded, 20);
    expect(openMany(empty, 10, { address: OTHER }).filter(({ app }) => app)).toHaveLength(5);
    crowded.wait(SECOND);
    expect([cutAmong(hog), empty.gauge("connections"), empty.gauge("overdrawn")]).toEqual([[0, 1, 2, 3, 4], 20, 0]);
    crowded.engine.abortAll();
    expect(crowded.engine.usage().timers).toBe(0);
  });

  it("cut nobody if somebody has left meanwhile, nor for a limit that a reload lowered", () => {
    const [crowded, empty] = workers(20);
    const hog = openMany(crowded, 20);
    empty.peer({ address: OTHER }).open(1).send("R");
    crowded.wait(SECOND);
    crowded.listen({ maxConnections: 4 });
    crowded.wait(SECOND);
    expect([cutAmong(hog), empty.gauge("overdrawn")]).toEqual([[], 0]);
  });
});

describe("the other tables", () => {
  it.each([false, true])("a full flow table keeps room for a handshake (stateless: %s)", (stateless) => {
    const rig = new Rig({ stateless, limits: { flows: 64 } });
    const hog = openMany(rig, 70);
    rig.peer({ address: HOG }).fastOpen("request");
    expect([rig.applications.length, rig.drops.flow_limit]).toEqual([63, 8]);
    expect([getsIn(rig, { address: HOG, enginePort: OTHER_PORT }), cutAmong(hog)]).toEqual([true, [0]]);
  });

  it("a SYN cookie gets in when forged SYNs have taken that room", () => {
    const rig = new Rig({ limits: { flows: 64 } });
    const hog = openMany(rig, 63);
    for (const host of [1, 2]) rig.peer({ address: `198.19.3.${host}` }).syn();
    expect([cutAmong(hog), rig.drops.flow_limit]).toEqual([[], 1]);
    rig.front.stateless = true;
    expect([getsIn(rig, { address: OTHER }), cutAmong(hog)]).toEqual([true, [0]]);
  });

  it("among closing connections, the greatest holder's go before an older one", () => {
    const rig = new Rig({ limits: { closing: 4 } });
    const peers = [OTHER, HOG, HOG, HOG, THIRD].map((address) => rig.peer({ address }).open(1));
    for (const peer of peers) peer.act((app) => app.stream.release());
    expect([cutAmong(peers), rig.events.closing_evicted]).toEqual([[1], 1]);
  });

  it("the application can have the greatest holder of a thing of its own give way", () => {
    const rig = new Rig();
    const [bystanders, hog] = [openMany(rig, 5, { address: THIRD }), openMany(rig, 3)];
    const ports = { isHeldBy: (handler) => hog.some(({ app }) => app === handler) };
    const [same, other, unproven] = [rig.peer({ address: HOG }).open(1), rig.peer().open(1), rig.peer()];
    unproven.fastOpen("request");
    const displaced = [same, unproven, other].map(({ app }) => app.stream.displace(ports));
    expect(displaced.map((handler) => hog.findIndex(({ app }) => app === handler))).toEqual([-1, -1, 0]);
    expect([lines(hog[0].wait(0)), cutAmong(hog), cutAmong(bystanders)]).toEqual([["RA 1 ack 1"], [0], []]);
    expect(rig.peer({ address: OTHER }).open(1).app.stream.displace(ports)).toBe(hog[1].app);
  });

  it("a connection that was cut holds such a thing for as long as it has bytes to be read", () => {
    const rig = new Rig({ serve: (app) => Object.assign(app, { reading: false }) });
    const [read, unread, open] = openMany(rig, 3);
    for (const peer of [read, unread]) [peer.send("A", { data: "x" }), peer.send("R")];
    rig.wait(1);
    open.send("A", { data: pattern(1000) });
    const newcomer = rig.peer({ address: OTHER }).open(1);
    read.app.read();
    expect(newcomer.app.stream.displace({ isHeldBy: (handler) => handler !== newcomer.app }) === unread.app).toBe(true);
    rig.wait(0);
    expect([unread.app.closed, unread.app.stream.readable, open.app.closed]).toEqual(["reset", 0, undefined]);
  });
});

describe("the buffer budget", () => {
  const BUDGET = 256 * 1024;
  const budgeted = () => new Rig({ limits: { bufferBytes: BUDGET } });

  /** Downloads that never move, until one finds no memory. That one leaves. */
  function stallDownloads(rig: Rig, options: (index: number) => PeerOptions = () => ({ address: HOG })): Peer[] {
    const peers: Peer[] = [];
    while (!rig.events.buffer_starved && !rig.events.buffer_reclaimed && peers.length < 100) {
      peers.push(rig.peer({ window: 0, ...options(peers.length) }).open(1));
      peers.at(-1).write(pattern(100_000));
    }
    peers.pop().send("R");
    return peers;
  }

  function upload(peer: Peer, bytes: number, from = 1): Peer {
    peer.app.reading = false;
    for (let at = 0; at < bytes; at += 1000)
      peer.send("A", { seq: from + at, data: pattern(bytes).slice(at, at + 1000) });
    return peer;
  }

  it("cuts nobody while there is room, however long they stall", () => {
    const rig = budgeted();
    const peers = openMany(rig, 3, { address: HOG, window: 0 });
    for (const peer of peers) peer.write(pattern(50_000));
    for (let second = 0; second < 300; second += 10) {
      rig.wait(10 * SECOND);
      for (const peer of peers) peer.send("A", { ack: 1 });
    }
    expect(rig.engine.usage().bufferBytes).toBeGreaterThan(BUDGET / 2);
    expect([textOf(rig.peer().open().write("pong")), cutAmong(peers)]).toEqual(["pong", []]);
  });

  it.each([
    ["another source", { address: OTHER }],
    ["another listener", { address: HOG, enginePort: OTHER_PORT }],
  ])("serves %s at once, at the cost of the slowest of one that holds most of it", (_, options) => {
    const rig = budgeted();
    const hog = stallDownloads(rig);
    expect(textOf(rig.peer(options).open(1).write("pong"))).toBe("pong");
    expect([cutAmong(hog), lines(hog[0].take()).at(-1), rig.events.buffer_reclaimed]).toEqual([[0], "RA 1 ack 1", 1]);
  });

  it.each([
    ["its own source", () => ({ address: HOG })],
    ["many sources", (index) => ({ address: `198.19.1.${index}` })],
  ])("gives the writers of %s a second to move before one is reset for a newcomer", (_, options) => {
    const rig = budgeted();
    const hog = stallDownloads(rig, options);
    const newcomer = rig.peer({ address: HOG }).open(1);
    expect([newcomer.write("pong"), newcomer.wait(900), cutAmong(hog)]).toEqual([[], [], []]);
    expect([textOf(newcomer.wait(350)).slice(0, 4), cutAmong(hog)]).toEqual(["pong", [0]]);
  });

  it("feeds a waiting writer as soon as anybody's bytes are acknowledged, and cuts nobody", () => {
    const rig = budgeted();
    const hog = stallDownloads(rig);
    const newcomer = rig.peer({ address: HOG }).open(1);
    newcomer.write("pong");
    hog[0].send("R");
    expect([textOf(newcomer.take()), rig.events.buffer_reclaimed]).toEqual(["pong", undefined]);
  });

  it("cuts nobody for a fast open before its handshake has ended", () => {
    const rig = budgeted();
    const hog = stallDownloads(rig);
    const fast = rig.peer({ address: OTHER });
    fast.fastOpen("ping");
    expect([textOf(fast.write("pong")), cutAmong(hog)]).toEqual(["", []]);
    expect([textOf(fast.send("A")), cutAmong(hog)]).toEqual(["pong", [0]]);
  });

  it("spares a download that moves, though it holds the most", () => {
    const rig = budgeted();
    const mover = rig.peer({ address: OTHER }).open(1);
    let flight = mover.write(pattern(3_000_000));
    const stalled: Peer[] = [];
    for (let round = 0; round < 25; round++) {
      for (const host of [0, 1, 2, 3]) {
        stalled.push(rig.peer({ address: `198.19.${10 + round}.${host}`, window: 0 }).open(0));
        stalled.at(-1).write(pattern(100_000));
      }
      flight = mover.acknowledgeEach(flight);
    }
    expect([mover.app.closed, cutAmong(stalled).length > 0]).toEqual([undefined, true]);
  });

  it("resets an upload that gives way, rather than lose its acknowledged bytes in silence", () => {
    const rig = budgeted();
    const hog = Array.from({ length: 20 }, () => upload(rig.peer({ address: HOG }).open(1), 40_000));
    const newcomer = rig.peer({ address: OTHER }).open(1);
    newcomer.send("A", { data: "ping" });
    expect([newcomer.app.text, cutAmong(hog), lines(hog[0].take()).at(-1)]).toEqual(["ping", [0], "RA 1 ack 40001"]);
    hog[1].act((app) => app.read());
    expect(hog[1].app.text).toBe(pattern(40_000));
  });

  it("makes uploads give way to a writer where both directions together have used it up", () => {
    const rig = budgeted();
    const uploads = Array.from({ length: 20 }, () => upload(rig.peer({ address: HOG }).open(1), 40_000));
    const downloads = stallDownloads(rig, () => ({ address: THIRD }));
    expect([cutAmong(uploads), cutAmong(downloads)]).toEqual([[0], []]);
  });

  it("takes only the data beyond a gap from a connection that has no other, and forgets that it had it", () => {
    const rig = budgeted();
    const gaps = Array.from({ length: 3 }, () => upload(rig.peer({ address: HOG }).open(1), 60_000, 2));
    const mixed = upload(upload(rig.peer({ address: THIRD }).open(1), 1000), 5000, 2001);
    rig.wait(21 * SECOND);
    expect([rig.events.out_of_order_reclaimed, cutAmong([...gaps, mixed])]).toEqual([3, []]);
    expect(gaps[0].sendAndWait("A", { seq: 1, data: "!" })).toMatchObject([{ ack: 2, sack: undefined }]);
    mixed.act((app) => app.read());
    expect(mixed.app.text).toBe(pattern(1000));
  });

  describe("once over half is in use", () => {
    function tight(): Rig {
      const rig = new Rig({ limits: { bufferBytes: 4 * BUDGET } });
      for (const peer of openMany(rig, 9, { address: HOG, window: 0 })) peer.write(pattern(65_536));
      rig.wait(2 * SECOND);
      return rig;
    }

    it("lets a source that moves keep data beyond a gap, but not one that has stalled", () => {
      const rig = tight();
      const peer = rig.peer({ address: OTHER }).open(1);
      expect(peer.send("A", { seq: 1001, data: "x" })[0].sack).toEqual([[1001, 1002]]);
      rig.wait(SECOND);
      expect(peer.send("A", { seq: 2001, data: "x" })[0].sack).toEqual([[1001, 1002]]);
      expect(rig.drops).toEqual({ out_of_order_limit: 1 });
    });

    it("buffers twice a peer's window, a chunk at the least, and only a ration for the source that has stalled", () => {
      const rig = tight();
      const room = (options) => rig.peer({ windowScale: null, ...options }).open(1).app.stream.writable;
      expect([5000, 100].map((window) => room({ address: OTHER, window }))).toEqual([10_000, 4096]);
      expect(room({ address: HOG })).toBe(16_384);
    });
  });

  it("keeps the data beyond a gap while the budget is not tight, or the gap is young", () => {
    const rig = budgeted();
    const gaps = Array.from({ length: 3 }, () => upload(rig.peer({ address: HOG }).open(1), 60_000, 2));
    rig.wait(9 * SECOND);
    expect(gaps[0].send("A", { seq: 1, data: "!" })).toMatchObject([{ ack: 60_002 }]);
    gaps[0].act((app) => app.read());
    rig.wait(MINUTE);
    expect(gaps[1].send("A", { seq: 1, data: "!" })).toMatchObject([{ ack: 60_002 }]);
  });
});
