import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { PARCEL_RING_BYTES } from "../../agent/abi/routing.js";
import { Detour } from "../../agent/drivers/detour.js";
import { RingBufferReader } from "../../agent/linux/bpf-ring.js";
import { startCourier } from "../../agent/routing/courier.js";
import { KernelView } from "../../agent/xdp/kernel-view.js";
import { flowKey, mappedAddress, tcpFrame } from "../kit/index.js";
import { FAMILIES, waitFor } from "../support/index.js";
import { ask, fastOpen, flowTo, net, rig, start } from "./attached-rig.js";
import { ackOf, fastOpenSyn, syn } from "./rig.js";
import { testRun } from "./test-run.js";

// The SYNs whose flows conntrack may remember. ../e2e/tracking.test.ts has the firewall.

let view: KernelView;
const track = (closedFlowMs = 120_000) => view.describeHost({ closedFlowMs });

beforeAll(() => {
  view = new KernelView(rig.front);
  track();
});

function seen({ src, dst, sport, dport }) {
  const { index } = net.server.port;
  return {
    remote: mappedAddress(src),
    local: mappedAddress(dst),
    remotePort: sport,
    localPort: dport,
    interfaceIndex: index,
  };
}

const hasConnected = (flow) => net.server.inside(() => view.probe(seen(flow)).used);

function remembered(flow, how = "remember") {
  net.server.inside(() => view.changeUse(seen(flow), how));
  return flow;
}

describe.each(FAMILIES)("over IPv%i", (family) => {
  it("a flow whose handshake XDP verified, or passed as a fast open, goes to the kernel the next time", async () => {
    await start({ synCookies: "always" });
    const [verified, fast, other] = [flowTo(family), flowTo(family), flowTo(family)];
    rig.run(ackOf(rig.run(syn(verified)).reply));
    expect(rig.run(fastOpenSyn(fast)).counted).toMatchObject({ accepted: 1 });
    const outcomes = [verified, verified, fast, other].map((flow) => rig.outcome(syn(flow, { seq: 9 })));
    expect(outcomes).toEqual(["pass", "pass", "pass", "reply"]);
    // A source that the firewall blocks can make those, so they must push out no connection.
    expect([verified, fast].map(hasConnected)).toEqual([false, false]);
  });

  it("only a client that saw the kernel's SYN-ACK has had a connection", async () => {
    await start();
    const [flow, stray] = [flowTo(family), flowTo(family)];
    const synAck = await ask(syn(flow));
    for (const forged of [{ ack: synAck.seq + 2 }, { flags: "R", ack: 0 }, stray]) rig.run(ackOf(synAck, forged));
    expect([flow, stray].map(hasConnected)).toEqual([false, false]);
    rig.run(ackOf(synAck));
    expect(hasConnected(flow)).toBe(true);
  });

  it("a flood on used flows leaves the last places empty, and the agent sends the other cookies", async () => {
    await start({ fillSynQueue: true }, { backlog: 16 });
    const reopened = [];
    const detour = new Detour();
    const sendOn = (outlet, frame) => net.server.inside(() => detour.send(outlet, frame));
    const courier = startCourier(rig.front.map("parcels"), sendOn, (key) => reopened.push(Buffer.from(key)));
    onTestFinished(() => {
      courier.close();
      detour.close();
    });
    const flows = Array.from({ length: 30 }, () => remembered(flowTo(family)));
    const answers = [];
    for (const flow of flows) answers.push(await ask(syn(flow)));
    expect(rig.counters()).toMatchObject({ kernel: 14, xdp: 16 });
    expect(reopened).toEqual(flows.slice(14).map((flow) => Buffer.from(flowKey(flow))));
    expect(rig.run(ackOf(answers.at(-1))).counted).toMatchObject({ syn_cookie_verified: 1 });
    expect((await fastOpen(flowTo(family))).accepted).toBe(true);

    net.server.inside(() => view.changeUse(seen(flows[20]), "forget"));
    expect(rig.outcome(syn(flows[20], { seq: 9 }))).toBe("reply");
  });
});

it("SYNs go to the kernel once the agent has left such a cookie unsent for a while", async () => {
  await start({ synCookies: "always" });
  rig.setGauge("firewallLimitsSyns", 1);
  const flow = remembered(flowTo());
  expect(rig.outcome(syn(flow))).toBe("courier");
  await waitFor("the kernel's turn", () => rig.outcome(syn(flow)) === "pass");
  expect(rig.counters().xdp).toBeLessThan(500);
  expect(rig.counters().route_not_taken).toBe(1);
});

it("a SYN that the kernel saw makes its flow a used one, though no request is left", async () => {
  await start();
  const flow = flowTo();
  expect(rig.outcome(syn(flow))).toBe("pass");
  await rig.listen({ mode: "kernel", port: flow.dport, synCookies: "always" });
  expect([flow, flowTo()].map((each) => rig.outcome(syn(each, { seq: 9 })))).toEqual(["pass", "reply"]);
});

it("a flow is forgotten one timeout after its last segment, if its client has ended it", async () => {
  await start({ synCookies: "always" });
  track(1);
  onTestFinished(() => track());
  const [closed, reset, prolonged, reopened, idle] = Array.from({ length: 5 }, () => remembered(flowTo()));
  const closedBefore = remembered(flowTo(), "remember_closed");
  for (const flow of [closed, prolonged, reopened]) for (const flags of ["FA", "A"]) rig.run({ ...flow, flags });
  rig.run({ ...reset, flags: "R" });
  expect(rig.outcome(syn(reopened))).toBe("pass");
  const tried = flowTo();
  rig.run(ackOf(rig.run(syn(tried)).reply));
  await sleep(1100);
  rig.run({ ...prolonged, flags: "A" });
  const outcomes = (...flows) => flows.map((flow) => rig.outcome(syn(flow, { seq: 9 })));
  expect(outcomes(prolonged, reopened, idle)).toEqual(Array(3).fill("pass"));
  expect(outcomes(closed, reset, closedBefore, tried)).toEqual(Array(4).fill("reply"));
});

it("beyond the agent's rate for such cookies, the kernel answers", async () => {
  await start({ synCookies: "always" });
  rig.setGauge("firewallLimitsSyns", 1);
  const courier = new RingBufferReader(rig.front.map("parcels"), PARCEL_RING_BYTES);
  onTestFinished(() => courier.close());
  const frame = tcpFrame(syn(remembered(flowTo())));
  // The ring stays empty, so only the rate can turn one away.
  const sendMany = () => {
    for (let count = 0; count < 1000; count++) {
      courier.read(() => {}, Infinity);
      testRun(rig.front.xdp, frame);
    }
    return rig.counters().route_not_taken;
  };
  await waitFor("the kernel's turn", () => net.server.inside(sendMany));
  expect(rig.counters().xdp).toBeGreaterThan(100);
});

it("nothing is remembered on a host that tracks no connection", async () => {
  await start({ synCookies: "always" });
  track(0);
  const flow = flowTo();
  rig.run(ackOf(rig.run(syn(flow)).reply));
  track();
  expect(rig.outcome(syn(flow))).toBe("reply");
});
