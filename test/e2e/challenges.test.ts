import { beforeAll, expect, it, onTestFinished } from "vitest";
import {
  type Agent,
  addRules,
  connect,
  dropAt,
  ScriptedClients,
  sharedNetwork,
  startAgent,
  waitFor,
} from "../support/index.js";
import { serveUploads } from "./hosts/servers.js";
import { fill, listenerOf } from "./hosts/visits.js";
import { kernelListener } from "./kernel-listener.js";

// One client's failure may be a lucky guess, or its server's reset. The last guard acts on it if the client proves otherwise.

const net = sharedNetwork();
const ports = Array.from({ length: 4 }, (_, index) => 8000 + index);
let agent: Agent;

beforeAll(async () => {
  agent = await startAgent(net.server, {
    toml: ports.map((port) => kernelListener(port, 'syn_cookies = "always"')).join(""),
  });
});

/** The agent does not know a segment's numbers, so it cannot tell that this drops an ACK and no SYN. */
async function serveBroken() {
  const port = ports.shift();
  await serveUploads(net.server, port);
  onTestFinished(dropAt(net.server, "input", `tcp dport ${port} ct state new tcp ackseq != 0`));
  await waitFor("the verdict", async () => {
    const listener = await listenerOf(agent, port);
    return listener.protected && !listener.verdictPending;
  });
  return port;
}

/** Guesses are counted only once a cookie is out, so this first fetches one. */
async function floodWithAcks(port: number) {
  await new ScriptedClients(net).create(4, port, "198.19.0.1").open();
  const flood = await fill(net, { kind: "ack", port, rate: 50_000 });
  onTestFinished(async () => void (await flood.stop()));
}

const hasTripped = (port: number) => new RegExp(`:${port}.*handshakes_fail`).test(agent.log);

async function expectTripByOneClient(port: number, options = {}) {
  const { xdp } = (await listenerOf(agent, port)).syns;
  const socket = connect(net.client, net.server, { port, ...options });
  onTestFinished(() => void socket.destroy());
  await waitFor("the warning", () => hasTripped(port));
  expect((await listenerOf(agent, port)).syns).toMatchObject({ xdp: xdp + 1, kernel: 0 });
  expect(socket.destroyed).toBe(false);
}

it.each([4, 6])("in a flood of ACKs, one client of IPv%i without timestamps is enough", async (family) => {
  net.client.setSysctls({ "net.ipv4.tcp_timestamps": 0 });
  onTestFinished(() => net.client.setSysctls({ "net.ipv4.tcp_timestamps": 1 }));
  const port = await serveBroken();
  await floodWithAcks(port);
  await expectTripByOneClient(port, { family, data: "x" });
});

it("one client is enough while servers reset other connections", async () => {
  const port = await serveBroken();
  await serveUploads(net.server, 80, { answer: (client) => client.resetAndDestroy() });
  const resets = setInterval(() => connect(net.client, net.server, { port: 80 }).on("error", () => {}), 20);
  onTestFinished(() => clearInterval(resets));
  await expectTripByOneClient(port);
});

it("in a flood of ACKs, one client with Linux's own cookie is enough", async () => {
  onTestFinished(addRules(net.server, "chain nat { type nat hook postrouting priority srcnat; }"));
  const port = await serveBroken();
  await floodWithAcks(port);
  await expectTripByOneClient(port);
});
