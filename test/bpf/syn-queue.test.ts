import { setTimeout } from "node:timers/promises";
import { describe, expect, it, onTestFinished } from "vitest";
import { finish } from "../../agent/base/steps.js";
import { parsePrefix } from "../../agent/wire/address.js";
import { Exemptions } from "../../agent/xdp/exemptions.js";
import type { SlottedListener } from "../../agent/xdp/settings.js";
import { type Segment, tcpFrame } from "../kit/index.js";
import { forgedAddress, waitFor } from "../support/index.js";
import { ask, fastOpen, flowTo, net, queues, rig, send, start, tap } from "./attached-rig.js";
import { ackOf, fastOpenSyn, syn } from "./rig.js";
import { testRun, XdpAction } from "./test-run.js";

describe("a SYN queue of 16", () => {
  async function flood(listener: Partial<SlottedListener>, count = 40) {
    await start(listener, { backlog: 16 });
    const answers: Segment[] = [];
    for (let sent = 0; sent < count; sent++) answers.push(await ask(syn(flowTo())));
    return answers;
  }

  it.each([
    [{ fillSynQueue: true }, 13],
    [{ fillSynQueue: true, pressureSynRate: 1, pressureHalfOpen: 1 }, 13],
    [{ fillSynQueue: false }, 9],
    [{ fillSynQueue: true, synCookies: "always" as const }, 0],
  ])("with %j gives a flood %i places, and Fast Open goes on", async (listener, places) => {
    await flood(listener);
    expect(rig.counters()).toMatchObject({ kernel: places, xdp: 40 - places });
    expect(queues().halfOpen).toBe(places);
    expect((await fastOpen(flowTo())).accepted).toBe(true);
  });

  it("counts the SYNs that the kernel has yet to see, and then forgets those that it never saw", async () => {
    await flood({ fillSynQueue: true }, 9);
    const passes = (frame: Buffer) => testRun(rig.front.xdp, frame).action === XdpAction.pass;
    const burst = await waitFor("a burst that nothing interrupts", async () => {
      await setTimeout(50);
      const frames = Array.from({ length: 8 }, () => tcpFrame(syn(flowTo())));
      const began = performance.now();
      const passed = net.server.inside(() => frames.filter(passes));
      return performance.now() - began < 5 && passed;
    });
    expect(burst).toHaveLength(4);
    await waitFor("a free place", () => rig.outcome(syn(flowTo())) === "pass");
  });

  it("leaves the kernel a flood that does not stay in it, at any rate", async () => {
    await flood({ fillSynQueue: true, pressureSynRate: 1 }, 1);
    const outcomes = () => new Set(Array.from({ length: 100 }, () => rig.outcome(syn(flowTo()))));
    expect(outcomes()).toEqual(new Set(["pass"]));
    const frame = tcpFrame(syn(flowTo()));
    net.server.inside(() => testRun(rig.front.xdp, frame, 0, 100_000));
    expect(rig.counters()).toMatchObject({ xdp: 0, kernel: 100_101 });
  });

  it.each([
    ["a fast open", fastOpenSyn, 13, XdpAction.pass],
    ["a SYN that takes the last place", syn, 12, XdpAction.drop],
  ])("gives no cookie to a copy right behind %s", async (_name, make, taken, action) => {
    await flood({ fillSynQueue: true }, taken);
    const twice = await waitFor("two that nothing separates", async () => {
      await setTimeout(50);
      const frame = tcpFrame(make(flowTo()));
      const began = performance.now();
      const actions = net.server.inside(() => [frame, frame].map((each) => testRun(rig.front.xdp, each).action));
      return performance.now() - began < 5 && actions;
    });
    expect(twice).toEqual([XdpAction.pass, action]);
  });

  it("gives no place to the copy of a fast open that got a cookie", async () => {
    await start({ fillSynQueue: true, maxPending: 1 }, { backlog: 16 });
    await fastOpen(flowTo());
    const request = fastOpenSyn(flowTo());
    rig.setGauge("firewallLimitsSyns", 1);
    expect(rig.outcome(request)).toBe("reply");
    rig.setGauge("firewallLimitsSyns", 0);
    expect([rig.outcome(request), rig.outcome(fastOpenSyn(flowTo()))]).toEqual(["reply", "pass"]);
  });

  it("keeps to half once SYNs that only the kernel can answer have filled it", async () => {
    const answers = await flood({ fillSynQueue: true }, 13);
    const tagged: Segment[] = [];
    for (let sent = 0; sent < 4; sent++) tagged.push(await ask(syn(flowTo(), { vlans: [0, 0, 0] })));
    const plain = await ask(syn(flowTo()));
    for (const synAck of [plain, ...tagged, ...answers.slice(0, 3)]) send(ackOf(synAck, { flags: "R" }));
    await waitFor("room", () => queues().halfOpen <= 10);
    await setTimeout(50);
    expect(rig.outcome(syn(flowTo()))).toBe("reply");
  });

  it.each([
    ["over_source_limit", { maxPendingPerSource: 1 }, 1],
    ["unsafe_request", { synData: "safe-http" as const }, 0],
  ])("takes fast opens that fall back as %s only while it has room", async (result, listener, accepted) => {
    await start({ ...listener, fillSynQueue: true }, { backlog: 16, fastOpenQueue: 1024 });
    for (let sent = 0; sent < 40; sent++) await ask({ ...fastOpenSyn(flowTo()), data: "POST /" });
    expect(rig.counters()).toMatchObject({ [result]: 40 - accepted, kernel: 13 + accepted });
    expect(queues()).toEqual({ halfOpen: 13, pending: accepted });
  });
});

