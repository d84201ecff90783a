import { setTimeout } from "node:timers/promises";
import { describe, expect, it, onTestFinished } from "vitest";
import { AnnexedSyn, MAX_ANNEXED_SYNS } from "../../agent/abi/protection.js";
import { finish } from "../../agent/base/steps.js";
import { repeatSynAcks } from "../../agent/control/protection/repeats.js";
import { IPPROTO_TCP } from "../../agent/linux/socket.js";
import { annexedSyns } from "../../agent/xdp/held-handshakes.js";
import { KernelView } from "../../agent/xdp/kernel-view.js";
import { type SocketOption, serveUploads, TCP } from "../e2e/hosts/servers.js";
import { flowKey, option, parseTcp, type Segment } from "../kit/index.js";
import { FAMILIES } from "../support/index.js";
import { ask, EVERY_FLAG, fastOpen, flowTo, net, nextPort, port, queues, rig } from "./attached-rig.js";
import { ackOf, LINUX_OPTIONS, monotonicMs, syn } from "./rig.js";

const BACKLOG = 16;
const ORDINARY_PLACES = 13;
const SAVE_SYN: SocketOption[] = [[IPPROTO_TCP, TCP.saveSyn, 1]];
const annexed = () => [...annexedSyns(rig.front)].filter(([{ flow }]) => flow.localPort === port);
const narrowSyn = () => syn(flowTo(), { options: [option.mss(400)] });
const outcomes = (count: number, make) => Array.from({ length: count }, () => rig.outcome(make()));

async function fillQueue(options: SocketOption[] = [], fillSynQueue = true) {
  await serveUploads(net.server, nextPort(), {
    backlog: BACKLOG,
    options: [[IPPROTO_TCP, TCP.fastOpen, 16], ...options],
  });
  await rig.listen({ mode: "kernel", port, fillSynQueue }, { flags: EVERY_FLAG });
  while (queues().halfOpen < (fillSynQueue ? ORDINARY_PLACES : 9)) await ask(syn(flowTo()));
  onTestFinished(() => {
    for (const [held] of annexedSyns(rig.front)) held.release();
  });
  // Until XDP has stopped counting those as on their way.
  await setTimeout(50);
}

function repeats(): Segment[] {
  const sent: Segment[] = [];
  const sender = { send: (_outlet, frame) => sent.push(parseTcp(Buffer.from(frame))) };
  net.server.inside(() => finish(repeatSynAcks(new KernelView(rig.front), sender as never)));
  return sent;
}

function age(flow, ms: number): void {
  const [map, value] = [rig.front.map("annexed_syns"), Buffer.alloc(AnnexedSyn.size)];
  expect(map.get(flowKey(flow), value)).toBe(true);
  value.writeUInt32LE((monotonicMs() - ms) >>> 0, AnnexedSyn.at.since);
  map.set(flowKey(flow), value);
}

describe("a cookie that Linux would not have needed", () => {
  const offerOf = ({ flags, seq, ack, window, mss, windowScale, sackPermitted, timestamps, checksum }: Segment) => ({
    ...{ flags, seq, ack, window, checksum },
    ...{ mss, windowScale, sackPermitted, timestamps },
  });

  it.each(FAMILIES.flatMap((family) => [LINUX_OPTIONS, []].map((options) => ({ family, options }))))(
    "is repeated three times as it was, over IPv$family with $options.length options",
    async ({ family, options }) => {
      await fillQueue();
      const request = syn(flowTo(family), { options, flags: "SEC" });
      const { reply } = rig.run(request);
      age(request, 0);
      expect(repeats()).toEqual([]);
      age(request, 1100);
      expect([repeats(), repeats(), repeats()].flat().map(offerOf)).toEqual(Array(3).fill(offerOf(reply)));
      expect([repeats(), annexed()]).toEqual([[], []]);
    },
  );

  it("is forgotten once its client answers, which leaves room for any number of those", async () => {
    await fillQueue();
    for (let count = 0; count < 4 * BACKLOG; count++) {
      const { reply } = rig.run(syn(flowTo()));
      expect(annexed()).toHaveLength(1);
      rig.run(ackOf(reply, { flags: count % 2 ? "A" : "R" }));
    }
    expect(annexed()).toEqual([]);
  });

  it("is remembered for few of a flood's SYNs, and for more as time passes", async () => {
    await fillQueue();
    const began = performance.now();
    outcomes(200, () => syn(flowTo()));
    const first = annexed().length;
    const leakedMeanwhile = Math.ceil((performance.now() - began) / 1000);
    expect(first).toBeGreaterThanOrEqual(BACKLOG);
    expect(first).toBeLessThanOrEqual(BACKLOG + leakedMeanwhile + 1);
    await setTimeout(1100);
    outcomes(10, () => syn(flowTo()));
    expect(annexed().length).toBeGreaterThan(first);
  });

  it("is counted if the table is full", async () => {
    await fillQueue();
    const map = rig.front.map("annexed_syns");
    for (let count = 0; count < MAX_ANNEXED_SYNS; count++) map.set(flowKey(flowTo()), Buffer.alloc(AnnexedSyn.size));
    expect(rig.run(syn(flowTo()))).toMatchObject({ outcome: "reply", counted: { syn_not_annexed: 1 } });
  });
});

describe.each([
  ["with a small MSS", [], narrowSyn],
  ["for a server that saves it", SAVE_SYN, () => syn(flowTo())],
])("a SYN %s", (_name, options, make) => {
  async function takeFirstPlaces() {
    await fillQueue(options);
    if (make === narrowSyn) expect((await ask(make())) && queues().halfOpen).toBe(ORDINARY_PLACES + 1);
    await setTimeout(50);
  }

  it("gets a place at its second try, and Fast Open goes on when there are no more", async () => {
    await takeFirstPlaces();
    const requests = Array.from({ length: 4 }, make);
    expect(new Set(requests.map((each) => rig.outcome(each)))).toEqual(new Set(["drop: deferred_syn"]));
    for (const each of requests) await ask(each);
    expect(queues().halfOpen).toBe(BACKLOG - 1);
    expect((await fastOpen(flowTo())).accepted).toBe(true);
  });

  it("gets a cookie at once in a flood that would fill Linux's queue, but not behind a shared limit", async () => {
    await takeFirstPlaces();
    const late = outcomes(200, make).slice(100);
    expect(late.filter((each) => each === "reply").length).toBeGreaterThan(90);
    rig.setGauge("firewallLimitsSyns", 1);
    expect(new Set(outcomes(20, make))).toEqual(new Set(["drop: deferred_syn"]));
  });

  it("gets a cookie, and no more, with fill_syn_queue = false", async () => {
    await fillQueue(options, false);
    expect([rig.outcome(make()), annexed()]).toEqual(["reply", []]);
  });
});

it("an ordinary flood leaves room for a SYN with a small MSS", async () => {
  await fillQueue();
  await ask(narrowSyn());
  outcomes(200, () => syn(flowTo()));
  expect(rig.outcome(narrowSyn())).toBe("drop: deferred_syn");
});
