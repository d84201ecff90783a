// Not every kernel has tunnel devices, so these describe them. test/servers/balancer.test.ts uses real ones.
import { beforeAll, beforeEach, describe, expect, it } from "vitest";
import { findLink } from "../../agent/linux/link.js";
import { Settings } from "../../agent/routing/settings.js";
import { tunnelTrees } from "../../agent/routing/tunnels.js";
import { parsePrefix } from "../../agent/wire/address.js";
import { CLIENT_MAC, ECN, icmpFrame, PROTOCOL, parseTcp, Random, tcpFrame } from "../kit/index.js";
import { addressBytes, FAMILIES, serve, sharedNetwork, subnetAddress } from "../support/index.js";
import { hostileSegment, mutate, randomFlow } from "./hostile.js";
import { ackOf, fastOpenSyn, newFlow, PORT, sharedRig, syn } from "./rig.js";
import { publishHost, wrap } from "./routing.js";

const net = sharedNetwork();
const rig = sharedRig(() => net.server);
const PAIRS = FAMILIES.flatMap((outside) => FAMILIES.map((inside) => [outside, inside] as const));

beforeAll(async () => {
  net.server.ip("tuntap add tun0 mode tun", "link set tun0 up");
  await serve(net.server, { port: PORT }, () => {});
});

beforeEach(async () => {
  net.server.setSysctls({ "net.ipv4.conf.all.rp_filter": 0, "net.ipv4.conf.tun0.rp_filter": 0 });
  await rig.listen({ synCookies: "always" });
});

/** Each has tun0's index and sysctls. */
function haveTunnels(...tunnels: { kind; local?; remote?; protocol?; underlay?; enabled?; foreign?; index? }[]) {
  const trees = net.server.inside(() => {
    const links = tunnels.map(({ local, remote, protocol = 0, underlay = 0, ...link }) => {
      const attributes = { 2: local && addressBytes(local), 3: remote && addressBytes(remote), 9: [protocol] };
      const details = new Map(Object.entries(attributes).map(([type, value]) => [+type, Buffer.from(value ?? [])]));
      details.set(1, Buffer.from(Uint32Array.of(underlay).buffer));
      return { ...findLink("tun0"), details, ...link };
    });
    return tunnelTrees(links, new Settings(), (device) => device === net.server.port.index);
  });
  return publishHost(rig, { tunnels: trees });
}

