import { describe, expect, it } from "vitest";
import { CLIENT_MAC, hex, option, SERVER_MAC, withVerdict } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { LISTENER_DEFAULTS } from "./support/machine.js";
import { gaps, lines, textOf } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";
import { reach } from "./support/states.js";

describe.each([
  { family: 4, mss: 1460, defaultMss: 536 },
  { family: 6, mss: 1440, defaultMss: 1220 },
])("a passive open over IPv$family", ({ family, mss, defaultMss }) => {
  it("answers a SYN, and accepts the connection only at the last ACK", () => {
    const peer = new Rig().peer({ family });
    const answer = peer.syn();
    expect(lines(answer)).toEqual(["SA 0 ack 1"]);
    expect(answer[0]).toMatchObject({
      src: peer.engineAddress,
      sport: 80,
      srcMac: SERVER_MAC,
      dstMac: CLIENT_MAC,
      mss,
    });
    expect([peer.app, peer.rig.gauge("halfOpen"), peer.rig.flows.size]).toEqual([undefined, 1, 1]);

    expect(peer.send("A")).toEqual([]);
    expect([peer.rig.gauge("halfOpen"), peer.rig.gauge("connections")]).toEqual([0, 1]);
    expect(peer.app.stream).toMatchObject({
      family,
      localAddress: peer.engineAddress,
      localPort: 80,
      remoteAddress: peer.address,
      remotePort: peer.port,
      established: true,
      fastOpened: false,
      tcpct: false,
    });
  });

  it("assumes the default MSS of a peer that names none", () => {
    const peer = new Rig().peer({ family, mss: null, timestamps: false }).open();
    expect(peer.write(pattern(3000))[0].data.length).toBe(defaultMss);
  });

  it("keeps to its own MTU when the peer's MSS is larger", () => {
    const peer = new Rig().peer({ family, mss: 8960 }).open();
    expect(peer.write(pattern(9000))[0].packet.length).toBe(1500);
  });

  it("fills the frames of a link with MTU 9000", () => {
    const peer = new Rig({ mtu: 9000 }).peer({ family, mss: mss + 7500 }).open();
    expect(peer.engineSyn.mss).toBe(mss + 7500);
    expect(peer.write(pattern(20_000))[0].packet.length).toBe(9000);
    peer.send("A", { data: pattern(8900) });
    expect(peer.app.text).toBe(pattern(8900));
  });
});

describe("SYN-RECEIVED", () => {
  it("sends the SYN-ACK again with backoff from one second, then gives up", () => {
    const peer = new Rig().peer();
    const sent = [...peer.syn(), ...peer.wait(5 * MINUTE)];
    expect(new Set(lines(sent))).toEqual(new Set(["SA 0 ack 1"]));
    expect(
      gaps(sent)
        .slice(0, 3)
        .map((gap) => Math.round(gap / SECOND)),
    ).toEqual([1, 2, 4]);
    expect(peer.rig.held).toEqual({});
  });

  it("answers a repeated SYN with the same SYN-ACK", () => {
    const peer = new Rig().peer();
    const [first] = peer.syn();
    peer.wait(600);
    expect(peer.syn()).toMatchObject([{ flags: "SA", ack: 1, wireSeq: first.wireSeq }]);
    expect(peer.rig.gauge("halfOpen")).toBe(1);
  });

  it.each([0, 2, 100_000])("resets an ACK of %i, and still completes the handshake", (ack) => {
    const peer = reach(new Rig().peer(), "SYN-RECEIVED");
    expect(lines(peer.send("A", { ack }))).toEqual([`R ${ack}`]);
    peer.send("A");
    expect(peer.state).toBe("ESTABLISHED");
  });

  it("forgets a handshake that is reset, and tells no application", () => {
    const peer = reach(new Rig().peer(), "SYN-RECEIVED");
    expect(peer.send("R")).toEqual([]);
    expect([peer.rig.held, peer.rig.applications]).toEqual([{}, []]);
  });

  it("takes data and FIN with the last ACK", () => {
    const peer = reach(new Rig().peer(), "SYN-RECEIVED");
    expect(lines(peer.sendAndWait("FA", { data: "hello" }))).toEqual(["A 1 ack 7"]);
    expect(peer.app).toMatchObject({ text: "hello", ended: true });
  });

  it("starts with one segment after its SYN-ACK was lost (RFC 5681 section 3.1)", () => {
    const peer = reach(new Rig().peer(), "SYN-RECEIVED");
    peer.wait(3500);
    peer.send("A");
    expect(lines(peer.write(pattern(5000)))).toEqual(["A 1+1000 ack 1"]);
  });

  it("does not deliver the data of a plain SYN before the handshake ends", () => {
    const peer = new Rig().peer();
    expect(lines(peer.syn({ data: "early" }))).toEqual(["SA 0 ack 1"]);
    expect(peer.app).toBeUndefined();
    peer.send("A", { seq: 1, data: "early" });
    expect(peer.app.text).toBe("early");
  });
});

