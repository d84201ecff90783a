import { describe, expect, it } from "vitest";
import { icmpFrame, ipFrame, option, PROTOCOL, Random, withVerdict } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { type Heard, lines } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";

const SEGMENT = pattern(1000);
const rightEdge = ({ ack, window }: Heard): number => ack + window * 128;

describe.each([4, 6])("an IPv%i frame", (family) => {
  it.each([
    ["a wrong checksum", { checksum: "wrong" }, "bad_checksum"],
    ["a pseudo-header checksum on a real link", { checksum: "pseudo" }, "bad_checksum"],
    ["a data offset below 5", { dataOffset: 4 }, "malformed"],
    ["a data offset beyond its end", { dataOffset: 15 }, "malformed"],
    ["an IP length beyond its end", { ipLength: 1400 }, "malformed"],
    ["a fragment's header", { fragment: { offset: 0, more: true } }, "unsupported"],
  ])("with %s is dropped and counted", (_, fields, reason) => {
    const peer = new Rig().peer({ family }).open();
    peer.rig.inject(withVerdict({}, peer.frame("A", { data: "text", ...fields })));
    expect([peer.wait(SECOND), peer.app.text, peer.rig.drops]).toEqual([[], "", { [reason]: 1 }]);
  });

  it("with a pseudo-header checksum is taken on a virtual link, where a corrupt one is still dropped", () => {
    const peer = new Rig({ partialChecksums: true }).peer({ family }).open();
    peer.send("A", { data: "bad", checksum: "wrong" });
    peer.send("A", { seq: 1, data: "offloaded", checksum: "pseudo" });
    expect(peer.app.text).toBe("offloaded");
  });

  it("is read without its link padding and IP options", () => {
    const peer = new Rig().peer({ family }).open();
    peer.send("A", { data: "x", padTo: 200, ipOptions: [1, 1, 1, 1, 1] });
    expect(peer.app.text).toBe("x");
  });

  it("cut short at any byte is dropped and counted", () => {
    const peer = new Rig().peer({ family }).open();
    const whole = withVerdict({}, peer.frame("A", { data: "text", vlans: [5] }));
    peer.rig.inject(...Array.from(whole, (_, length) => whole.subarray(0, length)));
    const dropped = Object.values(peer.rig.drops).reduce((sum, count) => sum + count);
    expect([dropped, peer.rig.drops.fault, peer.app.text]).toEqual([whole.length, undefined, ""]);
  });

  it("that is neither TCP nor an ICMP error is counted", () => {
    const peer = new Rig().peer({ family }).open();
    const addresses = { src: peer.address, dst: peer.engineAddress };
    const echo = icmpFrame({ ...addresses, error: [family === 4 ? 8 : 128, 0], quote: peer.engineSyn.packet });
    peer.rig.inject(withVerdict({}, ipFrame(addresses, PROTOCOL.udp, SEGMENT)), withVerdict({ kind: "icmp" }, echo));
    expect(peer.rig.drops).toEqual({ unsupported: 2 });
  });
});

describe("the link", () => {
  it.each([[[7]], [[0x6005, 7]]])("is answered under the tags %j", (vlans) => {
    const peer = new Rig().peer({ mss: 1460 });
    expect(peer.syn({ vlans })).toMatchObject([{ vlans }]);
    peer.send("A", { vlans });
    expect(peer.write(pattern(2000))[0]).toMatchObject({ vlans, packet: { length: 1500 } });
  });

  it("follows a next hop whose MAC changes, but not a segment outside the window", () => {
    const peer = new Rig().peer().open();
    peer.send("A", { data: "x", srcMac: "02:00:00:00:00:aa" });
    peer.send("A", { seq: 1 << 29, data: "x", srcMac: "02:00:00:00:00:bb" });
    expect(peer.write("y")).toMatchObject([{ dstMac: "02:00:00:00:00:aa" }]);
  });

  it("asks its host for the next hop when retransmissions go unanswered", () => {
    const peer = new Rig().peer().open();
    peer.rig.onStalled = (flow) => flow.setNextHop(Uint8Array.of(2, 0, 0, 0, 0, 0xcc));
    peer.write("anyone?");
    expect(peer.wait(10 * SECOND).at(-1).dstMac).toBe("02:00:00:00:00:cc");
  });
});

