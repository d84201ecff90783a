// The kernel's client against the engine, across a router that misbehaves.
import { once } from "node:events";
import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import {
  type Agent,
  addRules,
  connect,
  dropAt,
  exchange,
  expectBytes,
  expectEcho,
  FAMILIES,
  type Family,
  loseAtRandom,
  noise,
  serve,
  sharedNetwork,
  startAgent,
  turnOffloadsOff,
  waitFor,
} from "../support/index.js";

function behindRouter() {
  const net = sharedNetwork({ router: true, xdp: "generic" });
  const fixture = {
    net,
    agent: undefined as unknown as Agent,
    handle: (socket: Socket): unknown => socket.pipe(socket),
    async bothEnds(family: Family) {
      const accepted = new Promise<Socket>((resolve) => Object.assign(fixture, { handle: resolve }));
      const client = connect(net.client, net.server, { port: 80, family, receiveBuffer: 65_536 });
      onTestFinished(() => void client.destroy());
      return { client, server: await accepted };
    },
  };
  beforeAll(async () => {
    turnOffloadsOff(net.client, net.server);
    await serve(net.server, { port: 8080 }, (socket) => fixture.handle(socket));
    const flags = ["--listen", ":80", "--upstream", "127.0.0.1:8080", "--fast-open"];
    fixture.agent = await startAgent(net.server, { flags });
  });
  return fixture;
}

describe("under 2% loss each way", () => {
  const { net } = behindRouter();

  test.each(FAMILIES)("16 MB are echoed exact over IPv%i", async (family) => {
    const loss = loseAtRandom(net, 2);
    onTestFinished(loss);
    await expectEcho(connect(net.client, net.server, { port: 80, family }), 16_000_000);
    expect(loss.matched()).toBeGreaterThan(300);
  });
});

describe("with chosen packets lost", () => {
  const path = behindRouter();
  const { net } = path;

  test.each([
    ["server", "client", "dport"],
    ["client", "server", "sport"],
  ] as const)("the %s resumes when the %s's window update is lost", async (from, to, readerPort) => {
    const ends = await path.bothEnds(4);
    const data = noise(24 << 20);
    const probes = async () =>
      from === "client"
        ? net.client.kernelCounter("TcpExtTCPWinProbe")
        : path.agent.metric("tfoctl_engine_events_total", { event: "window_probe" });
    const before = await probes();
    ends[from].write(data);
    await waitFor("a probe of the closed window", async () => (await probes()) > before);

    const updates = dropAt(net.neighbour.host, "forward", `tcp ${readerPort} 80 tcp window > 0`);
    const arrival = expectBytes(ends[to], data);
    await waitFor("the update to be lost", () => updates.matched());
    // The reader soon has all that was buffered, and then no reason to speak again.
    for (let read = -1; read !== ends[to].bytesRead; await sleep(100)) read = ends[to].bytesRead;
    updates();
    await arrival;
  });

  test.each(FAMILIES)("over IPv%i, EOF follows data that the FIN overtook, and the answer is whole", async (family) => {
    const { client, server } = await path.bothEnds(family);
    const [request, answer] = [noise(1000), noise(1 << 20)];
    const held = dropAt(net.neighbour.host, "forward", "tcp dport 80 meta length > 1000");
    const passed = addRules(
      net.neighbour.host,
      "chain c { type filter hook postrouting priority 0; tcp flags & fin != 0 counter; }",
    );
    client.end(request);
    await waitFor("the FIN to pass alone", () => held.matched() && passed.matched());
    for (const remove of [held, passed]) remove();

    await Promise.all([expectBytes(server, request), once(server, "end")]);
    server.end(answer);
    await Promise.all([expectBytes(client, answer), once(client, "end")]);
  });
});

describe.each(["server", "client"] as const)("where the %s closes first", (closer) => {
  const path = behindRouter();

  test("1,000 connections in a row from one port send no SYN twice", async () => {
    const { client, server } = path.net;
    path.handle = (socket) =>
      closer === "server" ? socket.once("data", (data) => socket.end(data)) : socket.pipe(socket);
    const options = { port: 80, sourcePort: 4000, halfClose: closer === "client" };
    // The port is free again once the kernel has finished with its last connection.
    const retryIfBusy = (error) => (error.code === "EADDRNOTAVAIL" ? undefined : Promise.reject(error));
    for (let index = 0; index < 1000; index++) {
      const data = `request ${index}`;
      const attempt = () =>
        exchange(client, server, { ...options, data, fastOpen: index % 2 === 0 }).catch(retryIfBusy);
      expect((await waitFor("the source port", attempt)).response.toString()).toBe(data);
    }
    expect(client.kernelCounter("TcpExtTCPSynRetrans")).toBe(0);
  });
});

describe.each(["with", "without"] as const)("a 1,280-byte hop %s ICMP", (icmp) => {
  const path = behindRouter();

  test.each(FAMILIES)("is crossed by 1 MiB over IPv%i", async (family) => {
    const { client, server, neighbour } = path.net;
    const router = neighbour.host;
    // A route's MTU narrows only the hop: both ends still offer the MSS of their 1,500-byte links.
    router.ip(`route add ${client.address(family)} dev eth1 mtu lock 1280`);
    if (icmp === "without") {
      onTestFinished(
        dropAt(router, "output", family === 4 ? "icmp type destination-unreachable" : "icmpv6 type packet-too-big"),
      );
    }
    const event = icmp === "with" ? "path_mtu_reduced" : "path_mtu_black_hole";
    const reductions = () => path.agent.metric("tfoctl_engine_events_total", { event });
    const before = await reductions();
    const data = noise(1 << 20);
    path.handle = (socket) => socket.end(data);
    expect((await exchange(client, server, { port: 80, family })).response.equals(data)).toBe(true);
    expect(await reductions()).toBeGreaterThan(before);
  });
});