const both = [true, false];
const MIXES = both.flatMap((stateless) =>
  both.flatMap((timestamps) => both.flatMap((sack) => both.map((scale) => ({ stateless, timestamps, sack, scale })))),
);

describe("option negotiation", () => {
  it.each(MIXES)("uses just what was offered: %j", ({ stateless, timestamps, sack, scale }) => {
    const peer = new Rig({ stateless }).peer({
      timestamps,
      sack,
      windowScale: scale ? 3 : null,
      mss: 1200,
      window: 400,
    });
    const { engineSyn: synAck } = peer.open();
    expect([synAck.timestamps !== undefined, synAck.sackPermitted]).toEqual([timestamps, sack]);
    expect(synAck.windowScale).toBe(scale ? 7 : undefined);
    expect(peer.info.opened).toBe(stateless ? "syn_cookie" : "plain");

    const [duplicate] = peer.send("A", { seq: 11, data: "later" });
    expect(duplicate.sack).toEqual(sack ? [[11, 16]] : undefined);
    expect(duplicate.timestamps?.echo).toBe(timestamps ? peer.clock : undefined);
    expect(duplicate.window << (scale ? 7 : 0)).toBeGreaterThanOrEqual(synAck.window - 127);
    expect(peer.info.sendWindow).toBe(scale ? 3200 : 400);

    peer.send("A", { data: "0123456789" });
    peer.send("A", { seq: 16, window: 65535 });
    expect(peer.write(pattern(5000))[0].data.length).toBe(timestamps ? 1188 : 1200);
  });

  it("echoes no option that it does not implement", () => {
    const multipath = option.raw(30, hex("0101"));
    const accurateEcn = option.raw(172);
    const experiment = option.raw(254, hex("e2d4c3d9"));
    const [synAck] = new Rig()
      .peer()
      .send("SECN", { options: [multipath, accurateEcn, experiment, option.raw(253, "ab")] });
    expect(synAck.options.map(({ kind }) => kind).sort()).toEqual([2, 3, 4, 8]);
    expect(synAck.flags).toMatch(/^SAE?$/);
  });

  it("treats a window shift above 14 as 14 (RFC 7323 section 2.3)", () => {
    expect(new Rig().peer({ windowScale: 200, window: 2 }).open().info.sendWindow).toBe(2 << 14);
  });

  it.each([0, 1, 12, 47])("still moves data for a peer whose MSS is %i", (mss) => {
    const peer = new Rig().peer({ mss }).open();
    const sent = peer.drain(peer.write(pattern(2000))).flat();
    expect(textOf(sent)).toBe(pattern(2000));
    expect(sent.length).toBeLessThan(100);
  });

  it("ignores the SYN's options on later segments", () => {
    const peer = new Rig().peer().open();
    peer.send("A", { data: "x", options: [option.mss(300), option.windowScale(0)] });
    expect(peer.write(pattern(2000))[0].data.length).toBe(1000);
    expect(peer.info.sendWindow).toBe(65535 << 7);
  });
});