describe("acknowledgments", () => {
  it("wait for a response to ride on", () => {
    const peer = new Rig().peer().open();
    peer.send("A", { data: "first" });
    peer.write("answer");
    expect(peer.send("A", { data: "second" })).toEqual([]);
    expect(lines(peer.write("answer"))).toEqual(["A 7+6 ack 12"]);
    expect(peer.send("A").concat(peer.wait(SECOND))).toEqual([]);
  });

  it("come within half a second, and for every second full segment (RFC 9293 section 3.8.6.3)", () => {
    const peer = new Rig().peer({ mss: 1460 }).open();
    for (let pair = 0; pair < 40; pair++) {
      const answers = [1, 2].flatMap(() => peer.send("A", { data: pattern(1448) }));
      expect(answers.length).toBeGreaterThan(0);
    }
    peer.wait(SECOND);
    expect([...peer.send("A", { data: "x" }), ...peer.wait(499)]).toMatchObject([{ ack: peer.sent }]);
  });

  it("come at once for data beyond a gap, and for data that fills it (RFC 5681 section 4.2)", () => {
    const peer = new Rig().peer({ sack: false }).open();
    expect(lines(peer.send("A", { seq: 21, data: "0123456789" }))).toEqual(["A 1 ack 1"]);
    expect(lines(peer.send("A", { seq: 1, data: "0123456789" }))).toEqual(["A 1 ack 11"]);
    expect(lines(peer.send("A", { seq: 11, data: "0123456789" }))).toEqual(["A 1 ack 31"]);
  });

  it("are three duplicates for three segments beyond a gap in one batch, where the peer has no SACK", () => {
    const peer = new Rig().peer({ sack: false }).open();
    peer.rig.deliver(...[1001, 2001, 3001].map((seq) => peer.frame("A", { seq, data: SEGMENT })));
    expect(lines(peer.take())).toEqual(["A 1 ack 1", "A 1 ack 1", "A 1 ack 1"]);
  });

  it("are never sent for an ACK", () => {
    const peer = new Rig().peer().open();
    expect([...peer.send("A"), ...peer.send("A", { window: 5 }), ...peer.wait(MINUTE)]).toEqual([]);
  });
});

describe("reassembly", () => {
  it("rebuilds a stream from pieces that overlap, repeat and come in any order", () => {
    const text = pattern(20_000);
    for (let seed = 0; seed < 20; seed++) {
      const random = new Random(seed);
      const peer = new Rig().peer({ isn: 2 ** 32 - random.int(1, 20_000) }).open();
      for (let piece = 0; piece < 2000 && peer.app.text.length < text.length; piece++) {
        const from = Math.max(0, random.int(peer.app.text.length - 2000, text.length - 1) - random.int(0, 3000));
        peer.send("A", { seq: 1 + from, data: text.slice(from, from + random.int(1, 1400)) });
      }
      expect(peer.app.text, `seed ${seed}`).toBe(text);
      expect(peer.rig.engine.usage().bufferBytes).toBe(0);
    }
  });

  it("passes urgent data on in line (RFC 6093)", () => {
    const peer = new Rig().peer().open();
    peer.send("AU", { data: "abc", urgent: 2 });
    expect(peer.app.text).toBe("abc");
  });

  it("takes the data of a segment whose ACK is a little old", () => {
    const peer = new Rig().peer().open();
    peer.write("hello");
    peer.send("A");
    peer.send("A", { ack: 1, data: "crossed" });
    expect(peer.app.text).toBe("crossed");
  });
});

