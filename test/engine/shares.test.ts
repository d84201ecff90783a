import { describe, expect, test } from "vitest";
import { CHUNK_BYTES } from "../../agent/tcp/buffers/byte-queue.js";
import { pattern } from "./support/application.js";
import { Rig, SECOND } from "./support/rig.js";

// Amounts are in chunks. A budget of 128 gives each direction 96 at the most, and a pool of 48 to share.

const budgeted = (chunks = 128) => new Rig({ limits: { bufferBytes: chunks * CHUNK_BYTES } });
const from = (rig, source, options = {}) => rig.peer({ address: `198.19.0.${source}`, ...options }).open(0);

/** A connection with so many chunks to send behind a closed window, whatever its allowance. */
function sending(rig, source, chunks) {
  const peer = from(rig, source, { window: 0 });
  const bytes = new Uint8Array(chunks * CHUNK_BYTES);
  peer.connection.sender.append(rig.engine.core.budget, bytes, 0, bytes.length);
  peer.connection.schedule();
  return peer;
}

/** A connection with so many chunks that nobody reads, or that lie behind a gap. */
function receiving(rig, source, chunks, behindGap = false) {
  const peer = from(rig, source);
  const { receiver } = peer.connection;
  peer.app.reading = false;
  peer.send("A", { data: "x", seq: behindGap ? 2 : 1 });
  receiver.queue.put(receiver.next, new Uint8Array(chunks * CHUNK_BYTES), 0, chunks * CHUNK_BYTES - 1);
  return peer;
}

describe("an allowance", () => {
  function allowanceOf({ rig, connection }) {
    rig.engine.advance(rig.now);
    rig.engine.core.arbiter.forget();
    return rig.engine.core.sendShares.allowance(connection) / CHUNK_BYTES;
  }

  /** Source 9 has stalled with enough to make the budget tight. */
  function tight() {
    const rig = budgeted();
    const stalled = sending(rig, 9, 65);
    rig.wait(SECOND);
    return { rig, stalled };
  }

  test("is the whole pool until over half of the budget is used", () => {
    const rig = budgeted();
    const peer = sending(rig, 1, 64);
    rig.wait(SECOND);
    expect(allowanceOf(peer)).toBe(48);
  });

  test("is then an equal part for each source that moves, and of that for each of its connections", () => {
    const { rig } = tight();
    const peers = [sending(rig, 1, 2), sending(rig, 1, 6), sending(rig, 2, 1)];
    expect(peers.map(allowanceOf)).toEqual([12, 12, 24]);
  });

  test("of a connection that holds nothing comes from what its source has left", () => {
    const { rig } = tight();
    sending(rig, 1, 10);
    expect(allowanceOf(from(rig, 1))).toBe(38);
  });

  test("is less by what the source's slow connections hold", () => {
    const { rig } = tight();
    sending(rig, 1, 10);
    rig.wait(SECOND);
    expect(allowanceOf(sending(rig, 1, 1))).toBe(38);
  });

  test.each([
    [0, 4],
    [10, 4],
    [11, 3],
    [23, 1],
  ])("of a slow connection beside %i others is a ration of %i", (others, ration) => {
    const rig = budgeted();
    const stalled = sending(rig, 9, 65);
    for (let count = 0; count < others; count++) sending(rig, 9, 1);
    rig.wait(SECOND);
    expect(allowanceOf(stalled)).toBe(ration);
  });
});

describe("room for a newcomer's bytes", () => {
  const cut = (peers) => peers.map(({ app }) => app.closed !== undefined);

  test.each([
    ["the direction that holds more", "sendShares", 40, 88, [false, true]],
    ["the direction that holds more", "sendShares", 88, 40, [true, false]],
    ["the direction that holds more", "receiveShares", 88, 40, [true, false]],
    ["its own, where they are level", "sendShares", 64, 64, [true, false]],
    ["its own, where they are level", "receiveShares", 64, 64, [false, true]],
    ["nobody, while there is one", "sendShares", 64, 63, [false, false]],
  ])("comes from %s: %s with %i to send and %i received", (_, shares, sent, received, expected) => {
    const rig = budgeted();
    const peers = [sending(rig, 1, sent), receiving(rig, 2, received)];
    rig.wait(SECOND);
    expect(rig.engine.core[shares].makeRoom(from(rig, 3).connection, 1)).toBe(true);
    rig.wait(0);
    expect(cut(peers)).toEqual(expected);
  });

  test.each([
    [95, true],
    [96, false],
  ])("with %i of its direction's 96 in use and none slow, can come from the other: %s", (sent, made) => {
    const rig = budgeted();
    const upload = receiving(rig, 2, 128 - sent);
    rig.wait(SECOND);
    for (const [source, chunks] of [32, 32, sent - 64].entries()) sending(rig, 10 + source, chunks);
    expect(rig.engine.core.sendShares.makeRoom(from(rig, 3).connection, 1)).toBe(made);
    rig.wait(0);
    expect(cut([upload])).toEqual([made]);
  });

  test("comes from behind a gap without a reset", () => {
    const rig = budgeted();
    const gap = receiving(rig, 2, 96, true);
    expect(rig.engine.core.receiveShares.makeRoom(from(rig, 3).connection, 1)).toBe(true);
    rig.wait(0);
    expect([cut([gap]), rig.events.out_of_order_reclaimed]).toEqual([[false], 1]);
  });
});

