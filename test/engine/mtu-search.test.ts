import { describe, expect, it } from "vitest";
import {
  checkProbeDelivered,
  checkProbeLost,
  MtuSearch,
  probeExcess,
  setLinkMtu,
  suspectBlackHole,
} from "../../agent/tcp/send/path-mtu.js";
import { pattern } from "./support/application.js";
import { Rig } from "./support/rig.js";

// Each step of RFC 4821, on a link of 1,500 bytes. Headers take 52.

function searching(mtu: number, fields = {}, options = {}) {
  const peer = new Rig({ now: 0 }).peer({ mss: 1460, ...options }).open(0);
  const { connection } = peer;
  setLinkMtu(connection, mtu);
  const search = Object.assign(new MtuSearch(0), fields);
  Object.assign(connection.path, { linkMtu: 1500, search });
  return { peer, connection, search, path: connection.path };
}

describe("from an MTU of 1,052, a probe (section 7.4)", () => {
  it.each([
    ["tries the link's size first", {}, 4448, 4448, 448],
    ["needs four segments behind it", {}, 4447, 4448, 0],
    ["needs a window for them", {}, 4448, 4447, 0],
    ["goes halfway to a size that failed", { tooBig: 1252 }, 9000, 9000, 100],
    ["waits for the one in flight", { probeMtu: 1500 }, 9000, 9000, 0],
    ["waits for its time", { notBefore: 1 }, 9000, 9000, 0],
    ["is never smaller than a segment", { tooBig: 1000 }, 9000, 9000, 0],
  ])("%s", (_, fields, sendable, congestionWindow, excess) => {
    const { connection, search } = searching(1052, fields);
    Object.assign(connection.sender, { congestionWindow });
    expect(probeExcess(connection, search, sendable)).toBe(excess);
  });
});

describe("a probe's fate (section 7.6)", () => {
  it.each([
    [1017, { tooBig: 1017, notBefore: 0 }],
    [1016, { tooBig: 0, notBefore: 600 }],
  ])("lost at %i over 1,000, leaves %j: within 16 bytes the search rests ten minutes", (probeMtu, left) => {
    const { connection, search } = searching(1000, { probeMtu, probeEnd: 77 });
    expect([76, 77, 77].map((end) => checkProbeLost(connection, { end }))).toEqual([false, true, false]);
    expect(search).toMatchObject(left);
  });

  it.each([
    [1499, { probeMtu: 0, notBefore: 0 }],
    [1500, undefined],
  ])("delivered at %i, leaves the search %j", (probeMtu, search) => {
    const { connection, path } = searching(1000, { probeMtu });
    path.search.probeEnd = connection.sender.unacknowledged;
    checkProbeDelivered(connection, path.search);
    expect(path).toMatchObject({ mtu: probeMtu, search });
  });

  it.each([true, false])("lost alone, is no congestion; SACK: %s", (sack) => {
    const { peer } = searching(1052, {}, { sack });
    const [probe] = peer.write(pattern(6448));
    for (const end of [2449, 3449, 4449]) peer.send("A", { ack: 1, sack: sack ? [[1449, end]] : undefined });
    expect([probe.data.length, peer.info.retransmits, peer.rig.events.fast_recovery]).toEqual([1448, 2, undefined]);
  });

  it("is unknown after a timeout", () => {
    const { connection, search } = searching(1000, { probeMtu: 1500 });
    suspectBlackHole(connection, { length: 1448 }, 1);
    expect(search).toMatchObject({ probeMtu: 0, tooBig: 0 });
  });
});

describe("timeouts in a row (section 7.7)", () => {
  it.each([
    [1448, 1, 1500],
    [1448, 2, 1280],
    [1448, 3, 1280],
    [1448, 4, 576],
    [1229, 2, 1280],
    [1228, 2, 1500],
    [1228, 3, 576],
    [524, 3, 1500],
  ])("of a segment of %i bytes, %i times, leave an MTU of %i", (length, timeouts, mtu) => {
    const { connection, path } = searching(1500);
    suspectBlackHole(connection, { length }, timeouts);
    expect(path.mtu).toBe(mtu);
  });

  it.each([
    [1241, 1280],
    [1240, 1500],
  ])("under a peer's MSS of %i leave an MTU of %i", (mss, mtu) => {
    const { connection, path } = searching(1500, {}, { mss });
    suspectBlackHole(connection, { length: 1448 }, 2);
    expect(path.mtu).toBe(mtu);
  });
});

it("what ICMP taught outlasts a notice of the link's MTU that changes nothing for the connection", () => {
  const rig = new Rig();
  const [accepted, dialled] = [rig.peer().open(), rig.peer()];
  dialled.dial({ mtu: 1400 });
  dialled.send("SA");
  for (const peer of [accepted, dialled]) peer.icmp("tooBig", peer.write("x")[0], { mtu: 1300 });
  rig.engine.setMtu(1500);
  const kept = accepted.info.pathMtu;
  rig.engine.setMtu(1400);
  expect([kept, dialled.info.pathMtu]).toEqual([1300, 1300]);
});