describe.each(PAIRS)("IPv%i around IPv%i", (outside, inside) => {
  const kind = outside === 6 ? "ip6tnl" : inside === 6 ? "sit" : "ipip";
  const [own, balancer, stranger] = [1, 2, 7].map((host) => subnetAddress(outside, 0, host));
  const wrapped = (spec, outer = {}) => wrap({ src: balancer, dst: own, ...outer }, tcpFrame(spec));
  const outcome = (outer = {}, spec = {}) => rig.outcome(wrapped(syn(newFlow(inside), spec), outer));

  it("is answered with no tunnel, and reaches the engine without one", async () => {
    await haveTunnels({ kind });
    const flow = newFlow(inside);
    const { reply } = rig.run(wrapped(syn(flow)));
    expect(reply).toMatchObject({ flags: "SA", src: flow.dst, dst: flow.src, dstMac: CLIENT_MAC, checksum: "right" });
    for (const [spec, verdict] of [
      [ackOf(reply), "cookieAck"],
      [fastOpenSyn(newFlow(inside)), "syn"],
    ] as const) {
      expect(rig.run(wrapped(spec))).toMatchObject({ outcome: `engine: ${verdict}`, frame: tcpFrame(spec) });
    }
  });

  it("brings the engine an ICMP error", async () => {
    await haveTunnels({ kind });
    const flow = newFlow(inside);
    rig.publishFlow(flow);
    const quote = tcpFrame({ src: flow.dst, dst: flow.src, sport: PORT, dport: flow.sport, flags: "A" }).subarray(14);
    const frame = icmpFrame({ src: flow.src, dst: flow.dst, error: "tooBig", mtu: 1300, quote });
    expect(rig.run(wrap({ src: balancer, dst: own }, frame))).toMatchObject({ outcome: "engine: icmp", frame });
  });

  it.each(["engine", "kernel"] as const)("has its inner source judged by an %s listener's deny", async (mode) => {
    await haveTunnels({ kind });
    await rig.listen({ mode, deny: [parsePrefix(newFlow(inside).src), parsePrefix(balancer)] });
    expect(outcome()).toBe("drop: denied");
    expect(outcome({ fragment: { offset: 0, more: true } })).toMatch(
      mode === "kernel" ? /^drop: (denied|fragment|header_chain)/ : /^drop: (fragment|header_chain)/,
    );
    const welcome = wrapped(syn(newFlow(inside, 2)));
    expect(rig.run(welcome)).toMatchObject(
      mode === "kernel" ? { outcome: "pass", frame: welcome } : { outcome: "engine: syn" },
    );
  });

  it("in a first fragment passes for another port, if that is in sight", async () => {
    await haveTunnels({ kind });
    const start = (bytes: number) => {
      const inner = tcpFrame(syn(newFlow(inside), { dport: 22 })).subarray(0, 14 + bytes);
      return rig.outcome(wrap({ src: balancer, dst: own, fragment: { offset: 0, more: true } }, inner));
    };
    const upToPorts = inside === 4 ? 24 : 48;
    expect([start(upToPorts), start(upToPorts - 8)]).toEqual(["pass", "drop: header_chain"]);
  });

  if (outside === inside) {
    it("in fragments gets a kernel listener's answer, and its last ACK is made whole", async () => {
      await haveTunnels({ kind });
      await rig.listen({ mode: "kernel", synCookies: "always" });
      const data = "x".repeat(400);
      const firstFragment = (spec) => {
        const start = tcpFrame({ ...spec, data }).subarray(0, 14 + 200);
        return wrap({ src: balancer, dst: own, fragment: { offset: 0, more: true } }, start);
      };
      const { reply } = rig.run(firstFragment(syn(newFlow(inside))));
      expect(reply).toMatchObject({ flags: "SA", checksum: "right" });
      const whole = wrapped(ackOf(reply), { fragment: { offset: 0, more: false } });
      const { outcome, frame } = rig.run(firstFragment(ackOf(reply)));
      expect([outcome, frame.subarray(0, whole.length)]).toEqual(["pass", whole]);
    });
  }

  it("is unwrapped only where the host would take it", async () => {
    const other = outside === 4 ? "ip6tnl" : "ipip";
    for (const tunnels of [
      [],
      [{ kind, enabled: false }],
      [{ kind, foreign: true }],
      [{ kind: other }],
      [{ kind: "gre" }],
    ]) {
      await haveTunnels(...tunnels);
      expect(outcome()).toBe("pass");
    }
    await haveTunnels({ kind });
    expect([outcome(), outcome({ dst: stranger }), outcome({ src: own })]).toEqual(["reply", "pass", "pass"]);
    await haveTunnels({ kind, local: own, remote: balancer });
    expect([outcome(), outcome({ src: stranger })]).toEqual(["reply", "pass"]);
    // The closest tunnel decides, even if another would have taken the packet.
    await haveTunnels({ kind }, { kind, remote: balancer, protocol: 137 });
    expect([outcome(), outcome({ src: stranger })]).toEqual(["pass", "reply"]);
  });

  it("must hold the whole inner packet", async () => {
    await haveTunnels({ kind });
    expect(outcome({ ipLength: 70 }, { data: "x".repeat(40) })).toBe("drop: malformed");
    expect(outcome({ ipLength: 1000 })).toBe("pass");
  });

  it("passes a congestion mark inward", async () => {
    await haveTunnels({ kind });
    const flow = newFlow(inside);
    rig.publishFlow(flow);
    const marked = (ecn) => rig.run(wrapped({ ...flow, flags: "A", ecn }, { ecn: ECN.congested }));
    expect(parseTcp(marked(ECN.capable0).frame)).toMatchObject({ ecn: ECN.congested, ipChecksum: "right" });
    expect(marked(ECN.notCapable).outcome).toBe("drop: tunnel_congestion");
  });
});

