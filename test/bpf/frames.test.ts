import { beforeEach, describe, expect, it, onTestFinished } from "vitest";
import { SettingsFlag } from "../../agent/abi/settings.js";
import { parsePrefix } from "../../agent/wire/address.js";
import { Front } from "../../agent/xdp/front.js";
import {
  concat,
  ETHER_TYPE,
  ethernet,
  hex,
  icmpFrame,
  ipFrame,
  option,
  PROTOCOL,
  parseIp,
  type SegmentSpec,
  tcpFrame,
  tcpSegment,
} from "../kit/index.js";
import { FAMILIES, type Family, forgedAddress } from "../support/index.js";
import { ackOf, cookieFor, fastOpenSyn, newFlow, PORT, sharedRig, syn } from "./rig.js";
import { testRun, XdpAction } from "./test-run.js";

const rig = sharedRig();
const frameOf = (family: Family, spec: Partial<SegmentSpec>) => tcpFrame(syn(newFlow(family), spec));
const FIRST_FRAGMENT = { offset: 0, more: true };

beforeEach(() => rig.listen());

describe("what is not for a listener", () => {
  it.each([
    ["ARP", ethernet({ padTo: 60 }, ETHER_TYPE.arp, hex("0001 0800 06 04 0001"))],
    ["a Neighbor Solicitation", ipFrame(newFlow(6), PROTOCOL.icmp6, concat([135], Buffer.alloc(63)))],
    ["a ping", ipFrame(newFlow(4), PROTOCOL.icmp, concat([8], Buffer.alloc(63)))],
    ["UDP to the listener's port", ipFrame(newFlow(4), PROTOCOL.udp, tcpSegment(syn(newFlow(4))))],
    ["another port", frameOf(4, { dport: PORT + 1 })],
    ["another port in the same byte of the bitmap", frameOf(6, { dport: PORT ^ 4 })],
    ["another IPv4 address", frameOf(4, { dst: "198.18.0.9" })],
    ["another IPv6 address", frameOf(6, { dst: "2001:db8::9" })],
    ["the listener's IPv4 address, mapped into IPv6", frameOf(6, { dst: "::ffff:198.18.0.1" })],
    ["a malformed segment for another port", frameOf(4, { dport: 22, dataOffset: 2, ipLength: 9000 })],
    ["a fragment for another port", frameOf(4, { dport: 22, fragment: FIRST_FRAGMENT })],
    ["extension headers for another port", frameOf(6, { dport: 22, extensionHeaders: [0, 60] })],
    ["three VLAN tags for another port", frameOf(4, { dport: 22, vlans: [1, 2, 3] })],
    ["150 extension headers for another port", frameOf(6, { dport: 22, extensionHeaders: Array(150).fill(60) })],
    ["300 VLAN tags for another port", frameOf(4, { dport: 22, vlans: Array(300).fill(0) })],
    ["a later IPv4 fragment", frameOf(4, { fragment: { offset: 8, more: false } })],
    ["a later IPv6 fragment", frameOf(6, { fragment: { offset: 8, more: false } })],
    ["a frame that ends before the ports", frameOf(4, {}).subarray(0, 37)],
  ])("%s passes untouched", (_name, frame) => {
    expect(rig.run(frame)).toMatchObject({ outcome: "pass", frame, counted: {} });
  });

  it("everything passes until settings are published, and without a socket a SYN is a counted drop", async () => {
    const front = await Front.load();
    onTestFinished(() => front.close());
    const run = () => rig.host.inside(() => testRun(front.xdp, frameOf(4, {})).action);
    expect(run()).toBe(XdpAction.pass);
    await front.publish(rig.settings);
    expect(run()).toBe(XdpAction.drop);
    expect(front.drops().no_socket).toBe(1);
  });
});

