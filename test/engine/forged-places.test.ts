import { describe, expect, it } from "vitest";
import { sourceIndex } from "../../agent/abi/ledger.js";
import { SOURCES } from "./support/machine.js";
import type { Peer } from "./support/peer.js";
import { Rig, type RigOptions, SECOND } from "./support/rig.js";
import { TCPCT, TcpctPeer } from "./support/tcpct-peer.js";

const [REAL, NEWCOMER] = ["198.19.0.1", "198.19.0.2"];
const listener = { maxConnections: 8, tcpct: { ...TCPCT, synAckDataLimit: 1000 } };
const openMany = (rig: Rig, count: number): Peer[] =>
  Array.from({ length: count }, () => rig.peer({ address: REAL }).open(1));
const cut = (peers: Peer[]): number => peers.filter(({ app }) => app.closed).length;

function fastOpen(rig: Rig, address: string): Peer {
  const peer = rig.peer({ address });
  peer.fastOpen("request");
  return peer;
}

const FORGERIES = {
  "fast opens whose SYN-ACK went unanswered": (rig: Rig, addresses: string[]) => {
    const peers = addresses.map((address) => fastOpen(rig, address));
    rig.wait(1.5 * SECOND);
    return peers;
  },
  "accelerated opens": (rig: Rig, addresses: string[]) =>
    addresses.map((address) => {
      const peer = rig.peer({ address }, TcpctPeer);
      peer.send("S", { data: "request" });
      return peer;
    }),
};

describe.each(Object.entries(FORGERIES))("%s hold the last places", (_, forge) => {
  function filled(options: RigOptions = {}) {
    const rig = new Rig({ listener, ...options });
    return { rig, real: openMany(rig, 6), forged: forge(rig, ["198.19.3.1", "198.19.3.2"]) };
  }

  it("and give way before the greatest holder does", () => {
    const { rig, real, forged } = filled();
    const losses = [1, 2, 3].map((host) => {
      expect(rig.peer({ address: `198.19.2.${host}` }).open(1).app).toBeDefined();
      return [cut(forged), cut(real), rig.gauge("connections")];
    });
    expect(losses).toEqual([
      [1, 0, 8],
      [2, 0, 8],
      [2, 1, 8],
    ]);
  });

  it("but not to the greatest holder, since they may be real", () => {
    const { rig, forged } = filled();
    expect([rig.peer({ address: REAL }).open(1).app, cut(forged)]).toEqual([undefined, 0]);
  });

  it("and repay what another worker overdrew", () => {
    const shared = { ledger: new Int32Array(sourceIndex(SOURCES)), limits: { workers: 2 } };
    const { rig, real, forged } = filled(shared);
    new Rig({ listener, seed: 2, ...shared }).peer({ address: NEWCOMER }).open(1);
    rig.wait(110);
    expect([cut(forged), cut(real), rig.gauge("connections")]).toEqual([1, 0, 8]);
  });
});

it("a fast open in its first round trip does not give way for the greatest holder", () => {
  const rig = new Rig({ listener });
  const [real, young] = [openMany(rig, 7), fastOpen(rig, "198.19.3.1")];
  rig.peer({ address: NEWCOMER }).open(1);
  expect([cut([young]), cut(real)]).toEqual([0, 1]);
});
