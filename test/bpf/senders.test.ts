import { fchownSync } from "node:fs";
import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { MAX_SENDERS } from "../../agent/abi/routing.js";
import { ROUTED_BY_HOST } from "../../agent/abi/verdict.js";
import { readRingBuffer } from "../../agent/linux/libbpf-map.js";
import { SOL_SOCKET } from "../../agent/linux/libc.js";
import { startCourier } from "../../agent/routing/courier.js";
import { decodeSender, type Sender } from "../../agent/routing/senders.js";
import { parsePrefix } from "../../agent/wire/address.js";
import { KernelView } from "../../agent/xdp/kernel-view.js";
import { IP_TOS, IPPROTO_MPTCP, IPV6_TCLASS, type ServerSpec, SO, serveUploads } from "../e2e/hosts/servers.js";
import { option, parseTcp, type SegmentSpec, tcpFrame } from "../kit/index.js";
import {
  dropAt,
  FAMILIES,
  FORGED_RANGE,
  forgedAddress,
  link,
  sharedNetwork,
  subnetAddress,
  Tap,
  waitFor,
} from "../support/index.js";
import { newFlow, sharedRig, syn } from "./rig.js";
import { publishHost } from "./routing.js";
import { testRun } from "./test-run.js";

// The kernel answers one SYN and XDP the next, and the two answers must leave alike.

const net = sharedNetwork();
const rig = sharedRig(() => net.server);
const macOf = (host: number, subnet = 0) => `02:00:00:00:0${subnet}:0${host}`;
const BALANCER = "02:00:00:00:00:bb";
const ESP = "dir out tmpl proto esp mode transport";
const USER = 1234;
const wanted: Sender[] = [];
const parcels = [];
let taps: Tap[];
let port = 8000;

beforeAll(() => {
  const { server, client, neighbour } = net;
  const [, far] = link(server, client, { subnet: 1 });
  server.ip("tuntap add tun0 mode tun", "link set tun0 up");
  for (const family of FAMILIES) {
    server.ip(
      ...[2, 3].map((host) => `neighbour replace ${subnetAddress(family, 0, host)} lladdr ${macOf(host)} dev eth0`),
      `neighbour replace ${subnetAddress(family, 1, 2)} lladdr ${macOf(2, 1)} dev eth1`,
    );
  }
  dropAt(client, "input", "meta l4proto tcp");
  taps = [new Tap(neighbour), new Tap(far)];
  const held = [
    server.inside(() => rig.front.xdp.attachXdp(server.port.index, "generic")),
    readRingBuffer(rig.front.map("wanted_senders"), (record) => wanted.push(decodeSender(Buffer.from(record)))),
    startCourier(rig.front.map("parcels"), (outlet, frame) =>
      parcels.push({ outlet, ...parseTcp(Buffer.from(frame)) }),
    ),
  ];
  return () => {
    for (const each of held) each.close();
  };
});

type Row = [name: string, server: ServerSpec, routesAndRules: string[], expected: object];

const marked = (mark: number): ServerSpec => ({ options: [[SOL_SOCKET, SO.mark, mark]] });
const bound: ServerSpec = { options: [[SOL_SOCKET, SO.bindToDevice, Buffer.from("eth0")]] };
const owned: ServerSpec = { prepare: (fd) => fchownSync(fd, USER, USER) };
const classed: ServerSpec = {
  options: [
    [...IP_TOS, 0x10],
    [...IPV6_TCLASS, 0x10],
  ],
};

