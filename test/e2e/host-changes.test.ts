import { once } from "node:events";
import { describe, expect, test } from "vitest";
import { dropAt, FAMILIES, type Network, serve, testNetwork, waitFor } from "../support/index.js";
import { ECHO_PORT, expectEcho, openEcho, serveEchoUpstream, startEchoAgent } from "./echo.js";

const openBoth = (net: Network) => Promise.all(FAMILIES.map((family) => openEcho(net, { family })));

describe.each(["native", "generic"] as const)("in %s mode", (xdp) => {
  test("an empty neighbour table costs no SYN, and a connection outlives the router's MAC address", async () => {
    const net = await testNetwork({ xdp, router: true });
    // Replies follow the kernel's table, which by default keeps a silently changed address for up to a minute.
    for (const version of ["ipv4", "ipv6"]) {
      net.server.setSysctls({
        [`net.${version}.neigh.eth0.base_reachable_time_ms`]: 200,
        [`net.${version}.neigh.eth0.delay_first_probe_time`]: 0,
        [`net.${version}.neigh.eth0.retrans_time_ms`]: 50,
      });
    }
    await serveEchoUpstream(net.server);
    await startEchoAgent(net.server);
    const router = net.neighbour.host;
    for (const host of [net.server, router]) host.ip("neighbour flush dev eth0");
    const sockets = await openBoth(net);
    expect(net.client.kernelCounter("TcpExtTCPSynRetrans")).toBe(0);

    const isKnown = (family) => net.server.ip(`neighbour show ${router.address(family)}`).includes(net.neighbour.mac);
    await waitFor("the server to learn the router's address", async () => {
      for (const socket of sockets) await expectEcho(socket);
      return FAMILIES.every(isKnown);
    });

    // This empties the router's table too, so it must resolve the server again, through XDP.
    router.ip("link set eth0 address 02:00:00:00:00:99");
    for (const socket of sockets) await expectEcho(socket);
  });

  test("a connection that the kernel held before the agent started goes on", async () => {
    const net = await testNetwork({ xdp });
    await serve(net.server, { port: ECHO_PORT }, (socket) => socket.pipe(socket));
    const sockets = await openBoth(net);

    await serveEchoUpstream(net.server);
    const agent = await startEchoAgent(net.server);
    await openEcho(net);
    for (const socket of sockets) {
      await expectEcho(socket);
      expect(await once(socket.end(), "close")).toEqual([false]);
    }
    expect(await agent.metric("tfoctl_connections")).toBe(1);
  });

  test("a client of a killed agent gets a reset from the next one's XDP", async () => {
    const net = await testNetwork({ xdp });
    await serveEchoUpstream(net.server);
    const first = await startEchoAgent(net.server);
    const sockets = await openBoth(net);

    // While no agent is attached the kernel would reset these itself, at any late ACK.
    const unmute = dropAt(net.client, "output", `tcp dport ${ECHO_PORT}`);
    await first.process.stop("SIGKILL");
    const second = await startEchoAgent(net.server);
    const failures = sockets.map((socket) => once(socket, "error"));
    unmute();
    for (const socket of sockets) socket.write("after");
    for (const [error] of await Promise.all(failures)) expect(error.code).toMatch(/ECONNRESET|EPIPE/);
    expect(await second.metric("tfoctl_xdp_events_total", { event: "reset_sent" })).toBeGreaterThanOrEqual(2);
  });
});
