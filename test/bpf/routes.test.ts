import type { Server } from "node:net";
import { afterEach, beforeAll, beforeEach, describe, expect, it, onTestFinished } from "vitest";
import { PARCEL_RING_BYTES, Parcel } from "../../agent/abi/routing.js";
import { ROUTED_BY_HOST } from "../../agent/abi/verdict.js";
import { finish } from "../../agent/base/steps.js";
import { readRingBuffer } from "../../agent/linux/libbpf-map.js";
import { setSocketOption } from "../../agent/linux/libc.js";
import { startCourier } from "../../agent/routing/courier.js";
import { MAX_ROUTES } from "../../agent/routing/routes.js";
import { surveyHost } from "../../agent/routing/survey.js";
import { formatAddress } from "../../agent/wire/address.js";
import { CLIENT_MAC, parseTcp, Random, SERVER_MAC, tcpFrame } from "../kit/index.js";
import {
  FAMILIES,
  FORGED_RANGE,
  forgedAddress,
  link,
  serve,
  sharedNetwork,
  subnetAddress,
  waitFor,
} from "../support/index.js";
import { newFlow, PORT, sharedRig, syn } from "./rig.js";
import { publishHost } from "./routing.js";
import { testRun, XdpAction } from "./test-run.js";

const net = sharedNetwork();
const rig = sharedRig(() => net.server);
const GATEWAYS = [2, 3, 4, 5];
const macOf = (host: number, subnet = 0) => `02:00:00:00:0${subnet}:0${host}`;
const BALANCER = "02:00:00:00:00:bb";
let listening: Server;

beforeAll(async () => {
  link(net.server, net.client, { subnet: 1 });
  net.server.ip("tuntap add tun0 mode tun", "link set tun0 mtu 1400 up");
  for (const family of FAMILIES) {
    net.server.ip(
      ...GATEWAYS.map((host) => `neighbour replace ${subnetAddress(family, 0, host)} lladdr ${macOf(host)} dev eth0`),
      `neighbour replace ${subnetAddress(family, 1, 2)} lladdr ${macOf(2, 1)} dev eth1`,
    );
  }
  listening = await serve(net.server, { port: PORT }, () => {});
});

const parcels = [];
beforeAll(() => {
  const onParcel = (outlet, frame) => parcels.push({ outlet, ...parseTcp(Buffer.from(frame)) });
  const courier = startCourier(rig.front.map("parcels"), onParcel);
  return () => courier.close();
});

/** The reply that XDP leaves to the agent. An earlier test may have left it no room for a moment. */
async function parcelFor(request) {
  await waitFor("room for a parcel", () => rig.outcome(request) === "courier");
  return waitFor("the parcel", () => parcels.find(({ dport }) => dport === request.sport));
}

beforeEach(() => rig.listen({ synCookies: "always" }));

/** The routes and rules that the running test added, which go when it ends. */
let added: [number, string][] = [];
const ipOf = (family, commands) => net.server.exec(["ip", `-${family}`, "-batch", "-"], `${commands.join("\n")}\n`);

async function add(family, ...things: string[]) {
  ipOf(
    family,
    things.map((thing) => thing.replace(" ", " add ")),
  );
  added.push(...things.map((thing): [number, string] => [family, thing.replace(" ", " del ")]));
  await publishHost(rig);
}

afterEach(() => {
  for (const family of FAMILIES) {
    ipOf(
      family,
      added
        .filter(([each]) => each === family)
        .map(([, command]) => command)
        .reverse(),
    );
  }
  added = [];
});