describe.each(FAMILIES)("over IPv%i", (family) => {
  const [clients, client] = [FORGED_RANGE[family], forgedAddress(family, 1)];
  const via = (host: number, subnet = 0) => `via ${subnetAddress(family, subnet, host)}`;
  const table = `route default ${via(3)} table 100`;
  const ip = (commands: string[]) => net.server.exec(["ip", `-${family}`, "-batch", "-"], `${commands.join("\n")}\n`);
  const request = (spec = {}) => syn({ ...newFlow(family), dport: port }, { srcMac: BALANCER, ...spec });
  const publish = (seen: Sender[] = []) => publishHost(rig, { generic: true, seen });

  async function start(server: ServerSpec, things: string[] = []) {
    await serveUploads(net.server, ++port, server);
    ip(things.map((thing) => thing.replace(" ", " add ")));
    onTestFinished(() => void ip(things.map((thing) => thing.replace(" ", " del "))));
    await publish();
    await rig.listen({ mode: "kernel", port, synCookies: "always" });
    wanted.length = 0;
  }

  function answerTo(spec: SegmentSpec) {
    taps[0].send(tcpFrame(spec));
    return waitFor("an answer", () => {
      for (const [outlet, tap] of taps.entries()) {
        const frames = [...tap.drain()].filter((frame) =>
          frame.includes(Buffer.of(port >> 8, port, spec.sport >> 8, spec.sport)),
        );
        if (frames.length === 0) continue;
        const { dstMac, mss, ttl, dscp, ecn, ipChecksum } = parseTcp(frames[0]);
        return { outlet, dstMac, mss, ttl, dscp, ecn, ipChecksum };
      }
    });
  }

  /** Until XDP has the socket's tree, the kernel answers. */
  async function learn() {
    expect(rig.counters().xdp).toBe(0);
    await publish([await waitFor("the request for a tree", () => wanted[0])]);
  }

  const byTos: Row[] = [
    ["a rule on its TOS", classed, [table, "rule tos 0x10 lookup 100"], { dstMac: macOf(3) }],
    ["a route for its TOS", classed, [`route ${client} tos 0x10 ${via(3)}`], { dstMac: macOf(3) }],
  ];

  it.each<Row>([
    ["SO_MARK", marked(7), [table, "rule fwmark 7 lookup 100"], { dstMac: macOf(3) }],
    ["a part of SO_MARK", marked(0x80000105), [table, "rule fwmark 0x100/0xf00 lookup 100"], { dstMac: macOf(3) }],
    ["an SO_MARK that exempts it", marked(6), [table, "rule not fwmark 6 lookup 100"], { dstMac: macOf(2) }],
    [
      "SO_MARK, among other marks",
      marked(7),
      [table, `route default ${via(2, 1)} table 101`, "rule fwmark 7 lookup 101", "rule fwmark 9 lookup 100"],
      { outlet: 1 },
    ],
    [
      "SO_MARK and the same gateway's other metrics",
      marked(7),
      [`route default ${via(2)} mtu 1300 hoplimit 99 table 100`, "rule fwmark 7 lookup 100"],
      { mss: family === 4 ? 1260 : 1240, ttl: 99 },
    ],
    ["its user", owned, [table, "rule uidrange 1000-2000 lookup 100"], { dstMac: macOf(3) }],
    ["another user", {}, [table, "rule uidrange 1000-2000 lookup 100"], { dstMac: macOf(2) }],
    ["its device", bound, [`route ${client} ${via(2, 1)}`], { outlet: 0, dstMac: macOf(2) }],
    ["a rule on its device", bound, [table, "rule oif eth0 lookup 100"], { dstMac: macOf(3) }],
    ...(family === 4 ? byTos : []),
  ])("a socket's answer is routed by %s", async (_name, server, things, expected) => {
    await start(server, things);
    const linux = await answerTo(request());
    await learn();
    expect(await answerTo(request())).toEqual(linux);
    expect(linux).toMatchObject(expected);
    expect(rig.counters()).toMatchObject({ kernel: 1, xdp: 1 });
  });

  async function compare(spec = {}) {
    const xdp = await answerTo(request(spec));
    expect(rig.counters()).toMatchObject({ kernel: 0, xdp: 1 });
    await rig.listen({ mode: "kernel", port });
    expect(await answerTo(request(spec))).toEqual(xdp);
    expect(rig.counters()).toMatchObject({ kernel: 1, xdp: 0 });
    return xdp;
  }

  it("a socket needs no tree where no rule looks at its options, and its answers have its DSCP", async () => {
    await start({ ...owned, options: [...marked(7).options, ...classed.options] }, [
      "rule fwmark 0x100/0x100 lookup 100",
    ]);
    expect(await compare({ dscp: 46 })).toMatchObject({ dscp: 4 });
  });

  if (family === 6) {
    it("Linux routes a SYN-ACK without its traffic class, and so does XDP", async () => {
      await start(classed, [table, "rule tos 0x10 lookup 100"]);
      expect(await compare()).toMatchObject({ dstMac: macOf(2), dscp: 4 });
    });
  }

  it("each member of a SO_REUSEPORT group is answered for with its own mark and DSCP", async () => {
    const shared: ServerSpec["options"] = [[SOL_SOCKET, SO.reusePort, 1]];
    await start({ options: [...shared, ...marked(7).options, ...classed.options] }, [
      table,
      "rule fwmark 7 lookup 100",
    ]);
    await serveUploads(net.server, port, { options: shared });
    await publish([{ mark: 7, user: 0, device: 0, tos: 0, ipv6: family === 6 }]);
    const requests = Array.from({ length: 24 }, () => request({ srcMac: macOf(2) }));
    const replies = requests.map((each) => rig.run(each).reply);
    expect(new Set(replies.map(({ dstMac, dscp }) => `${dstMac} ${dscp}`))).toEqual(
      new Set([`${macOf(2)} 0`, `${macOf(3)} 4`]),
    );
    await rig.listen({ mode: "kernel", port });
    for (const [index, { dstMac, dscp }] of replies.slice(0, 8).entries()) {
      expect(await answerTo(requests[index])).toMatchObject({ dstMac, dscp });
    }
  });

  function reflectTos() {
    net.server.setSysctls({ "net.ipv4.tcp_reflect_tos": 1 });
    onTestFinished(() => net.server.setSysctls({ "net.ipv4.tcp_reflect_tos": 0 }));
  }

  it("with tcp_reflect_tos, an answer has the DSCP of its SYN, and not its ECN bits", async () => {
    reflectTos();
    await start(classed);
    expect(await compare({ dscp: 43, ecn: 2 })).toMatchObject({ dscp: 43, ecn: 0 });
  });

  it("the short path keeps to the socket's tree, and reflects each SYN's own DSCP", async () => {
    reflectTos();
    await start(marked(7), [`route default ${via(3)} advmss 1000 table 100`, "rule fwmark 7 lookup 100"]);
    await answerTo(request());
    await learn();
    await rig.listen({ mode: "kernel", port, pressureHalfOpen: 1 });
    const frameOf = (dscp: number) => tcpFrame(request({ srcMac: macOf(3), dscp }));
    // A precedent lasts for one tick of the kernel's clock, so now and then a try misses it.
    const tries = Array.from({ length: 30 }, () => [frameOf(1), frameOf(43)]).map(([first, second]) =>
      net.server.inside(() => rig.behind(first, () => testRun(rig.front.xdp, second))),
    );
    expect(tries.map(({ extended }) => extended)).toContain(false);
    for (const { value } of tries) expect(parseTcp(value.frame)).toMatchObject({ mss: 1000, dscp: 43 });
  });

  it("a SYN is left to the kernel if the socket's route is a tunnel that the agent's packets do not take", async () => {
    await start(marked(7), ["route default dev tun0 table 100", "rule fwmark 7 lookup 100"]);
    rig.run(request());
    await learn();
    expect(rig.outcome(request())).toBe("pass");
  });

  it.each(["sport 8000-9000", "dport 1024-60000"])("so is one that the rule %s sends by a tunnel", async (selector) => {
    await start({}, ["route default dev tun0 table 100", `rule ${selector} lookup 100`]);
    expect(rig.outcome(request())).toBe("pass");
    expect(rig.gauge("lastUnknownWay")).not.toBe(0);
  });

  const parcelFor = (spec: SegmentSpec) => {
    expect(rig.outcome(spec)).toBe("courier");
    return waitFor("the parcel", () => parcels.find(({ dport }) => dport === spec.sport));
  };

  it("the agent sends by a tunnel that every socket takes", async () => {
    await start(marked(6), [`route ${client} dev tun0`, "rule fwmark 7 lookup 100"]);
    rig.run(request());
    await learn();
    expect(await parcelFor(request())).toMatchObject({ outlet: ROUTED_BY_HOST });
  });

  it("an answer to a balancer passes the firewall, if a mark selects a route without a gateway", async () => {
    await start({}, ["route default dev tun0 table 100", "rule fwmark 7 lookup 100"]);
    expect(await parcelFor(request())).toMatchObject({ outlet: ROUTED_BY_HOST });
  });

  it.each([
    ["another gateway", `route ${client} ${via(2, 1)}`],
    ["no route", `route unreachable ${client}`],
  ])("where a connection's mark replaces %s, only a SYN from the marked gateway is answered", async (_name, usual) => {
    await start({}, [usual, table, "rule fwmark 7 lookup 100"]);
    rig.setGauge("routedByConnection", 1);
    expect(rig.run(request({ srcMac: macOf(3) })).reply.dstMac).toBe(macOf(3));
    expect(rig.outcome(request({ src: subnetAddress(family, 0, 77) }))).toBe("reply");
    expect(rig.gauge("lastUnknownWay")).toBe(0);
    expect(rig.outcome(request())).toBe("pass");
    expect(rig.gauge("lastUnknownWay")).not.toBe(0);
  });

  it("an answer passes a firewall that edits it, unless the socket has a route of its own", async () => {
    await start({});
    rig.setGauge("firewallEdits", 1);
    expect(await parcelFor(request({ srcMac: macOf(2) }))).toMatchObject({ outlet: ROUTED_BY_HOST });
    await start(marked(7), [table, "rule fwmark 7 lookup 100"]);
    rig.run(request());
    await learn();
    rig.setGauge("firewallEdits", 1);
    expect(rig.outcome(request())).toBe("pass");
  });

  it.each([
    ["its client", (from) => [`${from} dst ${client} ${ESP}`], "pass"],
    ["another client", (from) => [`${from} dst ${forgedAddress(family, 2)} ${ESP}`], "reply"],
    ["another address", () => [`src ${subnetAddress(family, 1, 1)} dst ${clients} ${ESP}`], "reply"],
    ["its port", (from) => [`${from} dst ${clients} proto tcp sport ${port} ${ESP}`], "pass"],
    ["another port", (from) => [`${from} dst ${clients} proto tcp sport ${port - 1} ${ESP}`], "reply"],
    ["UDP", (from) => [`${from} dst ${clients} proto udp ${ESP}`], "reply"],
    ["a tunnel device", (from) => [`${from} dst ${clients} mark 5 ${ESP}`], "reply"],
    [
      "all but its client",
      (from) => [`${from} dst ${client} dir out priority 1`, `${from} dst ${clients} priority 2 ${ESP}`],
      "reply",
    ],
  ])("under an IPsec policy for %s, generic XDP answers only in the clear", async (_name, policies, outcome) => {
    await start({});
    onTestFinished(() => void ip(["xfrm policy flush"]));
    ip(policies(`src ${subnetAddress(family, 0, 1)}`).map((policy) => `xfrm policy add ${policy}`));
    await publish();
    expect(rig.outcome(request())).toBe(outcome);
  });

  it("the last of the trees is found, and a socket beyond them is left to the kernel", async () => {
    await start(marked(7), [table, "rule fwmark 7 lookup 100"]);
    rig.run(request());
    const own = await waitFor("the request for a tree", () => wanted[0]);
    const others = Array.from({ length: MAX_SENDERS }, (_, index) => ({ ...own, mark: 100 + index }));
    await publish([...others.slice(1), own]);
    expect(rig.run(request()).reply.dstMac).toBe(macOf(3));
    await publish([...others, own]);
    expect(rig.outcome(request())).toBe("pass");
  });

  it.each(["01:00:5e:00:01:01", "ff:ff:ff:ff:ff:ff"])(
    "a SYN to %s is left to the kernel, unless denied",
    async (dstMac) => {
      await start({});
      expect(rig.outcome(request({ dstMac }))).toBe("pass");
      expect(rig.gauge("lastGroupSyn")).not.toBe(0);
      await rig.listen({ mode: "kernel", port, deny: [parsePrefix(clients)] });
      expect(rig.outcome(request({ dstMac }))).toBe("drop: denied");
    },
  );

  it("an MPTCP socket gets the SYNs that join a connection, but none that it would take for plain ones", async () => {
    const join = option.raw(30, [0x10, 0, ...Array(8).fill(1)]);
    const [capable, short] = [option.raw(30, [0x01, 0x01]), option.raw(30, [0x10, 0])];
    const outcomes = () =>
      [[join], [capable], [short], [capable, join], [join, capable]].map((options) =>
        rig.outcome(request({ options })),
      );
    await start({});
    expect(outcomes()).toEqual(Array(5).fill("reply"));
    await start({ protocol: IPPROTO_MPTCP });
    net.server.setSysctls({ "net.ipv4.tcp_syncookies": 2, "net.ipv4.tcp_timestamps": 2 });
    onTestFinished(() => net.server.setSysctls({ "net.ipv4.tcp_syncookies": 1, "net.ipv4.tcp_timestamps": 1 }));
    // The kernel's own cookie primes the socket.
    new KernelView(rig.front).describeHost({ ticksPerSecond: 100, largestReceiveBuffer: 0, hostLosesRequests: 0 });
    await answerTo(request());
    expect(outcomes()).toEqual(["pass", ...Array(4).fill("reply")]);
  });
});
