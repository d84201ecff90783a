import { describe, expect, it } from "vitest";
import { FastOpenPause } from "../../agent/tcp/fast-open/pause.js";
import { expectFallback, fastOpens, REQUEST } from "./support/fast-open.js";
import { LISTENER_DEFAULTS } from "./support/machine.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";

describe("heavy handshake loss (RFC 7413 section 7.2)", () => {
  /** 400 clients from as many addresses; each `loses` one needs a second SYN-ACK. */
  function crowd(rig, loses) {
    const peers = Array.from({ length: 400 }, (_, host) => rig.peer({ address: `198.19.${host >> 8}.${host & 255}` }));
    for (const peer of peers) peer.fastOpen(REQUEST);
    for (const peer of peers.filter((_, index) => !loses(index))) peer.send("A");
    rig.wait(1500);
    for (const peer of peers.filter((_, index) => loses(index))) peer.send("A");
  }

  it("pauses Fast Open for a while, and says so", () => {
    const rig = new Rig();
    crowd(rig, () => true);
    const during = rig.peer();
    during.fastOpen(REQUEST);
    expectFallback(during);
    expect([rig.fastOpens.paused, rig.gauge("pausedBy")]).toEqual([1, 1]);
    expect(rig.warnings).toMatchObject([{ message: expect.stringMatching(/paus/i) }]);
    rig.wait(10 * MINUTE);
    expect([rig.gauge("pausedBy"), fastOpens(rig.peer())]).toEqual([0, true]);
  });

  /** Ends handshakes that each needed a second SYN-ACK, from so many sources in turn. */
  function lose(rig, count, sources = count) {
    const peers = Array.from({ length: count }, (_, index) => rig.peer({ address: `198.19.7.${index % sources}` }));
    for (const peer of peers) peer.fastOpen(REQUEST);
    rig.wait(1100);
    for (const peer of peers) peer.send("A");
    return rig.gauge("pausedBy");
  }

  it("takes 32 losses, and at most four from a source", () => {
    expect([lose(new Rig(), 31), lose(new Rig(), 32, 8), lose(new Rig(), 70, 7)]).toEqual([0, 1, 0]);
  });

  it.each([
    [96, 1],
    [97, 0],
  ])("takes a quarter of the handshakes: 32 beside %i others make %i pauses", (others, pauses) => {
    const rig = new Rig();
    for (let count = 0; count < others; count++) {
      const peer = rig.peer();
      peer.fastOpen(REQUEST);
      peer.send("A");
    }
    expect(lose(rig, 32)).toBe(pauses);
  });

  it.each([
    [5, 1],
    [10, 0],
  ])("is counted over ten seconds: two bursts %i s apart make %i pauses", (seconds, pauses) => {
    const rig = new Rig();
    lose(rig, 16);
    rig.wait(seconds * SECOND);
    expect(lose(rig, 16)).toBe(pauses);
  });

  it("pauses for a minute, and then counts afresh", () => {
    const rig = new Rig();
    lose(rig, 32, 8);
    rig.wait(MINUTE - SECOND);
    expect([rig.gauge("pausedBy"), rig.events.fast_open_paused]).toEqual([1, 1]);
    expect(rig.warnings[0].fields).toEqual({ listener: ":80", losses: 32, handshakes: 32, seconds: 60 });
    rig.wait(SECOND);
    expect([lose(rig, 1), lose(rig, 32, 8)]).toEqual([0, 1]);
  });

  it.each([
    ["a reload that keeps the listener", (rig) => rig.listen(), 1],
    ["the listener's removal", (rig) => rig.engine.setListeners([]), 0],
    ["another listener in its slot", (rig) => rig.listen({ name: ":8080" }), 0],
    ["the engine's end", (rig) => rig.engine.abortAll(), 0],
  ])("after %s, leaves the right pause and timer", (_, change, paused) => {
    const rig = new Rig();
    lose(rig, 32);
    change(rig);
    expect([rig.gauge("pausedBy"), rig.engine.usage().timers]).toEqual([paused, paused]);
  });

  const pauseOf = ({ engine: { core } }) => new FastOpenPause(core, core.listeners[LISTENER_DEFAULTS.slot]);

  it.each([
    [9, 1],
    [10, 0],
  ])("%i seconds into its window, a 32nd loss makes %i pauses", (seconds, pauses) => {
    const rig = new Rig();
    const pause = pauseOf(rig);
    for (let source = 0; source < 31; source++) pause.observe(true, source);
    rig.engine.advance(rig.now + seconds * SECOND);
    pause.observe(true, 31);
    expect(rig.gauge("pausedBy")).toBe(pauses);
  });

  it("remembers at most 4,096 sources", () => {
    const pause = pauseOf(new Rig());
    for (let handshake = 0; handshake < 25_000; handshake++) pause.observe(handshake % 5 === 0, handshake);
    expect(pause.lossesBySource.size).toBe(4096);
  });

  it("does not pause the listener that took the slot, nor give back a pause that it never took", () => {
    const rig = new Rig();
    const pause = pauseOf(rig);
    rig.listen({ name: ":8080" });
    for (let source = 0; source < 32; source++) pause.observe(true, source);
    pause.resume();
    expect([rig.gauge("pausedBy"), rig.warnings]).toEqual([0, []]);
  });

  it("is not seen in ordinary handshakes", () => {
    const rig = new Rig();
    rig.peer().open();
    expect(rig.engine.core.listeners[LISTENER_DEFAULTS.slot].pause).toBeUndefined();
  });

  it("is not seen in a round trip of over a second", () => {
    const rig = new Rig();
    const peers = Array.from({ length: 64 }, (_, host) => rig.peer({ address: `198.19.0.${host}` }));
    const synAcks = peers.map((peer) => peer.fastOpen(REQUEST)[0]);
    rig.wait(1500);
    for (const [index, peer] of peers.entries()) peer.send("A", peer.echoing(synAcks[index]));
    expect([fastOpens(rig.peer()), rig.warnings]).toEqual([true, []]);
  });

  it("is not seen in a loss of 2%", () => {
    const rig = new Rig();
    crowd(rig, (index) => index % 50 === 0);
    expect([fastOpens(rig.peer()), rig.warnings]).toEqual([true, []]);
  });

  it("cannot be feigned by one source that never answers", () => {
    const rig = new Rig();
    for (let round = 0; round < 20; round++) {
      for (let count = 0; count < 64; count++) rig.peer().fastOpen(REQUEST);
      rig.wait(10 * SECOND);
      const honest = rig.peer({ address: "198.18.0.3" });
      expect(fastOpens(honest)).toBe(true);
      honest.send("A");
    }
  });
});
