import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { KernelView } from "../../agent/xdp/kernel-view.js";
import { mappedAddress } from "../kit/index.js";
import { FAMILIES, waitFor } from "../support/index.js";
import { ask, flowTo, net, rig, start } from "./attached-rig.js";
import { ackOf, fastOpenSyn, syn } from "./rig.js";

// Which SYNs go to the kernel because conntrack may remember their flow. ../e2e/tracking.test.ts has the firewall.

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

describe.each(FAMILIES)("over IPv%i", (family) => {
  it("a flow whose handshake XDP verified, or passed as a fast open, gets no second cookie", async () => {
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
});

it("a flow is forgotten one timeout after its SYN, unless another segment follows", async () => {
  await start({ synCookies: "always" });
  track(1);
  onTestFinished(() => track());
  const [idle, prolonged, quiet] = [flowTo(), flowTo(), flowTo()];
  for (const flow of [idle, prolonged, quiet]) net.server.inside(() => view.noteUsed(seen(flow)));
  expect([prolonged, quiet].map((flow) => rig.outcome(syn(flow)))).toEqual(["pass", "pass"]);
  rig.run({ ...prolonged, flags: "A" });
  await waitFor("a cookie", () => rig.outcome(syn(quiet)) === "reply");
  expect([idle, prolonged].map((flow) => rig.outcome(syn(flow)))).toEqual(["pass", "pass"]);
});

it("nothing is remembered on a host that tracks no connection", async () => {
  await start({ synCookies: "always" });
  track(0);
  const flow = flowTo();
  rig.run(ackOf(rig.run(syn(flow)).reply));
  track();
  expect(rig.outcome(syn(flow))).toBe("reply");
});
