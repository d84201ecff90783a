import { expect, test } from "vitest";
import { connect, startAgent, testNetwork, waitFor } from "../support/index.js";
import { onTheWay } from "./hosts/routes.js";
import { serveUploads } from "./hosts/servers.js";
import { listenerOf, upload } from "./hosts/visits.js";
import { kernelListener } from "./kernel-listener.js";

const PORT = 80;
const OTHER_MAC = "02:00:00:00:00:77";

test("a SYN for another MAC address is not answered until a device of the host has that address", async () => {
  const net = await testNetwork();
  net.server.ip("link set eth0 promisc on");
  onTheWay(net, `ether daddr set ${OTHER_MAC}`);
  await serveUploads(net.server, PORT);
  const agent = await startAgent(net.server, { toml: kernelListener(PORT, 'syn_cookies = "always"') });
  const syns = async () => (await listenerOf(agent, PORT)).syns;

  const client = connect(net.client, net.server, { port: PORT });
  await waitFor("the SYN", async () => Object.values(await syns()).some(Boolean));
  expect([client.info.connecting, (await syns()).xdp]).toEqual([true, 0]);
  client.destroy();

  // As keepalived makes for a virtual router.
  net.server.setSysctls({ "net.ipv4.conf.all.rp_filter": 0, "net.ipv4.conf.default.rp_filter": 0 });
  net.server.ip(`link add link eth0 name vrrp address ${OTHER_MAC} up type macvlan`);
  await waitFor("XDP's answer", async () => (await upload(net, { port: PORT })) && (await syns()).xdp > 0);
});
