import { describe, expect, it } from "vitest";
import { pattern } from "./support/application.js";
import { type Heard, type Peer, textOf } from "./support/peer.js";
import { MINUTE, Rig } from "./support/rig.js";

const sizes = (segments: Heard[]): number[] => segments.map(({ packet }) => packet.length);

/** Receives `length` bytes across a hop that silently drops what exceeds `mtu`. Returns the largest packet that passed. */
function receiveAcross(peer: Peer, mtu: number, length: number): number {
  const start = peer.heard;
  const text = pattern(length);
  const arrived = new Uint8Array(length + 1);
  let [largest, through] = [0, 0];
  for (let flight = peer.write(text); through < length; flight = flight.length > 0 ? flight : peer.next()) {
    expect(peer.app.closed).toBeUndefined();
    const passed = flight.filter(({ packet }) => packet.length <= mtu);
    flight = peer.wait(20);
    for (const { seq, data, text: piece, packet } of passed) {
      expect(text.startsWith(piece, seq - start)).toBe(true);
      arrived.fill(1, seq - start, seq - start + data.length);
      through = arrived.indexOf(0, through);
      largest = Math.max(largest, packet.length);
      const sack = seq - start > through && peer.engineSyn.sackPermitted ? [[seq, seq + data.length]] : undefined;
      flight.push(...peer.send("A", { ack: start + through, sack }));
    }
  }
  return largest;
}

describe.each([
  { family: 4, floor: 500 },
  { family: 6, floor: 1280 },
])("the path MTU over IPv$family", ({ family, floor }) => {
  function sending() {
    const peer = new Rig().peer({ family, mss: 1460 }).open();
    return { peer, sent: peer.write(pattern(6000)) };
  }

  it("falls at an ICMP error, and the data goes again at once with no loss of window", () => {
    const { peer, sent } = sending();
    const again = peer.icmp("tooBig", sent[0], { mtu: 1300 });
    expect([Math.max(...sizes(again)), peer.info.pathMtu]).toEqual([1300, 1300]);
    expect(textOf(again).length).toBeGreaterThan(5000);
    expect(pattern(6000).startsWith(textOf(again))).toBe(true);
    expect(peer.info.congestionWindow).toBeGreaterThanOrEqual(10);
    expect(peer.icmp("tooBig", sent[1], { mtu: 1300 })).toEqual([]);
  });

  it("ignores an error about bytes that are not in flight (RFC 5927 section 4.1)", () => {
    const { peer, sent } = sending();
    peer.send("A", { ack: sent[1].seq });
    const future = Buffer.from(sent[0].packet);
    future.writeUInt32BE((sent[0].wireSeq + 100_000) >>> 0, family === 4 ? 24 : 44);
    for (const packet of [sent[0].packet, future]) peer.icmp("tooBig", { packet }, { mtu: 1300 });
    expect([peer.info.pathMtu, peer.rig.drops]).toEqual([1500, { icmp_ignored: 2 }]);
  });

  it("ignores an error with a wrong checksum", () => {
    const { peer, sent } = sending();
    peer.icmp("tooBig", sent[0], { mtu: 1300, checksum: "wrong" });
    expect(peer.info.pathMtu).toBe(1500);
  });

  it.each([0, 68, 9000])("stays within reason when an error names %i", (mtu) => {
    const { peer, sent } = sending();
    peer.icmp("tooBig", sent[0], { mtu });
    expect(peer.info.pathMtu).toBeGreaterThanOrEqual(floor);
    expect(peer.info.pathMtu).toBeLessThanOrEqual(1500);
  });

  it.each(["hostUnreachable", "portUnreachable", "prohibited", "timeExceeded"])(
    "is no reason to end a connection at %s (RFC 5927 section 5.2)",
    (error) => {
      const { peer, sent } = sending();
      peer.icmp(error, sent[0]);
      expect(peer.state).toBe("ESTABLISHED");
    },
  );

  it.each([true, false])("is found without ICMP, and 1 MiB crosses a hop of 1,280 bytes: SACK %s", (sack) => {
    const peer = new Rig().peer({ family, sack, mss: 1460 }).open(20);
    expect(receiveAcross(peer, 1280, 1 << 20)).toBeGreaterThan(1150);
  });

  it("is raised again by probing when the narrow hop has gone (RFC 4821)", () => {
    const peer = new Rig().peer({ family, mss: 1460 }).open(20);
    receiveAcross(peer, 1280, 100_000);
    peer.wait(11 * MINUTE);
    expect(receiveAcross(peer, 1500, 1 << 20)).toBeGreaterThan(1450);
  });

  it("follows the link's MTU down", () => {
    const { peer } = sending();
    peer.rig.engine.setMtu(1400);
    expect(Math.max(...sizes([...peer.next(), ...peer.send("A"), ...peer.write(pattern(3000))]))).toBe(1400);
  });
});

