import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { finish } from "../../agent/base/steps.js";
import { LearnedMtus } from "../../agent/control/protection/learned-mtus.js";
import { setSocketOption } from "../../agent/linux/libc.js";
import { IPPROTO_TCP } from "../../agent/linux/socket.js";
import { parsePrefix } from "../../agent/wire/address.js";
import { Exemptions } from "../../agent/xdp/exemptions.js";
import { KernelView } from "../../agent/xdp/kernel-view.js";
import { teachPathMtu } from "../e2e/hosts/path-mtu.js";
import { serveUploads, TCP } from "../e2e/hosts/servers.js";
import { option, parseTcp, type SegmentSpec, tcpFrame } from "../kit/index.js";
import { FAMILIES, forgedAddress, serve, sharedNetwork, subnetAddress, Tap, waitFor } from "../support/index.js";
import { ackOf, cookieFor, fastOpenSyn, LINUX_OPTIONS, newFlow, PORT, sharedRig, syn } from "./rig.js";
import { publishHost } from "./routing.js";
import { testRun, XdpAction } from "./test-run.js";

const net = sharedNetwork();
const rig = sharedRig(() => net.server);
const [DENIED, ROUTED, BARRED, NARROW] = [7, 8, 9, 10];
/** A precedent lasts for one tick of the kernel's clock, so now and then a try misses it. */
const TRIES = 30;

beforeAll(async () => {
  const { server, neighbour } = net;
  for (const family of FAMILIES) {
    server.ip(
      `neighbour replace ${neighbour.address[family]} lladdr ${neighbour.mac} dev eth0`,
      `route add ${forgedAddress(family, ROUTED)} via ${neighbour.address[family]} advmss 1000`,
    );
  }
  await serve(server, { port: PORT, fastOpenQueue: 1024 }, () => {});
  await publishHost(rig);
});

const frameOf = (spec: SegmentSpec) => tcpFrame({ srcMac: net.neighbour.mac, dstMac: net.server.port.mac, ...spec });
const run = (spec: SegmentSpec) => testRun(rig.front.xdp, frameOf(spec));

