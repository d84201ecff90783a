import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { addRules, connect, FAMILIES, startAgent, testNetwork, waitFor } from "../support/index.js";
import { startStalled } from "./hosts/servers.js";
import { listenerOf } from "./hosts/visits.js";
import { kernelListener } from "./kernel-listener.js";

const PORT = 25;

test.each([
  ["our", ""],
  ["Linux's", "chain nat { type nat hook postrouting priority srcnat; }"],
])("clients that wait for a greeting get it, though the ACK of %s cookie met a full queue", async (_name, chains) => {
  // So far apart that every SYN is answered before an ACK fills the queue.
  const { server, client } = await testNetwork({ roundTripMs: 300 });
  addRules(server, chains);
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