describe("SACK blocks", () => {
  const sacked = (peer, from, to) => peer.send("A", { seq: from, data: pattern(to - from) })[0].sack?.join(" ");

  it("put the newest first, merge, and go when the gap fills (RFC 2018 section 4)", () => {
    const peer = new Rig().peer().open();
    expect(sacked(peer, 101, 201)).toBe("101,201");
    expect(sacked(peer, 501, 601)).toBe("501,601 101,201");
    expect(sacked(peer, 301, 401)).toBe("301,401 501,601 101,201");
    expect(sacked(peer, 701, 801)).toBe("701,801 301,401 501,601");
    expect(sacked(peer, 401, 501)).toBe("301,601 701,801 101,201");
    expect(sacked(peer, 1, 301)).toMatch(/^(101,201 )?701,801$/);
    expect(sacked(peer, 601, 701)).toBeUndefined();
  });

  it("report a duplicate once, in the first block (RFC 2883 section 4)", () => {
    const peer = new Rig().peer().open();
    peer.sendAndWait("A", { data: pattern(200) });
    expect(sacked(peer, 1, 101)).toBe("1,101");
    expect(sacked(peer, 401, 601)).toBe("401,601");
    expect(sacked(peer, 401, 501)).toBe("401,501 401,601");
    expect(sacked(peer, 151, 251)).toBe("151,201 401,601");
  });

  it("never make a segment larger than the peer's MSS (RFC 6691)", () => {
    const peer = new Rig().peer().open();
    for (const from of [101, 301, 501]) sacked(peer, from, from + 10);
    for (const { data, optionBytes } of [...peer.write(pattern(5000)), ...peer.wait(5 * SECOND)]) {
      expect(data.length + optionBytes.length).toBeLessThanOrEqual(1012);
    }
  });
});

describe("the receive window", () => {
  /** Sends to an application that does not read, for as long as the window lets it. */
  function fill(peer, size = 1000) {
    peer.app.reading = false;
    const acks = peer.sendAndWait("A", { data: "x" });
    while (rightEdge(acks.at(-1)) > peer.sent) {
      const data = pattern(Math.min(size, rightEdge(acks.at(-1)) - peer.sent));
      acks.push(...peer.sendAndWait("A", { data }));
      if (peer.sent > 20_000_000) throw new Error("the window never closes");
    }
    return acks;
  }

  it.each([1000, 77])("closes on a reader that stops, and its edge never moves back: segments of %i", (size) => {
    const peer = new Rig().peer().open();
    const acks = fill(peer, size);
    expect(acks.at(-1)).toMatchObject({ ack: peer.sent, window: 0 });
    // RFC 7323 section 2.4: scaling can hide less than one unit of the window.
    const retreats = acks.slice(1).map((each, index) => rightEdge(acks[index]) - rightEdge(each));
    expect(Math.max(...retreats)).toBeLessThan(128);
    expect(peer.app.stream.readable).toBe(peer.sent - 1);
  });

  it("reopens by whole segments, not by bytes (RFC 9293 section 3.8.6.2.2)", () => {
    const peer = new Rig().peer().open();
    fill(peer);
    expect(peer.act((app) => app.read(300))).toEqual([]);
    expect(peer.send("A", { seq: peer.sent - 1 })).toMatchObject([{ window: 0 }]);
    expect(peer.act((app) => app.read())[0].window * 128).toBeGreaterThan(30_000);
  });

  it("is told again to a probe, when the update that reopened it was lost", () => {
    const peer = new Rig().peer().open();
    fill(peer);
    peer.act((app) => app.read());
    peer.wait(SECOND);
    expect(peer.send("A", { seq: peer.sent - 1 })[0].window).toBeGreaterThan(0);
  });

  it("takes ACKs and resets while it is closed", () => {
    const peer = new Rig().peer().open();
    fill(peer);
    peer.write("hello");
    peer.send("A");
    expect(peer.info.sendQueue).toBe(0);
    peer.send("R");
    peer.act((app) => app.read());
    expect([peer.app.closed, peer.rig.held]).toEqual(["reset", {}]);
  });

  it("keeps nothing of what a peer sends beyond it", () => {
    const peer = new Rig().peer().open();
    fill(peer);
    const before = peer.app.stream.readable;
    for (let count = 0; count < 50; count++) peer.send("A", { data: SEGMENT });
    expect(peer.app.stream.readable - before).toBeLessThan(128);
  });
});