describe("a stateless handshake", () => {
  it("goes on from the timestamp in the SYN-ACK that XDP sent", () => {
    const peer = new Rig({ stateless: true }).peer().open();
    const ahead = (peer.write("hi")[0].timestamps.value - peer.engineSyn.timestamps.value) | 0;
    expect(ahead).toBeGreaterThanOrEqual(0);
    expect(ahead).toBeLessThan(SECOND);
  });

  it.each([1, 2, 3])("loses nothing when the last ACK and a first segment of %i bytes are lost", (size) => {
    const peer = new Rig({ stateless: true }).peer();
    peer.syn();
    const second = peer.frame("A", { seq: 1 + size, data: "second" });
    peer.rig.inject(withVerdict({ kind: "follower", listener: LISTENER_DEFAULTS.slot }, second));
    expect([peer.take(), peer.rig.held]).toEqual([[], {}]);
    peer.send("A", { data: "abc".slice(0, size) });
    peer.send("A", { data: "second" });
    expect(peer.app.text).toBe(`${"abc".slice(0, size)}second`);
  });

  it("does not take a client's retransmission time for the round trip", () => {
    const peer = new Rig({ stateless: true }).peer();
    peer.syn();
    peer.wait(7 * SECOND);
    peer.send("A", { data: "the third try" });
    expect(peer.info.rtoMs).toBeLessThanOrEqual(3 * SECOND);
  });

  it("does not serve a request again when a copy of it comes after the close", () => {
    const peer = new Rig({ stateless: true }).peer();
    peer.syn();
    const request = peer.frame("A", { data: "POST /pay" });
    peer.rig.deliver(request);
    peer.send("FA");
    peer.end();
    peer.send("A");
    peer.rig.deliver(request);
    expect([peer.rig.applications.map(({ text }) => text), peer.rig.held]).toEqual([["POST /pay"], {}]);
  });

  it("resets a client that repeats its request to a connection that was aborted", () => {
    const peer = new Rig({ stateless: true, serve: (app) => app.stream.abort() }).peer();
    peer.syn();
    peer.send("A", { data: "POST /pay" });
    expect(lines(peer.send("A", { seq: 1, data: "POST /pay" }))).toEqual(["R 1"]);
    expect([peer.rig.applications.length, peer.rig.drops]).toEqual([1, { syn_cookie_replayed: 1 }]);
  });

  it("opens at the client's next try when max_connections had no place for the first", () => {
    const rig = new Rig({ stateless: true, listener: { maxConnections: 1 } });
    const [first, second] = [rig.peer().open(), rig.peer().open()];
    first.send("R");
    second.send("A", { data: "request" });
    expect([second.app.text, rig.drops]).toEqual(["request", { max_connections: 1 }]);
  });

  it("makes one connection of a last ACK, a request and a follower in one batch", () => {
    const peer = new Rig({ stateless: true }).peer();
    peer.syn();
    const verdict = { kind: "cookieAck", listener: LISTENER_DEFAULTS.slot, mss: 1460, windowScale: 7 };
    peer.rig.inject(
      withVerdict(verdict, peer.frame("A")),
      withVerdict(verdict, peer.frame("A", { data: "one " })),
      withVerdict({ ...verdict, kind: "follower" }, peer.frame("A", { data: "two" })),
    );
    expect(peer.rig.applications.map(({ text }) => text)).toEqual(["one two"]);
  });
});

describe("initial sequence numbers (RFC 6528)", () => {
  const numberFor = (rigOptions, port) => new Rig(rigOptions).peer({ port }).syn()[0].wireSeq;

  it("differ in every bit between ports and between secrets", () => {
    const rig = new Rig();
    const byPort = Array.from({ length: 200 }, () => rig.peer().syn()[0].wireSeq);
    const bySecret = Array.from({ length: 200 }, (_, seed) => numberFor({ seed }, 5000));
    for (const numbers of [byPort, bySecret]) {
      const ones = Array.from({ length: 32 }, (_, bit) => numbers.filter((each) => (each >>> bit) & 1).length);
      expect(Math.min(...ones)).toBeGreaterThan(60);
      expect(Math.max(...ones)).toBeLessThan(140);
    }
  });

  it("advance with the clock for one pair of ports", () => {
    expect((numberFor({ now: 2000 }, 5000) - numberFor({ now: 1000 }, 5000)) | 0).toBe(250_000);
  });
});

