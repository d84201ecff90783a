// The router takes requests to the server by eth0, and may want the replies on eth1.
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { enableGro } from "../../agent/linux/ethtool.js";
import { option, parseTcp, tcpFrame } from "../kit/index.js";
import {
  type Agent,
  connect,
  dropAt,
  FAMILIES,
  forgedAddress,
  link,
  SUBNET_BITS,
  serve,
  sharedNetwork,
  startAgent,
  subnetAddress,
  Tap,
  testNetwork,
  waitFor,
} from "../support/index.js";
import { ECHO_LISTENER, ECHO_PORT, expectEcho, openEcho, serveEchoUpstream, startEchoAgent } from "./echo.js";

const [STATELESS, KERNEL, SMALL] = [8, 9, 10];
const LISTENERS = `${ECHO_LISTENER}max_pending_per_source = 1
[[listener]]\nlisten = ":${STATELESS}"\nupstream = "127.0.0.1:7007"\nsyn_cookies = "always"
[[listener]]\nlisten = ":${KERNEL}"\nmode = "kernel"\nsyn_cookies = "always"
[[listener]]\nlisten = ":${SMALL}"\nupstream = "127.0.0.1:7007"\nmss = 1000\n`;

test("an Ethernet tunnel's device can be served like any interface", async () => {
  const net = await testNetwork();
  for (const [host, peer, end] of [
    [net.server, net.client, 1],
    [net.client, net.server, 2],
  ] as const) {
    host.ip(
      `link add vxlan0 up type vxlan id 1 dstport 4789 remote ${peer.address()} dev eth0`,
      `address add ${subnetAddress(4, 3, end)}/24 dev vxlan0`,
    );
  }
  await serveEchoUpstream(net.server);
  await serve(net.server, { port: KERNEL }, (socket) => socket.pipe(socket));
  const agent = await startAgent(net.server, { toml: LISTENERS, interfaces: ["eth0", "vxlan0"] });
  const inside = { client: net.client, server: { address: () => subnetAddress(4, 3, 1) } };
  for (const port of [ECHO_PORT, STATELESS, KERNEL]) await expectEcho(await openEcho(inside, { port }), 100_000);
  const verified = { listener: `:${KERNEL}`, event: "syn_cookie_verified" };
  expect(await agent.metric("tfoctl_xdp_events_total", verified)).toBe(1);
});

test("a fast open that a stalled engine has yet to read survives its repeat, under pressure", async () => {
  const net = await testNetwork();
  await serveEchoUpstream(net.server);
  const agent = await startEchoAgent(net.server, "", 'syn_cookies = "always"');
  const fastOpen = () => connect(net.client, net.server, { port: ECHO_PORT, fastOpen: true, data: "early" });
  await once(
    fastOpen().on("error", () => {}),
    "data",
  );

  await agent.process.freeze();
  const repeats = () => net.client.kernelCounter("TcpExtTCPSynRetrans");
  const before = repeats();
  const echo = once(
    fastOpen().on("error", () => {}),
    "data",
  );
  await waitFor("the repeat", () => repeats() > before).finally(() => agent.process.signal("SIGCONT"));
  expect(String(await echo)).toBe("early");
});

test("a kernel listener takes a handshake's ACK and its first data on two CPUs at once", async () => {
  const net = await testNetwork({ xdp: "generic" });
  await serve(net.server, { port: KERNEL }, (socket) => socket.on("error", () => {}).pipe(socket));
  await startAgent(net.server, {
    toml: `[[listener]]\nlisten = ":${KERNEL}"\nmode = "kernel"\nsyn_cookies = "always"`,
  });
  // A timer sends the second SYN and then the ACK, while the client wakes up elsewhere and writes.
  const reopen = dropAt(net.client, "input", "meta l4proto tcp");
  const echoes = [];
  for (let count = 0; count < 200; count++) {
    echoes.push(
      openEcho(net, { port: KERNEL }).then(
        () => "echo",
        ({ code }) => code,
      ),
    );
    await sleep(3);
  }
  reopen();
  expect(new Set(await Promise.all(echoes))).toEqual(new Set(["echo"]));
});