const IPIP = { src: "198.18.0.2", dst: "198.18.0.1" };
const IP6IP6 = { src: "2001:db8::2", dst: "2001:db8::1" };
const synInside = (outer, family: 4 | 6 = 4) => rig.outcome(wrap(outer, tcpFrame(syn(newFlow(family)))));

it("a wrong outer checksum, or a second tunnel, is the kernel's to judge", async () => {
  await haveTunnels({ kind: "ipip" });
  expect(synInside({ ...IPIP, ipChecksum: "wrong" })).toBe("pass");
  expect(rig.outcome(wrap(IPIP, wrap(IPIP, tcpFrame(syn(newFlow())))))).toBe("pass");
});

it("a sit tunnel that is bound to another device takes nothing from this one", async () => {
  await haveTunnels({ kind: "sit", underlay: 1 });
  expect(synInside(IPIP, 6)).toBe("pass");
  await haveTunnels({ kind: "sit", underlay: net.server.port.index });
  expect(synInside(IPIP, 6)).toBe("reply");
});

it("of the ip6tnl devices with no addresses only the newest takes packets, and none if it is down", async () => {
  const newer = { kind: "ip6tnl", index: 1000, enabled: false };
  await haveTunnels({ kind: "ip6tnl" }, newer);
  expect(synInside(IP6IP6, 6)).toBe("pass");
  await haveTunnels({ kind: "ip6tnl" }, { ...newer, remote: IP6IP6.src });
  expect(synInside(IP6IP6, 6)).toBe("reply");
});

it("IPv6 may have an encapsulation limit, and no other extension header", async () => {
  await haveTunnels({ kind: "ip6tnl" });
  expect(synInside({ ...IP6IP6, extensionHeaders: [PROTOCOL.destination] }, 6)).toBe("reply");
  expect(synInside({ ...IP6IP6, extensionHeaders: [PROTOCOL.routing] }, 6)).toBe("drop: extension_header");
});

it.each([1, 2])("rp_filter = %i keeps out the sources that are not routed back by the tunnel", async (mode) => {
  net.server.setSysctls({ "net.ipv4.conf.all.rp_filter": mode });
  await haveTunnels({ kind: "ipip" });
  expect(synInside(IPIP)).toBe("pass");
  net.server.ip("route add 198.19.0.0/16 dev tun0");
  await haveTunnels({ kind: "ipip" });
  net.server.ip("route del 198.19.0.0/16");
  expect(synInside(IPIP)).toBe("courier");
});

it("a tunnel that IPsec must protect is not unwrapped in the clear", async () => {
  const policy = `src ${IPIP.src} dst ${IPIP.dst} dir in`;
  net.server.ip(`xfrm policy add ${policy} tmpl proto esp mode transport`);
  await haveTunnels({ kind: "ipip" });
  net.server.ip(`xfrm policy delete ${policy}`);
  expect([synInside(IPIP), synInside({ ...IPIP, src: "198.18.0.7" })]).toEqual(["pass", "reply"]);
});

it("a hostile packet fares the same inside a tunnel as without, so the engine's parser need know of none", async () => {
  await haveTunnels({ kind: "ipip" }, { kind: "sit" }, { kind: "ip6tnl" });
  const chance = new Random(44);
  const fate = (frame) => {
    const { outcome, reply, verdict, frame: output } = rig.run(frame);
    return [outcome, reply?.flags, reply?.ack, reply?.checksum, verdict && output.toString("hex")];
  };
  const seen = new Set();
  for (let run = 0; run < 1500; run++) {
    const spec = { ...hostileSegment(chance, randomFlow(chance)), vlans: [], flags: "S" };
    const sound = tcpFrame(spec);
    const packet = (chance.chance(0.4) ? mutate(chance, Buffer.from(sound)) : sound).subarray(14);
    if (packet.length < 40) continue;
    const frame = Buffer.concat([sound.subarray(0, 14), packet]);
    const plain = fate(frame);
    if (plain[1] === "R" || plain[0] === "drop: reset_limit") continue;
    expect(fate(wrap(run % 2 ? IPIP : IP6IP6, frame)), frame.toString("hex")).toEqual(plain);
    seen.add(plain[0]);
  }
  expect([...seen]).toEqual(expect.arrayContaining(["reply", "pass", "engine: syn", "drop: malformed"]));
});
