import { beforeAll, describe, expect, it, onTestFinished, vi } from "vitest";
import { Ledger } from "../../agent/abi/ledger.js";
import { CONVINCING_SPELLS, Egress } from "../../agent/abi/protection.js";
import { EgressTrials, outletsOf } from "../../agent/control/protection/egress.js";
import { HostExits } from "../../agent/control/protection/firewall/exits.js";
import { listLinks } from "../../agent/linux/link.js";
import { egressHooks } from "../../agent/linux/traffic-control.js";
import { startCourier } from "../../agent/routing/courier.js";
import { KernelView } from "../../agent/xdp/kernel-view.js";
import { CLIENT_MAC, mappedAddress, parseTcp, tcpFrame } from "../kit/index.js";
import { FAMILIES, serve, sharedNetwork, subnetAddress, waitFor } from "../support/index.js";
import { ackOf, monotonicMs, newFlow, PORT, sharedRig, syn } from "./rig.js";
import { publishHost } from "./routing.js";
import { testRun } from "./test-run.js";

const net = sharedNetwork();
const rig = sharedRig(() => net.server);
const parcels = [];
let view: KernelView;

beforeAll(async () => {
  for (const family of FAMILIES) {
    net.server.ip(`neighbour replace ${subnetAddress(family, 0, 2)} lladdr ${CLIENT_MAC} dev eth0`);
  }
  await serve(net.server, { port: PORT }, () => {});
  await publishHost(rig);
  await rig.listen({ mode: "kernel", synCookies: "always" });
  view = new KernelView(rig.front);
  const courier = startCourier(rig.front.map("parcels"), (outlet, frame) =>
    parcels.push({ outlet, ...parseTcp(Buffer.from(frame)) }),
  );
  return () => courier.close();
});

/** Moves the trial's start, so that this is early in that spell. The odd ones are the courier's. */
function enterSpell(spell: number) {
  rig.front.ledger[(Ledger.at.egress + Egress.at.since) >> 2] = monotonicMs() - 1024 * spell - 200;
}

async function answerTo(request) {
  const { outcome, reply } = rig.run(request);
  if (outcome !== "courier") return reply;
  return waitFor("the parcel", () => parcels.find(({ dport }) => dport === request.sport));
}

/** A round trip below a millisecond would count as unknown. */
async function acknowledge(synAck) {
  await new Promise((resolve) => setTimeout(resolve, 2));
  expect(rig.run(ackOf(synAck)).counted).toMatchObject({ syn_cookie_verified: 1 });
}

describe.each(FAMILIES)("a trial over IPv%i", (family) => {
  const answer = (spec = {}) => answerTo(syn(newFlow(family), spec));

  it("ends with one handshake that skipped TC, and with no other", async () => {
    view.resetEgress("skipped", 0);
    const earlier = await answer();
    view.resetEgress("on_trial", monotonicMs() + 1500);
    await acknowledge(earlier);
    enterSpell(1);
    const sent = await answer();
    expect(sent).toMatchObject({ outlet: net.server.port.index, dstMac: CLIENT_MAC, checksum: "right" });
    await acknowledge(sent);
    enterSpell(2);
    await acknowledge(await answer({ options: [] }));
    expect(view.egressState).toBe("on_trial");
    await acknowledge(await answer());
    expect(view.egressState).toBe("skipped");
    enterSpell(3);
    expect(rig.outcome(syn(newFlow(family)))).toBe("reply");
  });

  it("leaves TC the answer to a repeated SYN, but not while it lasts or where there is no hook", () => {
    const twice = (state) => {
      view.resetEgress(state, monotonicMs() - 200);
      const request = syn(newFlow(family));
      return [rig.outcome(request), rig.outcome(request)].join();
    };
    expect(["skipped", "on_trial", "absent"].map(twice)).toEqual(["reply,courier", "reply,reply", "reply,reply"]);
  });

  it("does not count an echo that the client has moved into an earlier spell", async () => {
    view.resetEgress("on_trial", 0);
    enterSpell(3);
    const synAck = await answer();
    const { value, echo } = synAck.timestamps;
    await acknowledge({ ...synAck, timestamps: { value: (value - 1024) >>> 0, echo } });
    expect(view.egressState).toBe("on_trial");
  });

  it("ends alike with Linux's own cookie", async () => {
    const host = (hostLosesRequests: number) => {
      view.describeHost({ ticksPerSecond: 100, largestReceiveBuffer: 0, hostLosesRequests });
      net.server.setSysctls({
        "net.ipv4.tcp_syncookies": 1 + hostLosesRequests,
        "net.ipv4.tcp_timestamps": 1 + hostLosesRequests,
      });
    };
    host(1);
    onTestFinished(() => host(0));
    const local = mappedAddress(net.server.address(family));
    const flow = { local, remote: local, localPort: PORT, remotePort: 0, interfaceIndex: net.server.port.index };
    net.server.inside(() => view.probe(flow, true));
    view.resetEgress("on_trial", 0);
    for (const [spell, state] of [
      [1, "on_trial"],
      [2, "skipped"],
    ] as const) {
      enterSpell(spell);
      await acknowledge(await answer());
      expect(view.egressState).toBe(state);
    }
    expect(rig.gauge("lastLinuxCookie")).not.toBe(0);
  });

  it("finds TC needed after enough spells, however many handshakes one has", async () => {
    view.resetEgress("on_trial", 0);
    for (let spell = 0; spell < CONVINCING_SPELLS; spell++) {
      expect(view.egressState).toBe("on_trial");
      enterSpell(2 * spell + 1);
      for (const synAck of [await answer(), await answer()]) await acknowledge(synAck);
    }
    expect(view.egressState).toBe("needed");
    enterSpell(0);
    expect(rig.outcome(syn(newFlow(family)))).toBe("courier");
  });
});

