// Crowds of the kernel's own clients, and a well-behaved one that comes meanwhile.
import { once } from "node:events";
import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { endOf, listenerStatus, listenerToml } from "../support/control.js";
import {
  type Agent,
  connect,
  expectBytes,
  noise,
  serve,
  sharedNetwork,
  startAgent,
  waitFor,
} from "../support/index.js";
import { ECHO_LISTENER, ECHO_PORT, expectEcho, openEcho, serveEchoUpstream } from "./echo.js";

const MIB = 1 << 20;
const BUDGET = 4 * MIB;
const PLACES = 20;
const PORT = { deaf: 80, echo: 81, download: 82, few: 83, impatient: 84 };
const OTHER_SOURCE = "198.18.0.3";
const DOWNLOAD = noise(MIB / 4);

const network = sharedNetwork();
const deafSockets: Socket[] = [];
let agent: Agent;

beforeAll(async () => {
  const { client, server } = network;
  client.exec(["ip", "address", "add", `${OTHER_SOURCE}/24`, "dev", "eth0"]);
  // Small kernel buffers, so that the crowd soon fills the agent's.
  for (const host of [client, server]) host.exec(["sysctl", "net.ipv4.tcp_wmem=4096 16384 65536"]);
  await serveEchoUpstream(server);
  await serve(server, { address: "127.0.0.1", port: 8080 }, (socket) => deafSockets.push(socket.pause()));
  await serve(server, { address: "127.0.0.1", port: 8082 }, (socket) => socket.end(DOWNLOAD));
  const toml = [
    `buffer_memory = "${BUDGET / MIB}MiB"\n`,
    ECHO_LISTENER,
    listenerToml(PORT.deaf, 8080),
    listenerToml(PORT.echo, 7007),
    listenerToml(PORT.download, 8082),
    listenerToml(PORT.few, 7007, `max_connections = ${PLACES}`),
    listenerToml(PORT.impatient, 8082, 'user_timeout = "1s"'),
  ];
  agent = await startAgent(server, { toml: toml.join("") });
});

const counted = (event: string) => agent.metric("tfoctl_engine_events_total", { event });
const open = (port: number) => connect(network.client, network.server, { port, receiveBuffer: 4096 }).pause();

function crowd(count: number, make: () => Socket): Socket[] {
  const sockets = Array.from({ length: count }, () => make().on("error", () => {}));
  onTestFinished(async () => {
    for (const socket of [...sockets, ...deafSockets.splice(0)]) socket.destroy();
    expect(await counted("fault")).toBe(0);
  });
  return sockets;
}

async function expectOthersServed(...others: { port: number; sourceAddress?: string }[]): Promise<void> {
  await waitFor("half the budget in use", async () => (await agent.metric("tfoctl_buffer_bytes")) > BUDGET / 2);
  for (const other of others) {
    const socket = await openEcho(network, other);
    await expectEcho(socket, MIB);
    socket.destroy();
  }
  expect(await agent.metric("tfoctl_buffer_bytes")).toBeLessThanOrEqual(BUDGET);
}

test("a client that stops reading for several user timeouts gets its whole download", async () => {
  const [probes, socket] = [await counted("window_probe"), open(PORT.impatient)];
  await sleep(3500);
  await expectBytes(socket, DOWNLOAD);
  socket.destroy();
  expect(await counted("window_probe")).toBeGreaterThan(probes);
});

test("an address that fills max_connections with idle connections gives one up to another", async () => {
  const hog: Socket[] = [];
  while (hog.length < PLACES) hog.push(await openEcho(network, { port: PORT.few }));
  const firstEnd = endOf(hog[0]);
  await openEcho(network, { port: PORT.few, sourceAddress: OTHER_SOURCE });
  expect([await firstEnd, await counted("connection_evicted")]).toEqual(["ECONNRESET", 1]);
  expect((await listenerStatus(agent, PORT.few)).connections).toBe(PLACES);
  await Promise.all(hog.slice(1).map((socket) => expectEcho(socket)));
});

test.each([
  ["an upstream that stops reading", PORT.deaf, []],
  ["an echo that they never read", PORT.echo, [{ port: PORT.echo, sourceAddress: OTHER_SOURCE }]],
])("thirty uploads to %s stop nobody else", async (_, port, neighbours) => {
  const upload = noise(4 * BUDGET);
  crowd(30, () => open(port).end(upload));
  await expectOthersServed({ port: ECHO_PORT }, ...neighbours);
});

test("nine hundred clients that read a little now and then stop nobody else", async () => {
  const before = await counted("buffer_reclaimed");
  const readers: Socket[] = [];
  while (readers.length < 900) {
    const more = crowd(100, () => open(PORT.download));
    await Promise.allSettled(more.map((socket) => once(socket, "readable")));
    readers.push(...more);
  }
  const sipping = setInterval(() => readers.map((socket) => socket.read(1000)), 500);
  onTestFinished(() => clearInterval(sipping));
  await expectOthersServed({ port: ECHO_PORT });
  await expectBytes(
    connect(network.client, network.server, { port: PORT.download, sourceAddress: OTHER_SOURCE }),
    DOWNLOAD,
  );
  expect(await counted("buffer_reclaimed")).toBeGreaterThan(before);
});
