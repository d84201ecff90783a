import { beforeAll, expect, test } from "vitest";
import { option } from "../kit/index.js";
import { tell } from "../support/control.js";
import { type Agent, type ScriptedClient, ScriptedClients, sharedNetwork, startAgent } from "../support/index.js";
import { IPPROTO_MPTCP, serveUploads } from "./hosts/servers.js";
import { kernelListener } from "./kernel-listener.js";

const net = sharedNetwork();
const KINDS = [
  { kind: "tfoctl", port: 80, protocol: 0 },
  { kind: "Linux", port: 81, protocol: IPPROTO_MPTCP },
];
const waiting = new Map<number, ScriptedClient>();
let agent: Agent;

// Each handshake is begun by one agent and ended under its second successor, which has issued no cookie itself.
beforeAll(async () => {
  for (const { port, protocol } of KINDS) await serveUploads(net.server, port, { protocol });
  agent = await startAgent(net.server, {
    toml: KINDS.map(({ port }) => kernelListener(port, 'syn_cookies = "always"')).join(""),
  });
  const clients = new ScriptedClients(net);
  for (const { port } of KINDS) {
    waiting.set(port, clients.create(4, port));
    await waiting.get(port).open({ options: [option.mss(1460), option.nop(2), option.timestamps(1, 0)] });
  }
  for (let round = 0; round < 2; round++) expect(await tell(agent, "upgrade")).toMatchObject({ code: 0 });
}, 120_000);

test.each(KINDS)("a SYN cookie of the kind that $kind makes outlives upgrades", async ({ port }) => {
  const client = waiting.get(port);
  client.send({ flags: "PA", seq: 1, ack: 1, data: "POST" });
  expect(await client.next("an answer")).toMatchObject({ flags: "A", ack: 5 });
  expect(await agent.metric("tfoctl_xdp_events_total", { listener: `:${port}`, event: "syn_cookie_verified" })).toBe(1);
});

test("the last agent puts back the sysctl that the first one changed", async () => {
  expect(net.server.sysctl("net.ipv4.tcp_timestamps")).toBe("2");
  expect(await agent.stop()).toMatchObject({ code: 0 });
  expect(net.server.sysctl("net.ipv4.tcp_timestamps")).toBe("1");
});
