import { expect, test } from "vitest";
import { listenerStatus, listenerToml } from "../support/control.js";
import { ScriptedClients, serve, startAgent, testNetwork, waitFor } from "../support/index.js";

test("a copy of the segment that ended a stateless handshake is reset after the close, and not served", async () => {
  const network = await testNetwork();
  let served = 0;
  await serve(network.server, { port: 8080, address: "127.0.0.1" }, (socket) => {
    served++;
    socket.pipe(socket);
  });
  const agent = await startAgent(network.server, { toml: listenerToml(80, 8080, 'syn_cookies = "always"') });
  const client = new ScriptedClients(network).create(4, 80);
  const request = { flags: "PA", seq: 1, ack: 1, data: "pay once" };
  await client.open();
  client.send(request);
  await client.read(8);
  client.send({ flags: "FA", seq: 9, ack: 9 });
  await client.next("the server's FIN", ({ flags }) => flags.includes("F"));
  client.send({ flags: "A", seq: 10, ack: 10 });
  await waitFor("the close", async () => (await listenerStatus(agent, 80)).connections === 0);

  client.send(request);
  await client.next("the reset", ({ flags }) => flags.includes("R"));
  expect([served, await agent.metric("tfoctl_drops_total", { reason: "syn_cookie_replayed" })]).toEqual([1, 1]);
});