it.each([
  ["a filter on clsact", ["qdisc add dev eth0 clsact", "filter add dev eth0 egress u32 match u8 0 0"], "clsact"],
  [
    "one on the root",
    ["qdisc add dev eth0 root handle 1: htb", "filter add dev eth0 parent 1: u32 match u8 0 0"],
    "root",
  ],
])("%s begins a trial, whose verdict lasts while the filters do", (_name, [qdisc, filter], parent) => {
  const tc = (command: string) => void net.server.exec(["tc", ...command.split(" ")]);
  const warn = vi.fn();
  const trials = new EgressTrials(view, { warn } as never);
  const follow = () => {
    const links = net.server.inside(listLinks);
    const served = links.filter(({ name }) => name === "eth0");
    net.server.inside(() => trials.follow(outletsOf(served, new HostExits(links))));
    return view.egressState;
  };
  view.resetEgress("absent", 0);
  tc(qdisc);
  onTestFinished(() => tc(`qdisc del dev eth0 ${parent}`));
  expect(follow()).toBe("absent");
  tc(filter);
  expect(follow()).toBe("on_trial");
  view.resetEgress("needed", 0);
  expect([follow(), follow(), warn.mock.calls.length]).toEqual(["needed", "needed", 1]);
  tc(filter);
  expect(follow()).toBe("on_trial");
});

it("a tcx program counts at egress, and not at ingress", () => {
  const { index } = net.server.port;
  const BPF_TCX_EGRESS = 47;
  net.server.inside(() => {
    const links = [rig.front.ingress.attachIngress(index)];
    onTestFinished(() => {
      for (const each of links) each.close();
    });
    expect(egressHooks(index)).toEqual([]);
    links.push(Reflect.get(rig.front.ingress, "link").call(rig.front.ingress, index, BPF_TCX_EGRESS, 0));
    expect(egressHooks(index)).toEqual([`${index} tcx ${rig.front.ingress.id}`]);
  });
});

it("the courier's overflow goes directly during a trial, and to the kernel once TC is needed", () => {
  const frame = tcpFrame(syn(newFlow()));
  const overflow = () =>
    net.server.inside(() => {
      // Nobody reads the ring meanwhile.
      for (let count = 0; count < 2000; count++) testRun(rig.front.xdp, frame);
      return rig.outcome(frame);
    });
  view.resetEgress("needed", 0);
  expect(overflow()).toBe("pass");
  view.resetEgress("on_trial", 0);
  enterSpell(1);
  expect(overflow()).toBe("reply");
});