describe("timestamps (RFC 7323)", () => {
  it("echo the earliest segment that an ACK covers, and not one beyond a gap", () => {
    const peer = new Rig().peer().open();
    const start = peer.clock;
    const at = (offset, seq) => peer.frame("A", { seq, data: "x", timestamps: { value: start + offset } });
    peer.rig.deliver(at(1, 1), at(2, 2));
    expect(peer.wait(300).map(({ timestamps }) => timestamps.echo - start)).toEqual([1]);
    peer.rig.deliver(at(4, 4));
    expect(peer.take()[0].timestamps.echo - start).toBe(1);
    peer.rig.deliver(at(5, 3));
    expect(peer.take()[0].timestamps.echo - start).toBe(5);
  });

  it("turn an old segment away with an ACK", () => {
    const peer = new Rig().peer().open();
    expect(lines(peer.send("A", { data: "old", timestamps: { value: peer.clock - 5000 } }))).toEqual(["A 1 ack 1"]);
    expect([peer.app.text, peer.rig.drops]).toEqual(["", { old_timestamp: 1 }]);
  });

  it("are not checked on a reset", () => {
    const peer = new Rig().peer().open();
    peer.send("R", { timestamps: { value: peer.clock - 5000 } });
    expect(peer.app.closed).toBe("reset");
  });

  it.each([
    ["outside the window", { seq: 1 << 29 }],
    ["with an ACK of what was never sent", { seq: 1, ack: 5000 }],
  ])("cannot be pushed ahead by a segment %s", (_, fields) => {
    const peer = new Rig().peer().open();
    peer.send("A", { ...fields, timestamps: { value: peer.clock + 2 ** 30 } });
    peer.send("A", { data: "honest" });
    expect(peer.app.text).toBe("honest");
  });

  it("do not lock out a peer that was idle for 25 days", () => {
    const peer = new Rig().peer().open();
    peer.wait(25 * 24 * 60 * MINUTE);
    peer.send("A", { data: "back" });
    expect(peer.app.text).toBe("back");
  });

  it("start from an offset that differs between connections", () => {
    const rig = new Rig();
    const starts = [2, 3, 4].map((host) => rig.peer({ address: `198.18.0.${host}` }).syn()[0].timestamps.value);
    expect(new Set(starts).size).toBe(3);
  });

  it("are ignored where they were not agreed", () => {
    const peer = new Rig().peer({ timestamps: false }).open();
    peer.send("A", { data: "a", options: [option.timestamps(5000)] });
    expect(peer.sendAndWait("A", { data: "b", options: [option.timestamps(1)] }).at(-1).options).toEqual([]);
    expect(peer.app.text).toBe("ab");
  });

  it.each([2 ** 31, 2 ** 32])("and sequence numbers cross %d", (edge) => {
    const rig = new Rig({ stateless: true, serve: (app) => app.write(pattern(50_000)) });
    rig.front.initialSequence = edge - 20_000;
    rig.front.timestampOffset = edge - rig.now - 150;
    const peer = rig.peer({ isn: edge - 2500, clock: edge - 150 });
    peer.syn();
    peer.wait(100);
    const sent = peer.drain(peer.send("A")).flat();
    for (let count = 0; count < 5; count++) peer.sendAndWait("A", { data: SEGMENT });
    expect([sent.map(({ text }) => text).join(""), peer.app.text]).toEqual([pattern(50_000), SEGMENT.repeat(5)]);
    expect(rig.drops).toEqual({});
  });
});