describe.each([
  ["native", ["eth0"]],
  ["native", ["eth0", "eth1"]],
  ["generic", ["eth0"]],
] as const)("in %s mode on %j", (xdp, interfaces) => {
  const net = sharedNetwork({ xdp, router: true });
  let agent: Agent;
  let upstreams = [];

  beforeAll(async () => {
    const [, far] = link(net.server, net.neighbour.host, { subnet: 2 });
    if (xdp === "native") far.host.inside(() => enableGro(far.name));
    far.host.setSysctls({ "net.ipv4.conf.all.rp_filter": 0, [`net.ipv4.conf.${far.name}.rp_filter`]: 0 });
    net.server.setSysctls({ "net.ipv4.conf.all.rp_filter": 0, "net.ipv4.conf.eth0.rp_filter": 0 });
    (await serveEchoUpstream(net.server)).on("connection", (socket) => upstreams.push(socket));
    await serve(net.server, { port: KERNEL }, (socket) => socket.pipe(socket));
    agent = await startAgent(net.server, { toml: LISTENERS, interfaces });
  });

  /** Until the test ends, the client is routed by that subnet's link, and the other link carries no replies. */
  function routeClientBy(subnet: 0 | 2, metrics = "") {
    const client = (family) => `${subnetAddress(family, 1, 0)}/${SUBNET_BITS[family]}`;
    const via = (family) => `via ${subnetAddress(family, subnet, 2)}`;
    net.server.ip(...FAMILIES.map((family) => `route add ${client(family)} ${via(family)} ${metrics}`));
    const reopen = dropAt(net.neighbour.host, "forward", `iifname ${subnet === 0 ? "eth2" : "eth0"}`);
    onTestFinished(() => {
      net.server.ip(...FAMILIES.map((family) => `route del ${client(family)}`));
      reopen();
    });
  }

  test("each kind of listener follows a route by another device, made while the agent runs", async () => {
    const ports = [ECHO_PORT, STATELESS, KERNEL];
    const openAll = () =>
      Promise.all(FAMILIES.flatMap((family) => ports.map((port) => openEcho(net, { family, port }))));
    const earlier = await openAll();
    routeClientBy(2);
    for (const socket of [...earlier, ...(await openAll())]) await expectEcho(socket, 100_000);
    expect(await agent.metric("tfoctl_syns_total", { listener: `:${KERNEL}`, answered_by: "kernel" })).toBe(0);
  });

  test.each(FAMILIES)("a download to a silent IPv%i client finds the new route", async (family) => {
    upstreams = [];
    const socket = await openEcho(net, { family });
    routeClientBy(2);
    upstreams[0].write("news");
    expect(String(await waitFor("the news", () => socket.pause().read()))).toBe("news");
  });

  test("the engine keeps to a route's advmss, and to mss", async () => {
    routeClientBy(0, "advmss 1200");
    const segmentBytes = async (options) => (await openEcho(net, options)).info.sendMss;
    const TIMESTAMPS = 12;
    for (const family of FAMILIES) {
      await waitFor("the route's MSS", async () => (await segmentBytes({ family })) === 1200 - TIMESTAMPS);
      expect(await segmentBytes({ family, port: STATELESS })).toBe(1200 - TIMESTAMPS);
      expect(await segmentBytes({ family, port: SMALL })).toBe(1000 - TIMESTAMPS);
    }
  });

  test("a client that XDP and the engine have both answered may take XDP's answer", async () => {
    const tap = new Tap(net.neighbour);
    onTestFinished(() => tap.close());
    const ends = { src: forgedAddress(4, 44), dst: net.server.address(), dport: ECHO_PORT };
    const macs = { srcMac: net.neighbour.mac, dstMac: net.server.port.mac };
    const ask = (spec, wanted = (reply) => reply.flags === "SA") => {
      tap.send(tcpFrame({ ...ends, ...macs, seq: 100, flags: "S", ...spec }));
      return tap.next("a reply", (frame) => {
        const reply = parseTcp(frame);
        return reply?.dport === spec.sport && wanted(reply) && reply;
      });
    };
    const { fastOpen } = await ask({ sport: 2000, options: [option.fastOpen()] });
    const early = { options: [option.fastOpen(fastOpen)], data: "early" };
    expect((await ask({ sport: 2001, ...early })).ack).toBe(106);

    const first = await ask({ sport: 2002, ...early });
    const second = await ask({ sport: 2002 });
    expect([first.ack, second.ack]).toEqual([101, 101]);
    expect(second.seq).not.toBe(first.seq);
    const ack = { sport: 2002, flags: "A", seq: 101, ack: first.seq + 1, data: "late" };
    const echo = await ask(ack, ({ flags, data }) => flags.includes("R") || data.length > 0);
    expect(String(echo.data)).toBe("late");
  });
});
