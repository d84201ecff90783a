import { beforeAll, expect, test } from "vitest";
import { option } from "../kit/index.js";
import { listenerStatus, listenerToml, tell } from "../support/control.js";
import {
  type Agent,
  type ScriptedClient,
  ScriptedClients,
  sharedNetwork,
  startAgent,
  waitFor,
} from "../support/index.js";
import { serveEchoUpstream } from "./echo.js";
import { IPPROTO_MPTCP, serveUploads } from "./hosts/servers.js";
import { kernelListener } from "./kernel-listener.js";

const net = sharedNetwork();
const KINDS = [
  { kind: "tfoctl", port: 80, protocol: 0 },
  { kind: "Linux", port: 81, protocol: IPPROTO_MPTCP },
];
const PORT = { tcpct: 82, replay: 83 };
const INITIATOR_COOKIE = Buffer.alloc(8, 0xc0);
const waiting = new Map<number, ScriptedClient>();
let agent: Agent;
let fastOpen: () => Promise<boolean>;

/** Sends one SYN with data to the kernel listener, and says whether the data was taken. It leaves no connection. */
async function repeatableFastOpen(clients: ScriptedClients): Promise<() => Promise<boolean>> {
  const client = clients.create(4, PORT.replay);
  const asker = clients.create(4, PORT.replay, client.flow.src);
  const { fastOpen: cookie } = await asker.open({ options: [option.fastOpen()] });
  return async () => {
    const { ack } = await client.open({ data: "POST", options: [option.fastOpen(cookie)] });
    client.send({ flags: "R", seq: ack });
    const sockets = () => net.server.exec(["ss", "-Htan", "dport", `:${client.flow.sport}`]);
    await waitFor("the kernel to forget it", () => sockets().trim() === "");
    return ack === 5;
  };
}

// Each handshake is begun by one agent and ended under its second successor, which has issued no cookie itself.
beforeAll(async () => {
  for (const { port, protocol } of KINDS) await serveUploads(net.server, port, { protocol });
  await serveUploads(net.server, PORT.replay);
  await serveEchoUpstream(net.server);
  const listeners = [
    ...KINDS.map(({ port }) => kernelListener(port, 'syn_cookies = "always"')),
    kernelListener(PORT.replay),
    listenerToml(PORT.tcpct, 7007, "[listener.tcpct]"),
  ];
  agent = await startAgent(net.server, { toml: listeners.join("") });
  const clients = new ScriptedClients(net);
  for (const { port } of KINDS) {
    waiting.set(port, clients.create(4, port));
    await waiting.get(port).open({ options: [option.mss(1460), option.nop(2), option.timestamps(1, 0)] });
  }
  waiting.set(PORT.tcpct, clients.create(4, PORT.tcpct));
  await waiting.get(PORT.tcpct).open({ options: [option.timestamps(1, 0), option.cookie(INITIATOR_COOKIE)] });
  fastOpen = await repeatableFastOpen(clients);
  expect(await fastOpen()).toBe(true);
  for (let round = 0; round < 2; round++) expect(await tell(agent, "upgrade")).toMatchObject({ code: 0 });
}, 120_000);

test.each(KINDS)("a SYN cookie of the kind that $kind makes outlives upgrades", async ({ port }) => {
  const client = waiting.get(port);
  client.send({ flags: "PA", seq: 1, ack: 1, data: "POST" });
  expect(await client.next("an answer")).toMatchObject({ flags: "A", ack: 5 });
  expect(await agent.metric("tfoctl_xdp_events_total", { listener: `:${port}`, event: "syn_cookie_verified" })).toBe(1);
});

test("so does a TCPCT cookie", async () => {
  const client = waiting.get(PORT.tcpct);
  const [{ cookie, timestamps }] = client.segments;
  const options = [option.timestamps(2, timestamps.value), option.cookiePair(INITIATOR_COOKIE, cookie)];
  client.send({ flags: "PA", seq: 1, ack: 1, data: "hello", options });
  expect(await client.read(5)).toBe("hello");
  expect(await agent.metric("tfoctl_xdp_events_total", { event: "tcpct_cookie_verified" })).toBe(1);
});

test("a kernel listener still knows a SYN whose data it took before the upgrades", async () => {
  expect(await fastOpen()).toBe(false);
  expect((await listenerStatus(agent, PORT.replay)).fastOpen).toMatchObject({ replayed: 1 });
});

test("the last agent puts back the sysctl that the first one changed", async () => {
  expect(net.server.sysctl("net.ipv4.tcp_timestamps")).toBe("2");
  expect(await agent.stop()).toMatchObject({ code: 0 });
  expect(net.server.sysctl("net.ipv4.tcp_timestamps")).toBe("1");
});
