import { once } from "node:events";
import type { Socket } from "node:net";
import { describe, expect, test } from "vitest";
import { connect, dropAt, exchange, FAMILIES, type Network, serve, startAgent, testNetwork } from "../support/index.js";

const FLAGS = ["--listen", ":80", "--upstream", "127.0.0.1:8080"];

async function echo(socket: Socket, text: string): Promise<void> {
  socket.write(text);
  const [answer] = await once(socket, "data");
  expect(answer.toString()).toBe(text);
}

async function startEchoProxy({ server }: Network) {
  await serve(server, { port: 8080 }, (socket) => socket.pipe(socket));
  return startAgent(server, { flags: FLAGS });
}

const connectBoth = ({ client, server }: Network) =>
  FAMILIES.map((family) => connect(client, server, { port: 80, family }));

describe.each(["native", "generic"] as const)("in %s mode", (xdp) => {
  test("an empty neighbour table costs no SYN, and a connection outlives the router's MAC address", async () => {
    const net = await testNetwork({ xdp, router: true });
    await startEchoProxy(net);
    const router = net.neighbour.host;
    for (const host of [net.server, router]) host.ip("neighbour flush dev eth0");
    const sockets = connectBoth(net);
    for (const socket of sockets) await echo(socket, "before");
    expect(sockets.map(({ info }) => info.retransmissions)).toEqual([0, 0]);

    // This empties the router's table too, so it must resolve the server again, through XDP.
    router.ip("link set eth0 address 02:00:00:00:00:99");
    for (const socket of sockets) await echo(socket, "after");
  });

  test("a connection that the kernel held before the agent started goes on", async () => {
    const net = await testNetwork({ xdp });
    await serve(net.server, { port: 80 }, (socket) => socket.pipe(socket));
    const sockets = connectBoth(net);
    for (const socket of sockets) await echo(socket, "before");

    await serve(net.server, { port: 8080 }, (socket) => socket.end("through the agent"));
    await startAgent(net.server, { flags: FLAGS });
    expect((await exchange(net.client, net.server, { port: 80 })).response.toString()).toBe("through the agent");
    for (const socket of sockets) {
      await echo(socket, "after");
      await once(socket.end(), "close");
    }
  });

  test("a client of a killed agent gets a reset from the next one's XDP", async () => {
    const net = await testNetwork({ xdp });
    const first = await startEchoProxy(net);
    const sockets = connectBoth(net);
    for (const socket of sockets) await echo(socket, "before");

    // While no agent is attached the kernel would reset these itself, at any late ACK.
    const unmute = dropAt(net.client, "output", "tcp dport 80");
    await first.process.stop("SIGKILL");
    const second = await startAgent(net.server, { flags: FLAGS });
    const failures = sockets.map((socket) => once(socket, "error"));
    unmute();
    for (const socket of sockets) socket.write("after");
    for (const [error] of await Promise.all(failures)) expect(error.code).toMatch(/ECONNRESET|EPIPE/);
    expect(await second.metric("tfoctl_xdp_events_total", { event: "reset_sent" })).toBeGreaterThanOrEqual(2);
  });
});
