import { expect, test } from "vitest";
import { listenerToml } from "../support/control.js";
import { connect, dropAt, startAgent, testNetwork, waitFor } from "../support/index.js";
import { onTheWay } from "./hosts/routes.js";
import { serveUploads } from "./hosts/servers.js";
import { listenerOf, upload } from "./hosts/visits.js";
import { kernelListener } from "./kernel-listener.js";

const PORT = 80;
const UPSTREAM = 7007;
const OTHER_MAC = "02:00:00:00:00:77";

test.each([
  ["a kernel", kernelListener(PORT, 'syn_cookies = "always"')],
  ["an engine", listenerToml(PORT, UPSTREAM, 'syn_cookies = "always"')],
])("%s listener answers no SYN for another MAC address, until a device of the host has it", async (_name, toml) => {
  const net = await testNetwork();
  net.server.ip("link set eth0 promisc on");
  onTheWay(net, `ether daddr set ${OTHER_MAC}`);
  await serveUploads(net.server, toml.includes("upstream") ? UPSTREAM : PORT);
  const agent = await startAgent(net.server, { toml });
  const syns = async () => (await listenerOf(agent, PORT)).syns;

  const client = connect(net.client, net.server, { port: PORT });
  await waitFor("a repeated SYN", () => !client.info.connecting || client.info.retransmissions > 0);
  expect([client.info.connecting, (await syns()).xdp]).toEqual([true, 0]);
  client.destroy();

  // As keepalived makes for a virtual router.
  net.server.setSysctls({ "net.ipv4.conf.all.rp_filter": 0, "net.ipv4.conf.default.rp_filter": 0 });
  net.server.ip(`link add link eth0 name vrrp address ${OTHER_MAC} up type macvlan`);
  await waitFor("XDP's answer", async () => (await upload(net, { port: PORT })) && (await syns()).xdp > 0);
});

test("SYNs from a multicast MAC address are the kernel's to serve, and a flood of them is reported", async () => {
  const net = await testNetwork();
  onTheWay(net, "ether saddr set 03:bf:00:00:00:77");
  await serveUploads(net.server, PORT, { backlog: 4 });
  const agent = await startAgent(net.server, { toml: kernelListener(PORT, 'syn_cookies = "always"') });
  expect(await upload(net, { port: PORT })).toBeDefined();
  expect(await listenerOf(agent, PORT)).toMatchObject({ protected: true, syns: { xdp: 0 } });

  const silence = dropAt(net.client, "input", "meta l4proto tcp");
  const clients = Array.from({ length: 20 }, () => connect(net.client, net.server, { port: PORT }));
  await waitFor("the cause", async () => (await listenerOf(agent, PORT)).whyUnprotected?.cause === "headers");
  for (const client of clients) client.destroy();
  silence();
  expect(await upload(net, { port: PORT })).toBeDefined();
});