describe("an active open", () => {
  it("offers its options, and completes at the SYN-ACK", () => {
    const peer = new Rig().peer();
    const [syn] = peer.dial({}, "request");
    expect(syn).toMatchObject({ mss: 1460, sackPermitted: true, windowScale: 7, timestamps: { echo: 0 }, text: "" });
    expect(syn.fastOpen ?? syn.cookie).toBeUndefined();
    peer.wait(30);
    expect(lines(peer.send("SA"))).toEqual(["A 1+7 ack 1"]);
    expect(peer.app.calls).toEqual(["established"]);
    expect(peer.report).toMatchObject({ sent: "plain", synTransmissions: 1, roundTripMs: 30 });
  });

  it("uses no option that the SYN-ACK left out, and never scales its window", () => {
    const peer = new Rig().peer({ timestamps: false, sack: false, windowScale: null, window: 3000 });
    peer.dial();
    peer.send("SA");
    expect(peer.send("A", { seq: 5, data: "x" })).toMatchObject([{ options: [], window: 65535 }]);
    const scaling = reach(peer.rig.peer({ window: 3000 }), "SYN-SENT");
    scaling.send("SA");
    expect(scaling.info.sendWindow).toBe(3000);
  });

  it("is refused only by a reset that acknowledges the SYN", () => {
    const peer = reach(new Rig().peer(), "SYN-SENT");
    expect([...peer.send("R"), ...peer.send("RA", { ack: 0 }), ...peer.send("RA", { ack: 2 })]).toEqual([]);
    expect(peer.state).toBe("SYN-SENT");
    peer.send("RA");
    expect([peer.app.closed, peer.rig.held]).toEqual(["refused", {}]);
  });

  it("resets a SYN-ACK for another SYN, and goes on", () => {
    const peer = reach(new Rig().peer(), "SYN-SENT");
    expect(lines(peer.send("SA", { ack: 500 }))).toEqual(["R 500"]);
    expect(lines(peer.send("SA"))).toEqual(["A 1 ack 1"]);
  });

  it("acknowledges a repeated SYN-ACK", () => {
    const peer = reach(new Rig().peer(), "SYN-SENT");
    peer.send("SA");
    peer.wait(SECOND);
    expect(lines(peer.send("SA"))).toEqual(["A 1 ack 1"]);
  });

  it("backs off, and gives up at its timeout", () => {
    const peer = new Rig().peer();
    const sent = [...peer.dial({ connectTimeoutMs: 10 * SECOND }), ...peer.wait(9900)];
    expect(gaps(sent).map((gap) => Math.round(gap / SECOND))).toEqual([1, 2, 4]);
    expect(peer.app.closed).toBeUndefined();
    peer.wait(200);
    expect([peer.app.closed, peer.rig.held]).toEqual(["timed_out", {}]);
  });

  it.each([4, 6])("fails at once when ICMP says that the IPv%i port is unreachable", (family) => {
    const peer = reach(new Rig().peer({ family }), "SYN-SENT");
    peer.icmp("portUnreachable", peer.engineSyn);
    expect(peer.app.closed).toMatch(/unreachable|refused/);
  });

  it("meets a simultaneous open (RFC 9293 section 3.5)", () => {
    const peer = reach(new Rig().peer(), "SYN-SENT");
    expect(peer.syn()).toMatchObject([{ flags: expect.stringMatching(/^SA/), seq: 0, ack: 1 }]);
    expect(peer.state).toBe("SYN-RECEIVED");
    peer.send("SA");
    peer.send("A", { data: "hello" });
    expect([peer.state, peer.app.text]).toEqual(["ESTABLISHED", "hello"]);
  });
});
