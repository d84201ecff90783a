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
