import { describe, expect, it } from "vitest";
import { FastOpenCache } from "../../agent/tcp/fast-open/cookie-cache.js";
import { option, withVerdict } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { LISTENER_DEFAULTS } from "./support/machine.js";
import { lines } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";
import { reach } from "./support/states.js";
import { TCPCT, TCPCT_REQUEST } from "./support/tcpct-peer.js";

// What a handshake settles, and what it leaves as it was.

describe("ECN is in use (RFC 3168 section 6.1.1)", () => {
  it.each([
    ["for a client that asked, at ECE", { ecn: true }, "SAE", true],
    ["not at ECE with CWR, which is a reflection", { ecn: true }, "SAEC", false],
    ["not for a client that did not ask", {}, "SAE", false],
    ["not beside TCPCT, whose SYN does not ask", { ecn: true, tcpct: TCPCT_REQUEST }, "SAE", false],
  ])("%s", (_, request, flags, used) => {
    const peer = new Rig().peer();
    peer.dial(request);
    peer.send(flags);
    expect(peer.info.options).toEqual(["ts", "sack", "wscale", ...(used ? ["ecn"] : [])]);
  });

  it("not after a SYN that was itself marked", () => {
    expect(new Rig().peer({ ecn: true }).syn({ ecn: 2 })[0].flags).toBe("SA");
  });

  it.each([true, false])("after a SYN cookie just if that says so: %s", (ecn) => {
    expect(new Rig({ stateless: true }).peer({ ecn }).open().info.options.includes("ecn")).toBe(ecn);
  });
});

describe("a SYN's TCPCT options", () => {
  const twice = [option.cookieless(), option.cookieless()];
  const stamps = [option.timestamps(1)];

  it.each([
    ["Cookie-less, where TCPCT is on", TCPCT, [option.cookieless()], "tcpct"],
    ["Cookie-less, where it is off", undefined, [option.cookieless()], "plain"],
    ["Cookie-less twice, where it is on", TCPCT, twice, undefined],
    ["Cookie-less twice, where it is off", undefined, twice, "plain"],
    ["no Cookie, and timestamps twice", TCPCT, stamps, "plain"],
  ])("%s", (_, tcpct, options, opened) => {
    const peer = new Rig({ listener: { tcpct } }).peer({ sack: false, windowScale: null });
    peer.syn({ options });
    expect([peer.info?.opened, peer.rig.drops]).toEqual([opened, opened ? {} : { tcpct_bad_options: 1 }]);
  });
});

it.each([false, true])("a handshake for a listener that has gone is counted once; stateless: %s", (stateless) => {
  const peer = new Rig({ stateless }).peer();
  peer.rig.engine.setListeners([]);
  peer.open();
  expect([peer.rig.drops, peer.rig.held]).toEqual([{ no_listener: 1 }, {}]);
});

it("a SYN that takes over a TIME-WAIT needs no other's place in a full table", () => {
  const rig = new Rig({ limits: { flows: 2 } });
  const [older, newer] = [rig.peer(), rig.peer()].map((peer) => reach(peer, "TIME-WAIT"));
  rig.peer({ port: newer.port, isn: newer.isn + 100 }).syn();
  expect([older.state, newer.state]).toEqual(["TIME-WAIT", "SYN-RECEIVED"]);
});

it("a last ACK that finds no place leaves its data for the repeat", () => {
  const rig = new Rig({ listener: { maxConnections: 1 } });
  const [late, first] = [rig.peer(), rig.peer()];
  late.syn();
  first.open();
  expect([late.sendAndWait("A", { data: "request" }), late.info.receiveQueue]).toEqual([[], 0]);
});

it("an ACK that guesses a SYN-ACK which has not left yet ends no handshake", () => {
  const peer = new Rig().peer();
  const { rig } = peer;
  rig.sinkFrames = 0;
  rig.turn([withVerdict({ kind: "syn", listener: LISTENER_DEFAULTS.slot }, peer.frame("S"))]);
  const [{ firstAck }] = rig.flows.values();
  rig.turn([withVerdict({}, peer.frame("A", { ack: firstAck }))]);
  expect([peer.state, rig.drops]).toEqual(["SYN-RECEIVED", { bad_acknowledgment: 1 }]);
});

describe("the first timeout", () => {
  it.each([
    [0, 0, 1000],
    [999, 999, 2997],
    [1000, 0, 3000],
  ])("after a SYN cookie that took %i ms rests on a round trip of %i ms", (took, rttMs, rtoMs) => {
    expect(new Rig({ stateless: true }).peer().open(took).info).toMatchObject({ rttMs, rtoMs });
  });

  it("stays a second where the SYN-ACK was repeated for a doubled SYN, and no timer ran out", () => {
    const peer = new Rig().peer({ timestamps: false });
    peer.syn();
    expect(peer.open().info).toMatchObject({ rttMs: 0, rtoMs: 1000 });
  });
});

it("a SYN that times out has the next hop asked for again, but a SYN-ACK, which may answer a forgery, does not", () => {
  const asked = ["SYN-SENT", "SYN-RECEIVED"].map((state) => {
    const peer = reach(new Rig().peer(), state);
    let count = 0;
    peer.rig.onStalled = () => count++;
    peer.next();
    return count;
  });
  expect(asked).toEqual([1, 0]);
});