it("finds a black hole that swallows a segment only for its SACK blocks", () => {
  const peer = new Rig().peer({ family: 6, mss: 1440 }).open();
  peer.send("A", { seq: 11, data: "behind a gap" });
  const sent = [...peer.write(pattern(1200)), ...peer.wait(5000)];
  expect(sent[0].packet.length).toBeGreaterThan(1280);
  expect(sent.at(-1).packet.length).toBeLessThanOrEqual(1280);
});

describe("a black hole (RFC 4821)", () => {
  it.each([
    [4, 6000, [1500, 1280, 576, 576, 576]],
    [4, 1000, [1500, 1500, 576, 576, 576]],
    [4, 100, [1500, 1500, 1500, 1500, 1500]],
    [6, 6000, [1500, 1280, 1280, 1280, 1280]],
    [6, 1000, [1500, 1500, 1500, 1500, 1500]],
  ])("over IPv%i, with %i bytes to send, takes the MTU through %j at each timeout", (family, length, mtus) => {
    const peer = new Rig().peer({ family, mss: 1460, sack: false }).open();
    peer.write(pattern(length));
    expect(mtus.map(() => peer.next() && peer.info.pathMtu)).toEqual(mtus);
    expect(peer.rig.events.path_mtu_black_hole ?? 0).toBe(new Set(mtus).size - 1);
  });

  it("is measured by halving to within 16 bytes, at no cost to the window, and later tried again", () => {
    const peer = new Rig().peer({ mss: 1460 }).open(20);
    const largest = receiveAcross(peer, 1400, 1_500_000);
    expect([largest, peer.info.pathMtu]).toEqual([1390, 1390]);
    expect(peer.rig.events.fast_recovery).toBeUndefined();
    peer.wait(11 * MINUTE);
    expect([receiveAcross(peer, 1500, 100_000), peer.rig.events.path_mtu_raised]).toEqual([1500, 2]);
  });
});

describe("a probe for a larger MTU", () => {
  function narrowed(mss = 1460) {
    const peer = new Rig().peer({ mss }).open(20);
    peer.icmp("tooBig", peer.write(pattern(1400))[0], { mtu: 1300 });
    peer.send("A");
    return peer;
  }

  it("waits ten minutes after an ICMP error, and for enough data to show its loss", () => {
    const peer = narrowed();
    peer.wait(9 * MINUTE);
    expect(receiveAcross(peer, 1500, 20_000)).toBe(1300);
    peer.wait(2 * MINUTE);
    expect([5000, 5200].map((length) => receiveAcross(peer, 1500, length))).toEqual([1300, 1500]);
    expect(peer.rig.events).toMatchObject({ path_mtu_reduced: 1, path_mtu_raised: 1 });
  });

  it("goes alone, keeps within the peer's MSS, and counts only once it is acknowledged", () => {
    const peer = narrowed(1400);
    peer.wait(11 * MINUTE);
    const sent = peer.write(pattern(10_000));
    expect(sizes(sent).filter((size) => size > 1300)).toEqual([1440]);
    const after = [sent[0].seq + 1, sent[1].seq].map((ack) => peer.send("A", { ack }) && peer.info.pathMtu);
    expect(after).toEqual([1300, 1440]);
  });

  it("may be answered by ICMP with a size between", () => {
    const peer = narrowed();
    peer.wait(11 * MINUTE);
    peer.icmp("tooBig", peer.write(pattern(10_000))[0], { mtu: 1400 });
    expect(peer.info.pathMtu).toBe(1400);
  });
});

it("a larger link MTU reaches a listener's connections, but not a client's, whose route set its own", () => {
  const rig = new Rig({ mtu: 9000 });
  const [accepted, dialled] = [rig.peer().open(), rig.peer()];
  dialled.dial({ mtu: 1500 });
  const mtus = [1400, 1450].map((mtu) => {
    rig.engine.setMtu(mtu);
    return [accepted.info.pathMtu, dialled.info.pathMtu];
  });
  expect(mtus.join(" ")).toBe("1400,1400 1450,1400");
});
