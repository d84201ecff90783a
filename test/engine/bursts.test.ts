import { describe, expect, it } from "vitest";
import { Random } from "../kit/index.js";
import type { LinkSettings } from "./simulator/link.js";
import { Network } from "./simulator/network.js";
import { Talker } from "./simulator/talker.js";
import { pattern } from "./support/application.js";
import { textOf } from "./support/peer.js";
import { MINUTE, Rig } from "./support/rig.js";

const SEGMENT = 1448;
const SCRIPT = { sendsFrom: 0, expectsFrom: 0, sends: 0, waitsFor: 0, closesLast: true };

function downloads(down: LinkSettings, bytes: number, starts = [0], family: 4 | 6 = 4) {
  const network = new Network({ family, up: { delay: down.delay }, down }, new Random(1));
  const serve = (stream) => new Talker(network, { ...SCRIPT, sends: bytes, closesLast: false }).start(stream);
  network.listen({ accept: serve });
  const clients = starts.map((start, index) => {
    const client = new Talker(network, SCRIPT);
    network.at(network.now + start, () => client.start(network.connect(40_000 + index, {}, client)));
    return client;
  });
  return { network, clients, largest: () => Math.max(0, ...network.server.burstSink.lengths) };
}

describe("bursts", () => {
  it.each([4, 6] as const)("grow to 64 KB on a fast IPv%i path", (family) => {
    const { network, clients, largest } = downloads({ delay: 0.1 }, 1_000_000, [0], family);
    network.run(MINUTE);
    expect(clients).toMatchObject([{ received: 1_000_000, corrupt: false, sawEnd: true }]);
    expect(largest()).toBeGreaterThan(64_000);
    expect(network.server.events.retransmission).toBeUndefined();
  });

  it("are not sent where the path carries fewer than eight segments in a millisecond", () => {
    const bottleneck = { bitsPerSecond: 20e6, queueBytes: 100_000 };
    const { network, clients, largest } = downloads({ delay: 10, bottleneck }, 1_000_000);
    network.run(MINUTE);
    expect([clients[0].received, largest()]).toEqual([1_000_000, 0]);
  });

  it("lose single segments, and only those are sent again", () => {
    const { network, clients, largest } = downloads({ delay: 0.1, loss: 0.005 }, 2_000_000);
    network.run(MINUTE);
    expect(clients).toMatchObject([{ received: 2_000_000, corrupt: false, sawEnd: true }]);
    expect(largest()).toBeGreaterThan(8 * SEGMENT);
    expect(network.down.counts.lost).toBeGreaterThan(2);
    expect(network.server.events.retransmission).toBeLessThanOrEqual(network.down.counts.lost + 2);
  });

  it("fill a path of 200 Mbit/s and 2 ms, and share it fairly", async ({ annotate }) => {
    const bottleneck = { bitsPerSecond: 200e6, queueBytes: 100_000 };
    const { network, clients, largest } = downloads({ delay: 1, bottleneck }, 1e12, [0, 30]);
    network.run(300);
    const before = clients.map(({ received }) => received);
    // Several of CUBIC's cycles: within one, the shares swing, with bursts or without.
    network.run(1200);
    const [first, second] = clients.map(({ received }, index) => ((received - before[index]) * 8) / 1.2 / 200e6);
    await annotate(`shares: ${first.toFixed(3)} and ${second.toFixed(3)}`);
    expect(largest()).toBeGreaterThanOrEqual(8 * SEGMENT);
    expect(first + second).toBeGreaterThan(0.9);
    expect((first + second) ** 2 / (2 * (first ** 2 + second ** 2))).toBeGreaterThan(0.97);
  });

  describe("to a peer whose window has grown", () => {
    function afterSlowStart() {
      const rig = new Rig({ bursts: true });
      const peer = rig.peer().open(1);
      peer.drain(peer.write(pattern(300_000)), 1);
      rig.burstSink.lengths.length = 0;
      return { rig, peer, sink: rig.burstSink };
    }

    it("take a short end along, and what follows goes the same way until all is acknowledged", () => {
      const { peer, sink } = afterSlowStart();
      expect(textOf([...peer.write(pattern(20_500)), ...peer.write("a")])).toBe(`${pattern(20_500)}a`);
      peer.send("A");
      expect(textOf(peer.write("b"))).toBe("b");
      expect(sink.lengths).toEqual([20_500, 1]);
    });

    it("leave the short end to Nagle's algorithm", () => {
      const { peer, sink } = afterSlowStart();
      peer.app.stream.setNoDelay(false);
      peer.write(pattern(20_500));
      expect(sink.lengths[0]).toBe(20_000);
    });

    it("wait while the host has no room, and lose nothing", () => {
      const { rig, peer, sink } = afterSlowStart();
      sink.backedUp = true;
      peer.app.write(pattern(20_000));
      expect([rig.turn(), rig.woken]).toEqual([[], true]);
      sink.backedUp = false;
      expect(textOf(peer.wait(0))).toBe(pattern(20_000));
    });

    it("give way to single segments when the host stops taking them", () => {
      const { peer, sink } = afterSlowStart();
      peer.write(pattern(20_000));
      sink.usable = false;
      expect(textOf(peer.write(pattern(20_000)))).toBe(pattern(20_000));
      expect(sink.lengths).toEqual([20_000]);
    });
  });
});