describe("a client", () => {
  it.each([
    [1400, 1360],
    [9000, 1460],
  ])("on a route of MTU %i and a link of 1,500 offers an MSS of %i", (mtu, mss) => {
    expect(new Rig().peer().dial({ mtu })[0].mss).toBe(mss);
  });

  it("takes a bare FIN from the SYN-ACK", () => {
    const peer = reach(new Rig().peer(), "SYN-SENT");
    expect([lines(peer.send("SFA")), peer.app.ended]).toEqual([["A 1 ack 2"], true]);
  });

  it("takes over its own TIME-WAIT that had no timestamps", () => {
    const peer = new Rig().peer({ timestamps: false });
    peer.dial();
    peer.send("SA");
    peer.end();
    peer.send("FA");
    expect([peer.state, lines(peer.dial()), peer.state]).toEqual(["TIME-WAIT", ["S 0"], "SYN-SENT"]);
  });

  it("keeps its timestamp clock through a simultaneous open, and drops nothing", () => {
    const peer = new Rig().peer();
    const [syn] = peer.dial();
    const [synAck] = peer.syn();
    peer.send("SA");
    const { drops, events } = peer.rig;
    expect([synAck.timestamps.value, drops, events.tcpct_fallback]).toEqual([syn.timestamps.value, {}, undefined]);
  });

  it("challenges a second SYN-ACK that is not its peer's in a simultaneous open", () => {
    const peer = reach(new Rig().peer(), "SYN-SENT");
    peer.syn();
    for (const fields of [{ seq: 9 }, { ack: 2 }]) peer.send("SA", fields);
    expect(peer.rig.drops).toEqual({ unexpected_syn: 2 });
  });

  it("is refused by a reset in a simultaneous open", () => {
    const peer = reach(new Rig().peer(), "SYN-SENT");
    peer.syn();
    peer.send("R");
    expect(peer.app.closed).toBe("refused");
  });
});

describe("a Fast Open client", () => {
  function dialled(data = "request", cookie = Buffer.alloc(8, 1), rig = new Rig()) {
    const peer = rig.peer({ mss: 8960 });
    const fastOpen = new FastOpenCache(() => rig.now);
    const path = { localAddress: peer.engineAddress, remoteAddress: peer.address, remotePort: peer.port };
    if (cookie) fastOpen.learn(path, cookie, 8960);
    const [syn] = peer.dial({ fastOpen }, data);
    return { peer, syn, fastOpen, path, reasons: () => fastOpen.export()[0].failures.map(({ reason }) => reason) };
  }

  it("keeps its SYN within 1,500 bytes on a larger link (RFC 7413 section 4.1.3)", () => {
    expect(dialled(pattern(5000), Buffer.alloc(8), new Rig({ mtu: 9000 })).syn.packet.length).toBe(1500);
  });

  it("repeats a SYN that was too big at once, without its data", () => {
    const { peer, syn } = dialled(pattern(5000));
    expect([lines(peer.icmp("tooBig", syn, { mtu: 1300 })), peer.rig.drops]).toEqual([["S 0"], {}]);
  });

  it("reports no reflection and no acknowledged data before an answer", () => {
    expect(dialled().peer.report).toMatchObject({ reflected: false, synDataAcknowledged: false, cookie: undefined });
  });

  it("takes its own cookie, returned to a SYN without data, for the server's", () => {
    const { peer, syn } = dialled("");
    peer.send("SA", { options: [option.fastOpen(syn.fastOpen)] });
    expect(peer.report).toMatchObject({ reflected: false, cookie: Uint8Array.from(syn.fastOpen) });
  });

  it("blames the path at the third repeat of the SYN-ACK, and not before", () => {
    const { peer, reasons } = dialled();
    const blamed = [0, 1, 2, 3].map(() => peer.send("SA") && reasons());
    expect(blamed).toEqual([[], [], [], ["timed_out"]]);
  });

  it("blames the path for a connection that times out in its handshake or just after", () => {
    const [early, late] = [dialled(), dialled()];
    late.peer.send("SA");
    late.peer.act((app) => app.stream.setKeepAlive(SECOND));
    for (const { peer } of [early, late]) peer.wait(3 * MINUTE);
    expect([early.reasons(), late.reasons()]).toEqual([["timed_out"], ["timed_out"]]);
  });

  it("blames nothing after a handshake that only fetched a cookie", () => {
    const { peer, reasons } = dialled("", null);
    for (const _ of [0, 1, 2, 3]) peer.send("SA", { options: [option.fastOpen(Buffer.alloc(8))] });
    expect(reasons()).toEqual([]);
  });

  it("counts one fallback when the bare SYN that followed a timeout is answered", () => {
    const { peer, reasons } = dialled();
    peer.next();
    peer.send("SA", { ack: 1 });
    expect([reasons(), peer.rig.events.fast_open_fallback]).toEqual([["timed_out"], 1]);
  });

  it("holds no rejection against a cache that has since got a longer cookie with the same start", () => {
    const { peer, fastOpen, path, reasons } = dialled();
    fastOpen.learn(path, Buffer.alloc(16, 1), 1000);
    peer.send("SA", { ack: 1, options: [option.fastOpen(Buffer.alloc(8, 2))] });
    expect(reasons()).toEqual([]);
  });

  it("learns nothing from a connection that it made during a pause", () => {
    const { peer, fastOpen, path } = dialled();
    peer.act((app) => app.stream.abort());
    fastOpen.failed(path, "reset");
    peer.dial({ fastOpen });
    peer.send("SA", { options: [option.fastOpen(Buffer.alloc(8, 2))] });
    expect(fastOpen.advise(path)).toMatchObject({ disabled: true, cookie: new Uint8Array(8).fill(1) });
  });
});