describe.each(FAMILIES)("over IPv%i", (family) => {
  const clients = FORGED_RANGE[family];
  const via = (host: number, subnet = 0) => `via ${subnetAddress(family, subnet, host)}`;
  const headers = family === 4 ? 40 : 60;
  const fromBalancer = (spec = {}) => syn(newFlow(family), { srcMac: BALANCER, ...spec });
  const answer = (spec = {}) => rig.run(fromBalancer(spec)).reply;

  it("a SYN-ACK and a reset go to the gateway, and not to the balancer that the frame came from", async () => {
    await publishHost(rig);
    for (const flags of ["S", "A"]) {
      expect(answer({ flags })).toMatchObject({ dstMac: CLIENT_MAC, srcMac: SERVER_MAC, checksum: "right" });
    }
  });

  it("the engine gets frames that seem to come from the gateway", async () => {
    await add(family, `route ${clients} ${via(3)} mtu 1400 advmss 1300 hoplimit 99`);
    await rig.listen();
    const first = fromBalancer();
    const { frame, verdict } = rig.run(first);
    expect(frame).toEqual(tcpFrame({ ...first, srcMac: macOf(3) }));
    expect(verdict).toMatchObject({
      kind: "syn",
      routeMtu: 1400,
      routeMss: 1300,
      hopLimit: 99,
    });
    rig.publishFlow(first);
    expect(parseTcp(rig.run({ ...first, flags: "A" }).frame).srcMac).toBe(macOf(3));
  });

  it("a SYN-ACK and a reset have the hop limit of the route, or else the host's", async () => {
    const sysctl = family === 4 ? "net.ipv4.ip_default_ttl" : "net.ipv6.conf.eth0.hop_limit";
    net.server.setSysctls({ [sysctl]: 200 });
    onTestFinished(() => net.server.setSysctls({ [sysctl]: 64 }));
    await publishHost(rig);
    expect(["S", "A"].map((flags) => answer({ flags }).ttl)).toEqual([200, 200]);
    await add(family, `route ${clients} ${via(3)} hoplimit 99`);
    expect(["S", "A"].map((flags) => answer({ flags }).ttl)).toEqual([99, 99]);
  });

  it("a client on the link gets its answer itself", async () => {
    await publishHost(rig);
    expect(answer({ src: subnetAddress(family, 0, 4) }).dstMac).toBe(macOf(4));
  });

  it.each(["unreachable", "blackhole", "prohibit"])("with a route of type %s, the answer goes back", async (type) => {
    await add(family, `route ${type} ${clients}`);
    expect(answer().dstMac).toBe(BALANCER);
  });

  it("with no neighbour yet, the answer goes back, and the agent is asked for that neighbour", async () => {
    const wanted = new Set();
    const watch = readRingBuffer(rig.front.map("wanted_neighbours"), (key) =>
      wanted.add(formatAddress(key.slice(0, 16))),
    );
    await add(family, `route ${clients} ${via(8)}`);
    expect(answer().dstMac).toBe(BALANCER);
    expect(answer({ src: subnetAddress(family, 0, 9) }).dstMac).toBe(BALANCER);
    const both = () => [8, 9].every((host) => wanted.has(subnetAddress(family, 0, host)));
    await waitFor("both requests", both).finally(() => watch.close());
  });

  it.each([
    [`from ${subnetAddress(family, 0, 1)}`, 3],
    [`from ${subnetAddress(family, 1, 1)}`, 2],
    [`ipproto tcp sport ${PORT}`, 3],
    [`sport ${PORT + 1}-1000`, 2],
    ["ipproto udp", 2],
    ["iif eth0", 2],
    ["iif lo", 3],
    ["fwmark 7", 2],
    ["not fwmark 7", 3],
  ])("under the rule %s, gateway %i is taken", async (selector, gateway) => {
    await add(family, `route default ${via(3)} table 100`, `rule ${selector} lookup 100`);
    expect(answer().dstMac).toBe(macOf(gateway));
  });

  it("rules on the client's port are told apart, also beside rules on all else", async () => {
    const own = `from ${subnetAddress(family, 0, 1)} to ${clients} sport ${PORT}`;
    await add(
      family,
      ...[3, 4].map((host) => `route default ${via(host)} table 10${host}`),
      "rule dport 49000-50000 lookup 103",
      `rule ${own} dport 700 lookup 104`,
    );
    const gateways = [699, 700, 701, 48999, 49000, 50000, 50001].map((sport) => answer({ sport }).dstMac);
    expect(gateways).toEqual([2, 4, 2, 2, 3, 3, 2].map((host) => macOf(host)));
  });

  it("a flow from a gateway that a firewall's mark can select is answered by it", async () => {
    await add(family, `route default ${via(3)} table 100`, "rule fwmark 7 lookup 100");
    expect(answer({ srcMac: macOf(3) }).dstMac).toBe(macOf(3));
    expect(answer({ srcMac: macOf(4) }).dstMac).toBe(macOf(2));
  });

  it("a kernel listener's answer to a balancer passes the firewall, if a mark can change its route", async () => {
    await rig.listen({ mode: "kernel", synCookies: "always" });
    await add(family, `route default ${via(3)} table 100`, "rule fwmark 7 lookup 100");
    expect(await parcelFor(fromBalancer())).toMatchObject({ outlet: ROUTED_BY_HOST, flags: "SA" });
    for (const gateway of [2, 3]) expect(answer({ srcMac: macOf(gateway) }).dstMac).toBe(macOf(gateway));
  });

  it("of several next hops, a flow takes the one that it came from, or else any", async () => {
    await add(family, `route ${clients} nexthop ${via(3)} nexthop ${via(4)}`);
    const taken = (srcMac) => new Set(Array.from({ length: 30 }, () => answer({ srcMac }).dstMac));
    expect(taken(macOf(4))).toEqual(new Set([macOf(4)]));
    expect(taken(BALANCER)).toEqual(new Set([macOf(3), macOf(4)]));
  });

  it("of several next hops, none is taken whose neighbour does not answer", async () => {
    await add(family, `route ${clients} nexthop ${via(7)} nexthop ${via(3)} nexthop ${via(4)} nexthop ${via(6)}`);
    expect(new Set(Array.from({ length: 60 }, () => answer().dstMac))).toEqual(new Set([macOf(3), macOf(4)]));
  });

  it.each([1, 0])("a next hop object is followed, with nexthop_compat_mode = %i", async (mode) => {
    net.server.setSysctls({ "net.ipv4.nexthop_compat_mode": mode });
    ipOf(family, [`nexthop add id 5 ${via(5)} dev eth0`]);
    added.push([family, "nexthop del id 5"]);
    await add(family, `route ${clients} nhid 5`);
    expect(answer().dstMac).toBe(macOf(5));
  });

  it("agrees with `ip route get` on random tables and rules", async () => {
    const chance = new Random(family);
    const whole = family === 4 ? 32 : 128;
    const prefix = () => {
      const free = chance.int(0, 15);
      return `${forgedAddress(family, (chance.int(0, 65535) >> free) << free)}/${whole - free}`;
    };
    const routes = ["main", "100", "101"].flatMap((table) =>
      [...new Set(Array.from({ length: 60 }, prefix))].map((to) =>
        chance.chance(0.1) && table !== "main"
          ? `route throw ${to} table ${table}`
          : `route ${to} ${via(2 + chance.int(0, 3))} table ${table}`,
      ),
    );
    await add(
      family,
      ...routes,
      `rule pref 10 lookup 100 suppress_prefixlength ${whole - 12}`,
      `rule pref 20 to ${forgedAddress(family, 0x4000)}/${whole - 14} goto 32766`,
      `rule pref 30 not to ${forgedAddress(family, 0x8000)}/${whole - 13} lookup 101`,
    );
    const sources = Array.from({ length: 500 }, () => forgedAddress(family, chance.int(0, 65535)));
    const kernel = ipOf(
      family,
      sources.map((source) => `route get ${source} from ${subnetAddress(family, 0, 1)}`),
    );
    const expected = [...kernel.matchAll(/ via \S+(\d) /g)].map(([, host]) => macOf(Number(host)));
    expect(new Set(expected).size).toBe(GATEWAYS.length);
    expect(sources.map((src) => answer({ src }).dstMac)).toEqual(expected);
  });

  it.each([
    ["", undefined, 1500 - headers],
    ["advmss 1300", undefined, 1300],
    ["mtu 1380", undefined, 1380 - headers],
    ["mtu lock 1380 advmss 1000", undefined, 1000],
    ["advmss 8000", undefined, 1500 - headers],
    ["advmss 1300", 1250, 1250],
    ["advmss 1300", 1400, 1300],
  ])("with a route of [%s] and mss = %s, the MSS is %i", async (metrics, mss, offered) => {
    await add(family, `route ${clients} ${via(2)} ${metrics}`);
    for (const mode of ["engine", "kernel"] as const) {
      await rig.listen({ mode, mss, synCookies: "always" });
      expect(answer().mss).toBe(offered);
    }
  });

  it("a kernel listener offers its socket's TCP_MAXSEG", async () => {
    const [IPPROTO_TCP, TCP_MAXSEG] = [6, 2];
    await publishHost(rig);
    await rig.listen({ mode: "kernel", synCookies: "always" });
    setSocketOption(listening._handle.fd, IPPROTO_TCP, TCP_MAXSEG, 1234);
    const { mss } = answer();
    setSocketOption(listening._handle.fd, IPPROTO_TCP, TCP_MAXSEG, 0);
    expect(mss).toBe(1234);
  });

  describe("with a route by another device", () => {
    it("generic XDP sends there itself", async () => {
      await add(family, `route ${clients} ${via(2, 1)}`);
      await publishHost(rig, { generic: true });
      const { action, frame } = rig.host.inside(() => testRun(rig.front.xdp, tcpFrame(fromBalancer())));
      expect(action).toBe(XdpAction.redirect);
      expect(parseTcp(frame)).toMatchObject({ flags: "SA", dstMac: macOf(2, 1), srcMac: macOf(1, 1) });
    });

    it.each([
      ["Ethernet", via(2, 1), () => net.server.ports[1].index, 1500],
      ["a tunnel", "dev tun0", () => ROUTED_BY_HOST, 1400],
    ])("that is %s, the agent sends, until it falls behind", async (_, hop, outlet, mtu) => {
      await add(family, `route ${clients} ${hop}`);
      for (const mode of ["engine", "kernel"] as const) {
        await rig.listen({ mode, synCookies: "always" });
        const parcel = await parcelFor(fromBalancer());
        expect(parcel).toMatchObject({ outlet: outlet(), flags: "SA", checksum: "right", mss: mtu - headers });
      }

      const request = tcpFrame(fromBalancer());
      // The courier cannot run meanwhile.
      const fate = () => testRun(rig.front.xdp, request).action;
      rig.host.inside(() => {
        for (let parcel = 0; parcel < PARCEL_RING_BYTES / Parcel.size && fate() === XdpAction.drop; ) parcel++;
      });
      expect(rig.run(request)).toMatchObject({ frame: request, counted: { kernel: 1, route_not_taken: 1 } });
    });
  });
});

it("an ordinary host's routes are a few ranges of clients, whatever its own addresses", () => {
  const host = net.lab.addHost("plain");
  const [port] = link(host, net.lab.addHost("gateway"), { subnet: 2 });
  host.ip("route add default via 198.18.2.2", "address add 198.18.2.77/32 dev eth0");
  const [ipv4] = host.inside(() => finish(surveyHost([{ index: port.index, generic: false }]))).routes;
  expect(ipv4.kind).toBe("byRemoteAddress");
  expect(ipv4.branches.map(({ choice }) => choice.hops[0].gateway?.at(-1))).toEqual([2, undefined, 2]);
});

it("with too many routes, the kernel routes each reply", async () => {
  await add(4, ...Array.from({ length: MAX_ROUTES }, (_, index) => `route ${forgedAddress(4, index)} via 198.18.0.3`));
  expect(await parcelFor(syn(newFlow(4)))).toMatchObject({ outlet: ROUTED_BY_HOST });
  expect(rig.outcome(syn(newFlow(6)))).toBe("reply");
});