describe.each(["engine", "kernel"] as const)("behind a flood's SYN, in %s mode", (mode) => {
  describe.each(FAMILIES)("over IPv%i", (family) => {
    const held = newFlow(family);
    const fresh = (spec = {}, source = 2) => syn(newFlow(family, source), spec);
    const handedOn = mode === "engine" ? XdpAction.redirect : XdpAction.pass;

    beforeAll(async () => {
      await rig.listen({ mode, pressureHalfOpen: 1, deny: [parsePrefix(forgedAddress(family, DENIED))] });
      rig.setGauge("halfOpen", 1);
      if (mode === "engine") return rig.publishFlow(held);
      const tap = new Tap(net.neighbour);
      tap.send(frameOf(syn(held)));
      await tap.next("the kernel's SYN-ACK", (frame) =>
        frame.includes(Buffer.of(0, PORT, held.sport >> 8, held.sport)),
      );
    });

    function tries(make: () => SegmentSpec) {
      const precedent = frameOf(fresh());
      return Array.from({ length: TRIES }, () =>
        net.server.inside(() => {
          const request = make();
          const frame = frameOf(request);
          const { value, extended } = rig.behind(precedent, () => testRun(rig.front.xdp, frame));
          return { ...value, request, extended };
        }),
      );
    }

    it("another takes the short path, and gets both cookies", () => {
      const options = [...LINUX_OPTIONS, option.fastOpen(Buffer.alloc(8))];
      const before = rig.counters();
      const results = tries(() => fresh({ options, flags: "SEC" }));
      expect(results.map(({ extended }) => extended)).toContain(false);
      expect(rig.counters()).toMatchObject({ xdp: before.xdp + 2 * TRIES, invalid_cookie: TRIES });
      for (const { frame, request } of results) {
        const reply = parseTcp(frame);
        expect(reply).toMatchObject({ flags: "SAE", mss: family === 4 ? 1460 : 1440, fastOpen: cookieFor(request) });
        expect(rig.run(ackOf(reply)).counted).toEqual({ syn_cookie_verified: 1 });
      }
    });

    it("one with another route gets that route's MSS", () => {
      for (const { frame } of tries(() => fresh({}, ROUTED))) expect(parseTcp(frame).mss).toBe(1000);
    });

    function repeatOfFastOpen(): SegmentSpec {
      const flow = newFlow(family, 3);
      run(fastOpenSyn(flow));
      return syn(flow);
    }

    it.each<[string, () => SegmentSpec, number]>([
      ["from a denied source", () => fresh({}, DENIED), XdpAction.drop],
      ["from the listener's own address", () => fresh({ src: held.dst }), XdpAction.drop],
      ["with a wrong checksum", () => fresh({ checksum: "wrong" }), XdpAction.drop],
      ["that repeats a fast open", repeatOfFastOpen, XdpAction.drop],
      ["with a valid cookie", () => fastOpenSyn(newFlow(family, 4)), handedOn],
      ["of a flow that is held", () => syn(held), handedOn],
      ["for another address", () => fresh({ dst: subnetAddress(family, 0, 9) }), XdpAction.pass],
    ])("one %s is judged in full", (_name, make, expected) => {
      expect(new Set(tries(make).map(({ action }) => action))).toEqual(new Set([expected]));
    });

    if (mode === "kernel") {
      it("one from a barred source gets no answer", () => {
        const [exemptions, barred] = [new Exemptions(rig.front), parsePrefix(forgedAddress(family, BARRED))];
        finish(exemptions.bar(new Map([[rig.slot, [barred]]])));
        onTestFinished(() => finish(exemptions.bar(new Map())));
        expect(tries(fresh).map(({ extended }) => extended)).toContain(false);
        const firsts = tries(() => fresh({}, BARRED));
        expect(new Set(firsts.map(({ action }) => action))).toEqual(new Set([XdpAction.drop]));
      });

      it("one from behind a narrow path gets that path's MSS, and hands it on to nobody", async () => {
        await teachPathMtu(net, forgedAddress(family, NARROW), 1300);
        const view = new KernelView(rig.front);
        net.server.inside(() => finish(new LearnedMtus(view).follow()));
        onTestFinished(() => view.describeHost({ learnedMtus: 0 }));
        const headers = family === 4 ? 40 : 60;
        const narrow = tries(() => fresh({}, NARROW));
        expect(narrow.map(({ extended }) => extended)).toContain(false);
        expect(new Set(narrow.map(({ frame }) => parseTcp(frame).mss))).toEqual(new Set([1300 - headers]));
        const others = Array.from({ length: TRIES }, () =>
          net.server.inside(() => rig.behind(frameOf(fresh({}, NARROW)), () => run(fresh())).value),
        );
        expect(new Set(others.map(({ frame }) => parseTcp(frame).mss))).toEqual(new Set([1500 - headers]));
      });

      it("one on the ports of an earlier connection gets no cookie at once, where the host tracks connections", () => {
        const view = new KernelView(rig.front);
        view.describeHost({ closedFlowMs: 120_000 });
        onTestFinished(() => view.describeHost({ closedFlowMs: 0 }));
        const firsts = tries(fresh);
        expect(firsts.map(({ extended }) => extended)).toContain(false);
        for (const { frame } of firsts) rig.run(ackOf(parseTcp(frame)));
        const seconds = tries(() => firsts.pop().request);
        expect(seconds.map(({ action }) => action)).not.toContain(XdpAction.tx);
      });

      it("one with a small MSS is judged in full, and so is a repeat on a host with a TC egress hook", () => {
        const narrow = tries(() => fresh({ options: [option.mss(400)] }));
        expect(narrow.map(({ extended }) => extended)).not.toContain(false);
        const view = new KernelView(rig.front);
        view.resetEgress("skipped", 0);
        onTestFinished(() => view.resetEgress("absent", 0));
        const firsts = tries(fresh);
        expect(firsts.map(({ extended }) => extended)).toContain(false);
        const seconds = tries(() => firsts.pop().request);
        expect(new Set(seconds.map(({ action }) => action))).toEqual(new Set([XdpAction.drop]));
      });
    }

    it("one from another router is not answered through that", () => {
      const results = tries(() => fresh({ srcMac: "02:00:00:00:00:bb" }));
      for (const { frame } of results) expect(parseTcp(frame).dstMac).toBe(net.neighbour.mac);
    });
  });
});

it("each socket of a SO_REUSEPORT group answers a flood on its own terms", async () => {
  const port = PORT + 1;
  const prepare = (first: number) => setSocketOption(first, IPPROTO_TCP, TCP.maxSegment, 1200);
  await serveUploads(net.server, port, { sockets: 2, backlog: 1024, prepare });
  const many = () => Array.from({ length: 40 }, () => frameOf(syn({ ...newFlow(), dport: port })));
  const tap = new Tap(net.neighbour);
  for (const frame of many()) tap.send(frame);
  const halfOpen = () => net.server.exec(["ss", "-tnH", "state", "syn-recv", `sport = ${port}`]);
  await waitFor("both SYN queues to fill", () => halfOpen().trim().split("\n").length === 40);

  const frames = many();
  const offers = () =>
    net.server
      .inside(() => frames.map((frame) => testRun(rig.front.xdp, frame)))
      .map(({ frame }) => parseTcp(frame).mss);
  await rig.listen({ mode: "kernel", port, synCookies: "always" });
  const calm = offers();
  expect(new Set(calm)).toEqual(new Set([1200, 1460]));
  await rig.listen({ mode: "kernel", port, pressureHalfOpen: 1 });
  expect(offers()).toEqual(calm);
});