describe.each(["engine", "kernel"] as const)("a SYN for a listener in %s mode", (mode) => {
  it.each([
    ["an IPv4 fragment", "fragment", frameOf(4, { fragment: FIRST_FRAGMENT })],
    ["an IPv6 fragment", "fragment", frameOf(6, { fragment: FIRST_FRAGMENT, extensionHeaders: [0] })],
    ["one extension header", "extension_header", frameOf(6, { extensionHeaders: [60] })],
    ["eight extension headers", "extension_header", frameOf(6, { extensionHeaders: [0, 43, 60, 60, 60, 60, 60, 60] })],
    ["three priority tags, which Linux would strip", "header_chain", frameOf(4, { vlans: [0, 0, 0] })],
    ["150 extension headers", "extension_header", frameOf(6, { extensionHeaders: Array(150).fill(60) })],
    ["300 tags", "header_chain", frameOf(4, { vlans: Array(300).fill(0) })],
    [
      "a tiny fragment, padded like an ACK",
      "fragment",
      frameOf(4, { fragment: FIRST_FRAGMENT, ipLength: 28, flags: "A" }),
    ],
    ["a multicast source MAC", "bad_source", frameOf(4, { srcMac: "01:00:5e:00:00:01" })],
  ] as [string, string, Buffer][])(
    "with %s is left to the kernel, or else dropped as %s",
    async (_name, reason, frame) => {
      await rig.listen({ mode });
      expect(rig.outcome(frame)).toBe(mode === "kernel" ? "pass" : `drop: ${reason}`);
      await rig.listen({ mode, deny: ["0.0.0.0/0", "::/0"].map(parsePrefix) });
      expect(rig.outcome(frame)).toBe(`drop: ${mode === "kernel" ? "denied" : reason}`);
    },
  );

  it.each([
    [
      "a fragment whose frame ends before its flags",
      "fragment",
      frameOf(4, { fragment: FIRST_FRAGMENT }).subarray(0, 42),
    ],
    ["a fragment with only the ports", "fragment", frameOf(4, { fragment: FIRST_FRAGMENT, ipLength: 24, flags: "A" })],
    [
      "a first fragment that ends between extension headers",
      "header_chain",
      ipFrame({ ...newFlow(6), fragment: FIRST_FRAGMENT }, 60, hex("3c00 0104 0000 0000")),
    ],
    ["a data offset of 4", "malformed", frameOf(4, { dataOffset: 4 })],
    ["a data offset past the end", "malformed", frameOf(6, { dataOffset: 15 })],
    ["an IPv4 length past the frame", "malformed", frameOf(4, { ipLength: 61 })],
    ["an IPv4 length inside its own header", "malformed", frameOf(4, { ipLength: 12 })],
    ["an IPv6 length past the frame", "malformed", frameOf(6, { ipLength: 41 })],
    ["FIN", "bad_flags", frameOf(4, { flags: "SF" })],
    ["RST", "bad_flags", frameOf(4, { flags: "SR" })],
    ...["0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255", "198.18.0.1"].map((src) => [
      `the source ${src}`,
      "bad_source",
      frameOf(4, { src }),
    ]),
    ...["::", "::1", "ff02::1", "::ffff:198.19.0.1", "2001:db8::1"].map((src) => [
      `the source ${src}`,
      "bad_source",
      frameOf(6, { src }),
    ]),
  ] as [string, string, Buffer][])("with %s is dropped as %s", async (_name, reason, frame) => {
    await rig.listen({ mode });
    expect(rig.outcome(frame)).toBe(`drop: ${reason}`);
  });

  it.each([
    [[], [], true],
    [["198.19.0.0/24"], [], true],
    [["198.19.1.0/24"], [], false],
    [["2001:db8::/32"], [], false],
    [[], ["198.19.0.1"], false],
    [[], ["198.19.0.2", "2001:db8::/32"], true],
    [["198.19.0.0/16"], ["198.19.0.0/24"], false],
    [["198.19.0.1"], ["198.19.0.0/16"], false],
  ])("from 198.19.0.1, with allow %j and deny %j, is admitted: %s", async (allow, deny, admitted) => {
    await rig.listen({ mode, allow: allow.map(parsePrefix), deny: deny.map(parsePrefix) });
    expect(rig.outcome(fastOpenSyn(newFlow())) !== "drop: denied").toBe(admitted);
  });

  it("in a broadcast frame is left to the kernel, or else dropped", async () => {
    await rig.listen({ mode });
    expect(rig.outcome(frameOf(4, { dstMac: "ff:ff:ff:ff:ff:ff" }))).toBe(
      mode === "kernel" ? "pass" : "drop: bad_source",
    );
  });

  it("from a denied IPv6 prefix is dropped", async () => {
    await rig.listen({ mode, deny: [parsePrefix(`${forgedAddress(6, 0)}/127`)] });
    expect(rig.outcome(syn(newFlow(6, 1)))).toBe("drop: denied");
    expect(rig.outcome(syn(newFlow(6, 2)))).not.toBe("drop: denied");
  });
});

