import { setTimeout } from "node:timers/promises";
import { describe, expect, it, onTestFinished } from "vitest";
import { AnnexedSyn, MAX_ANNEXED_SYNS } from "../../agent/abi/protection.js";
import { finish } from "../../agent/base/steps.js";
import { repeatSynAcks } from "../../agent/control/protection/repeats.js";
import { IPPROTO_TCP } from "../../agent/linux/socket.js";
import { annexedSyns } from "../../agent/xdp/held-handshakes.js";
import { KernelView } from "../../agent/xdp/kernel-view.js";
import {
  IP_TOS,
  IP_TTL,
  IPV6_TCLASS,
  IPV6_UNICAST_HOPS,
  type SocketOption,
  serveUploads,
  TCP,
} from "../e2e/hosts/servers.js";
import { flowKey, option, parseTcp, type Segment } from "../kit/index.js";
import { FAMILIES, waitFor } from "../support/index.js";
import { ask, EVERY_FLAG, fastOpen, flowTo, net, nextPort, port, queues, rig, send } from "./attached-rig.js";
import { ackOf, LINUX_OPTIONS, monotonicMs, syn } from "./rig.js";

const BACKLOG = 16;
const ORDINARY_PLACES = 13;
const SAVE_SYN: SocketOption[] = [[IPPROTO_TCP, TCP.saveSyn, 1]];
const annexed = () => [...annexedSyns(rig.front)].filter(([{ flow }]) => flow.localPort === port);
const narrowSyn = () => syn(flowTo(), { options: [option.mss(400)] });
const outcomes = (count: number, make) => Array.from({ length: count }, () => rig.outcome(make()));
/** The kernel's answers. */
const placed: Segment[] = [];

async function fillQueue(options: SocketOption[] = [], fillSynQueue = true) {
  await serveUploads(net.server, nextPort(), {
    backlog: BACKLOG,
    options: [[IPPROTO_TCP, TCP.fastOpen, 16], ...options],
  });
  await rig.listen({ mode: "kernel", port, fillSynQueue }, { flags: EVERY_FLAG });
  while (queues().halfOpen < (fillSynQueue ? ORDINARY_PLACES : 9)) placed.push(await ask(syn(flowTo())));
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
  const FIELDS = [
    "flags",
    "seq",
    "ack",
    "window",
    "checksum",
    "mss",
    "windowScale",
    "sackPermitted",
    "timestamps",
    "ttl",
    "dscp",
  ];
  const offerOf = (synAck: Segment) => Object.fromEntries(FIELDS.map((name) => [name, synAck[name]]));

  it.each(FAMILIES.flatMap((family) => [LINUX_OPTIONS, []].map((options) => ({ family, options }))))(
    "is repeated three times as it was, over IPv$family with $options.length options",
    async ({ family, options }) => {
      await fillQueue([
        [...IP_TTL, 3],
        [...IPV6_UNICAST_HOPS, 3],
        [...IP_TOS, 0x48],
        [...IPV6_TCLASS, 0x48],
      ]);
      const request = syn(flowTo(family), { options, flags: "SEC" });
      const { reply } = rig.run(request);
      const at = (ms: number) => {
        age(request, ms);
        return repeats().map(offerOf);
      };
      const again = [offerOf(reply)];
      expect([0, 1100, 2000, 3000, 6000, 7000, 8000, 9000].map(at)).toEqual([[], again, [], again, [], again, [], []]);
      expect(annexed()).toEqual([]);
    },
  );

  it("is given again to its SYN's repeat, though a place has come free", async () => {
    await fillQueue();
    const request = syn(flowTo());
    expect(rig.outcome(request)).toBe("reply");
    send(ackOf(placed.pop(), { flags: "R" }));
    await waitFor("the place", () => queues().halfOpen < ORDINARY_PLACES);
    await setTimeout(50);
    expect([rig.outcome(request), rig.outcome({ ...request, seq: 77 })]).toEqual(["reply", "pass"]);
  });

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

  it("gets a place at its second try, or is deferred again, and Fast Open goes on", async () => {
    await takeFirstPlaces();
    const requests = Array.from({ length: 4 }, make);
    expect(new Set(requests.map((each) => rig.outcome(each)))).toEqual(new Set(["drop: deferred_syn"]));
    while (queues().halfOpen < BACKLOG - 1) await ask(requests.pop());
    expect(rig.outcome(requests.pop())).toBe("drop: deferred_syn");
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

it("behind a shared limit, a small MSS gets a place only at its second try, and many of those are noted", async () => {
  await fillQueue();
  for (const synAck of placed.splice(-8)) send(ackOf(synAck, { flags: "R" }));
  await waitFor("the places", () => queues().halfOpen === ORDINARY_PLACES - 8);
  await rig.listen({ mode: "kernel", port, fillSynQueue: true, pressureSynRate: 1 });
  rig.setGauge("firewallLimitsSyns", 1);
  rig.setGauge("pressureReason", 1);
  rig.setGauge("pressureUntil", (monotonicMs() + 1000) | 1);
  const twice = (request) => `${rig.outcome(request)}, ${rig.outcome(request)}`;
  expect([twice(narrowSyn()), rig.gauge("lastRushAtLimit")]).toEqual(["drop: deferred_syn, pass", 0]);
  for (let count = 0; count < 200; count++) twice(narrowSyn());
  expect(rig.gauge("lastRushAtLimit")).not.toBe(0);
});

it("every SYN is deferred where the firewall clamps the MSS below any cookie's", async () => {
  await fillQueue();
  rig.setGauge("firewallMss", 400);
  expect(rig.outcome(syn(flowTo()))).toBe("drop: deferred_syn");
});