describe("a writer", () => {
  /** Three sources that are not slow yet have all but so many chunks. */
  function exhausted(free = 0) {
    const rig = budgeted();
    const holders = [32, 31, 1, 32 - free].map((chunks, source) => sending(rig, 10 + source, chunks));
    return { rig, holders };
  }

  test("is offered no more than the budget has, with the rest of its own last chunk", () => {
    const { rig } = exhausted(2);
    const peer = from(rig, 1);
    const rooms = [0, CHUNK_BYTES + 100].map((length) => peer.write(pattern(length)) && peer.app.stream.writable);
    expect(rooms).toEqual([2 * CHUNK_BYTES, CHUNK_BYTES - 100]);
  });

  test("waits in line, is counted once, and one is woken for each chunk that comes free", () => {
    const { rig, holders } = exhausted();
    const writers = [1, 2, 3].map((source) => from(rig, source));
    for (const writer of [...writers, ...writers]) writer.write("x");
    holders[2].send("R");
    expect([writers.map(({ app }) => app.calls), rig.events.buffer_starved]).toEqual([[["writable"], [], []], 3]);
  });

  test("tries again 250 ms after the first began to wait, and the timer stops with the last", () => {
    const { rig } = exhausted();
    const { alarm } = rig.engine.core.starved;
    const [first, second] = [from(rig, 1), from(rig, 2)];
    const due = rig.now + 250;
    first.write("x");
    rig.wait(100);
    second.write("x");
    const deadlines = [from(rig, 3), first, second].map((peer) => peer.send("R") && alarm.deadline);
    expect(deadlines).toEqual([due, due, 0]);
  });

  test.each([
    ["read", (app) => app.read()],
    ["abort of a stream that was cut", (app) => app.stream.abort()],
  ])("is woken by the %s that frees a chunk", (name, free) => {
    const rig = budgeted();
    const upload = receiving(rig, 2, 1);
    for (const source of [3, 4]) receiving(rig, source, 31);
    for (const [source, chunks] of [33, 32].entries()) sending(rig, 10 + source, chunks);
    const writer = from(rig, 1);
    writer.write("pong");
    if (name !== "read") upload.send("R");
    upload.act(free);
    expect(writer.take().map(({ text }) => text)).toEqual(["pong"]);
  });

  test("whose own buffer is full is woken once a quarter of it is free", () => {
    const peer = new Rig().peer({ windowScale: null, window: 20_000 }).open();
    peer.act((app) => app.stream.write(Buffer.alloc(70_000), 0, 70_000));
    const calls = [10_000, 16_383, 16_384].map((bytes) => peer.send("A", { ack: 1 + bytes }) && peer.app.calls.length);
    expect(calls).toEqual([0, 0, 1]);
  });
});

describe("the sweep for stale gaps", () => {
  test("comes ten seconds after the first, spares a gap that is younger, and ends with the last", () => {
    const rig = budgeted();
    const { core } = rig.engine;
    receiving(rig, 1, 66);
    const old = receiving(rig, 2, 1, true);
    rig.wait(5 * SECOND);
    const young = receiving(rig, 3, 1, true);
    const held = [5, 9.999, 0.001].map((seconds) => {
      rig.wait(seconds * SECOND);
      return [old, young].map(({ connection }) => connection.receiver.queue !== undefined);
    });
    expect([held, core.gapSweeper.alarm.deadline]).toEqual([
      [
        [false, true],
        [false, true],
        [false, false],
      ],
      0,
    ]);
  });

  test("goes on for a gap behind unread bytes, until the engine ends", () => {
    const rig = budgeted();
    receiving(rig, 1, 66);
    receiving(rig, 2, 1).send("A", { seq: 9, data: "x" });
    rig.wait(30 * SECOND);
    expect(rig.engine.core.gapSweeper.alarm.deadline).toBe(rig.now + 10 * SECOND);
    rig.engine.abortAll();
    expect(rig.held).toEqual({});
  });
});

describe("a census", () => {
  const censusOf = ({ engine: { core } }) => core.arbiter.censusOf(core.places.inFlowTable);

  test("serves for ten milliseconds from the first that was taken", () => {
    const rig = new Rig();
    const { core } = rig.engine;
    const first = censusOf(rig);
    rig.wait(9);
    rig.engine.advance(rig.now);
    core.arbiter.censusOf(core.sendShares);
    const kept = [0, 1].map((millis) => rig.wait(millis) ?? censusOf(rig) === first);
    expect(kept).toEqual([true, false]);
  });

  test.each([
    ["opened", (rig) => from(rig, 1)],
    ["closed", (_, peers) => peers.pop().send("R")],
  ])("serves until more than an eighth of the connections have %s, which no SYN counts as", (_, change) => {
    const rig = new Rig();
    const peers = Array.from({ length: 16 }, () => from(rig, 1));
    const first = censusOf(rig);
    const forged = rig.peer();
    forged.syn();
    forged.send("R");
    expect([1, 2, 3].map(() => change(rig, peers) && censusOf(rig) === first)).toEqual([true, true, false]);
  });
});
