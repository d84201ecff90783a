import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { addRules, connect, FAMILIES, type Network, startAgent, testNetwork, waitFor } from "../support/index.js";
import { startStalled } from "./hosts/servers.js";
import { listenerOf } from "./hosts/visits.js";
import { kernelListener } from "./kernel-listener.js";

const PORT = 25;

function routeByPort({ server, client, neighbour }: Network): void {
  for (const family of FAMILIES) {
    const lines = [
      `route add default via ${neighbour.address[family]} table 100`,
      `rule add sport ${PORT} lookup 100`,
      `route add unreachable ${client.address(family)}`,
    ];
    server.exec(["ip", `-${family}`, "-batch", "-"], `${lines.join("\n")}\n`);
  }
}

const rules = (chains: string) => (net: Network) => addRules(net.server, chains);

test.each([
  ["with our cookie", () => {}],
  ["with Linux's cookie", rules("chain nat { type nat hook postrouting priority srcnat; }")],
  [
    "where the firewall lets only established flows out",
    rules("chain out { type filter hook output priority filter; meta l4proto tcp ct state != established drop; }"),
  ],
  ["where only a rule for the port has a route to the client", routeByPort],
])("clients that wait for a greeting get it though their ACK met a full queue, %s", async (_name, change) => {
  // So far apart that every SYN is answered before an ACK fills the queue.
  const net = await testNetwork({ roundTripMs: 300 });
  const { server, client } = net;
  change(net);
  const application = await startStalled(server, PORT);
  const agent = await startAgent(server, { toml: kernelListener(PORT, 'syn_cookies = "always"') });

  const sockets = [...FAMILIES, ...FAMILIES, ...FAMILIES].map((family) =>
    connect(client, server, { port: PORT, family }),
  );
  for (const socket of sockets) onTestFinished(() => void socket.destroy());
  const greetings = sockets.map(async (socket) => String(await once(socket, "data")));
  await waitFor(
    "a lost ACK",
    async () => (await agent.metric("tfoctl_drops_total", { reason: "accept_queue_full" })) > 0,
  );
  application.signal("SIGCONT");

  expect(await Promise.all(greetings)).toEqual(sockets.map(() => "hello"));
  expect(await listenerOf(agent, PORT)).toMatchObject({ protected: true, syns: { kernel: 0 } });
});