it("a barred client's repeat may go past the reserve, and to a full queue, in case its ban has been lifted", async () => {
  await start({ fillSynQueue: true }, { backlog: 128 });
  const [exemptions, src] = [new Exemptions(rig.front), forgedAddress(4, 99)];
  finish(exemptions.bar(new Map([[rig.slot, [parsePrefix(src)]]])));
  onTestFinished(() => finish(exemptions.bar(new Map())));
  async function twoTriesAt(taken: number, spec = {}) {
    while (queues().halfOpen < taken) await ask(syn(flowTo(), { vlans: [0, 0, 0] }));
    await setTimeout(50);
    const request = syn(flowTo(), { src, ...spec });
    return [rig.outcome(request), rig.outcome(request)];
  }
  expect(await twoTriesAt(120, { sport: 80 })).toEqual(["drop: barred", "pass"]);
  expect([await twoTriesAt(124), await twoTriesAt(125), await twoTriesAt(128)]).toEqual([
    ["drop: barred", "pass"],
    ["drop: barred", "drop: barred"],
    ["drop: barred", "pass"],
  ]);
});

it("a flood that does not stay in a crowded queue soon reaches the kernel whole", async () => {
  await start({ fillSynQueue: true }, { backlog: 64 });
  while (queues().halfOpen < 40) await ask(syn(flowTo()));
  const passes = () => testRun(rig.front.xdp, tcpFrame(syn(flowTo()))).action === XdpAction.pass;
  const longestRun = (most: number, deadline = performance.now() + 10_000) => {
    let run = 0;
    while (run < most && performance.now() < deadline) run = passes() ? run + 1 : 0;
    return run;
  };
  expect(net.server.inside(() => Array.from({ length: 200 }, passes))).toContain(false);
  expect(net.server.inside(() => longestRun(2000))).toBe(2000);
});

it("after a surge, SYNs that the kernel has yet to see count for longer", async () => {
  const afterPause = await waitFor("a surge that nothing interrupts", async () => {
    await start({ fillSynQueue: true }, { backlog: 256 });
    const link = { srcMac: net.neighbour.mac, dstMac: net.server.port.mac };
    const surge = Array.from({ length: 150 }, () => tcpFrame(syn(flowTo(), link)));
    const unseen = Array.from({ length: 100 }, () => tcpFrame(syn(flowTo())));
    const began = performance.now();
    const elapsed = () => performance.now() - began;
    for (const frame of surge) tap.send(frame);
    const wasQuick = elapsed() < 10;
    const isWhole = queues().halfOpen === surge.length;
    net.server.inside(() => unseen.map((frame) => testRun(rig.front.xdp, frame)));
    await setTimeout(12);
    rig.outcome(syn(flowTo()));
    const wasSeen = elapsed() < 20;
    await setTimeout(50);
    const outcome = rig.outcome(syn(flowTo()));
    return isWhole && wasQuick && wasSeen && elapsed() < 200 && outcome;
  });
  expect(afterPause).toBe("reply");
  await waitFor("a free place", () => rig.outcome(syn(flowTo())) === "pass");
});
