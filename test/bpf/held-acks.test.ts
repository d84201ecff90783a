import { expect, test } from "vitest";
import { startStalled } from "../e2e/hosts/servers.js";
import { kernelListener } from "../e2e/kernel-listener.js";
import { addRules, connect, FAMILIES, type Network, startAgent, testNetwork, waitFor } from "../support/index.js";

const PORT = 25;

function letOnlyAnswersOut({ server }: Network): void {
  addRules(
    server,
    "chain out { type filter hook output priority filter; meta l4proto tcp ct state != established drop; }",
  );
}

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

test.each([
  ["the firewall lets only established flows out", letOnlyAnswersOut],
  ["only a rule for the port has a route to the client", routeByPort],
])("a repeated SYN-ACK leaves as the first did, where %s", async (_name, change) => {
  // So far apart that every SYN is answered before an ACK fills the queue.
  const net = await testNetwork({ roundTripMs: 300 });
  change(net);
  const application = await startStalled(net.server, PORT);
  const agent = await startAgent(net.server, { toml: kernelListener(PORT, 'syn_cookies = "always"') });

  const families = [...FAMILIES, ...FAMILIES, ...FAMILIES];
  let greeted = 0;
  for (const family of families) connect(net.client, net.server, { port: PORT, family }).once("data", () => greeted++);
  const lost = () => agent.metric("tfoctl_drops_total", { reason: "accept_queue_full" });
  await waitFor("the lost ACKs", async () => (await lost()) >= families.length - 2);
  application.signal("SIGCONT");
  await expect.poll(() => greeted, { timeout: 10_000 }).toBe(families.length);
});