describe.each(FAMILIES)("over IPv%i", (family) => {
  const shapes: [string, Partial<SegmentSpec>][] = [
    ["no tag", {}],
    ["a VLAN tag", { vlans: [5] }],
    ["two VLAN tags", { vlans: [0x2005, 7] }],
    ["link padding", { options: [], padTo: 120 }],
    ["data of an odd length", { data: Buffer.alloc(1001, 0xab) }],
    ...(family === 4 ? [["40 bytes of IP options", { ipOptions: Buffer.alloc(40, 1) }] as [string, object]] : []),
  ];

  it.each(shapes)("a SYN with %s reaches the engine unchanged", (_name, shape) => {
    const frame = frameOf(family, shape);
    const result = rig.run(frame);
    expect(result).toMatchObject({ outcome: "engine: syn", frame, verdict: { listener: rig.slot, fastOpen: "none" } });
    expect(result.counted).toEqual({ engine: 1 });
  });

  it.each(shapes)("a SYN with %s gets a well-formed stateless answer", async (_name, shape) => {
    await rig.listen({ synCookies: "always" });
    const request = syn(newFlow(family), shape);
    const { reply, frame } = rig.run(request);
    const { srcMac, dstMac, vlans } = parseIp(tcpFrame(request));
    expect(reply).toMatchObject({ srcMac: dstMac, dstMac: srcMac, vlans, src: request.dst, dst: request.src });
    expect(reply).toMatchObject({ sport: PORT, dport: request.sport, flags: "SA", ack: request.seq + 1, text: "" });
    expect(reply).toMatchObject({ ipChecksum: "right", checksum: "right", ttl: 64, dontFragment: true, ecn: 0 });
    expect(frame.length).toBe(14 + 4 * vlans.length + reply.packet.length);
    expect(rig.outcome(ackOf(reply, { vlans }))).toBe("engine: cookieAck");
  });

  it.each([
    ["wrong", 0, "drop: bad_checksum"],
    ["pseudo", 0, "drop: bad_checksum"],
    ["wrong", SettingsFlag.SETTINGS_PARTIAL_CHECKSUMS, "drop: bad_checksum"],
    ["pseudo", SettingsFlag.SETTINGS_PARTIAL_CHECKSUMS, "reply"],
    ["right", SettingsFlag.SETTINGS_PARTIAL_CHECKSUMS, "reply"],
  ] as const)("a %s checksum with settings %i gives %s", async (checksum, flags, outcome) => {
    await rig.listen({ synCookies: "always" }, { flags });
    expect(rig.outcome(frameOf(family, { checksum, data: "abc" }))).toBe(outcome);
    expect(rig.outcome(frameOf(family, { checksum, flags: "A", data: Buffer.alloc(3000, 7) }))).toBe(outcome);
  });

  it("a cookie is found after 28 NOPs", () => {
    const flow = newFlow(family);
    const options = [option.nop(28), option.fastOpenExperimental(cookieFor(flow))];
    expect(rig.run(syn(flow, { options, data: "x" })).verdict.fastOpen).toBe("valid");
  });

  describe("an ICMP error", () => {
    function errorAbout(flow, spec = {}) {
      const sent = { src: flow.dst, dst: flow.src, sport: flow.dport, dport: flow.sport, flags: "A" };
      const quote = parseIp(tcpFrame(sent)).packet;
      return icmpFrame({ src: forgedAddress(family, 9), dst: flow.dst, error: "tooBig", mtu: 1280, quote, ...spec });
    }

    it.each(["tooBig", "portUnreachable", "timeExceeded"])("%s about a known flow goes to its owner", (error) => {
      const flow = newFlow(family);
      rig.publishFlow(flow, 3);
      const frame = errorAbout(flow, { error });
      expect(rig.run(frame)).toMatchObject({ outcome: "engine: icmp", frame, verdict: { ownerQueue: 3 } });
    });

    it("passes if the flow is unknown, or if it is a redirect", () => {
      const flow = newFlow(family);
      expect(rig.outcome(errorAbout(flow))).toBe("pass");
      rig.publishFlow(flow);
      expect(rig.outcome(errorAbout(flow, { error: [family === 4 ? 5 : 137, 0] }))).toBe("pass");
    });
  });
});

it("a wrong IPv4 header checksum gets no answer", async () => {
  await rig.listen({ synCookies: "always" });
  expect(rig.outcome(frameOf(4, { ipChecksum: "wrong" }))).toBe("drop: bad_checksum");
});
