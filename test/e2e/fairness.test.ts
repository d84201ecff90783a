// Crowds of the kernel's own clients, and a well-behaved one that comes meanwhile.
import { once } from "node:events";
import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { option } from "../kit/index.js";
import { endOf, listenerStatus, listenerToml } from "../support/control.js";
import {
  type Agent,
  connect,
  expectBytes,
  noise,
  ScriptedClients,
  serve,
  sharedNetwork,
  startAgent,
  startFlood,
  testNetwork,
  waitFor,
} from "../support/index.js";
import { ECHO_LISTENER, ECHO_PORT, expectEcho, openEcho, serveEchoUpstream, startEchoAgent } from "./echo.js";

const MIB = 1 << 20;
const BUDGET = 4 * MIB;
const PLACES = 20;
const SYN_RATE = 500;
const PORT = { deaf: 80, echo: 81, download: 82, few: 83, impatient: 84, flooded: 85 };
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
    listenerToml(PORT.flooded, 7007, `max_connections = ${PLACES}`, `pressure_syn_rate = ${SYN_RATE}`),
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

describe("forged SYNs at max_connections", () => {
  const port = PORT.flooded;
  const status = () => listenerStatus(agent, port);
  const real: Socket[] = [];

  async function expectNoneCut(): Promise<void> {
    for (const socket of real) expect(socket.errored).toBeNull();
    await Promise.all(real.map((socket) => expectEcho(socket)));
    expect((await status()).connections).toBe(PLACES);
  }

  test("fast opens that took the last places give them up to real clients", async () => {
    while (real.length < PLACES - 2) real.push(await openEcho(network, { port }));
    const scripted = new ScriptedClients(network);
    const forged = [scripted.create(4, port), scripted.create(4, port)];
    for (const client of forged) {
      const { fastOpen } = await scripted.create(4, port, client.flow.src).open({ options: [option.fastOpen()] });
      await client.open({ data: "forged", options: [option.fastOpen(fastOpen)] });
    }
    for (const client of forged) await client.next("a second SYN-ACK", ({ flags }) => flags === "SA");
    scripted.tap.close();
    expect(await status()).toMatchObject({ connections: PLACES, pending: 2 });
    while (real.length < PLACES) real.push(await openEcho(network, { port, sourceAddress: OTHER_SOURCE }));
    await expectNoneCut();
  });

  test.each(["syn", "valid-cookie"] as const)("a %s flood cuts nobody, and stops in XDP", async (kind) => {
    while (real.length < PLACES) real.push(await openEcho(network, { port }));
    const [before, evicted] = [await status(), await counted("connection_evicted")];
    const flood = await startFlood(network, { kind, port, rate: 40 * SYN_RATE, seconds: 60 });
    onTestFinished(async () => void (await flood.stop()));
    await waitFor("XDP to answer", async () => (await status()).syns.xdp > before.syns.xdp + 10_000);
    await expectNoneCut();
    const { syns } = await status();
    expect(syns.engine - before.syns.engine).toBeLessThan((syns.xdp - before.syns.xdp) / 10);

    const idlestEnd = Promise.race(real.map((socket) => endOf(socket).then(() => socket)));
    const newcomer = await openEcho(network, { port, sourceAddress: OTHER_SOURCE });
    real[real.indexOf(await idlestEnd)] = newcomer;
    await expectNoneCut();
    expect(await counted("connection_evicted")).toBe(evicted + 1);
  });
});

test("with two workers, an address that fills max_connections on one gives way to another on either", async () => {
  const [places, newcomers] = [32, 8];
  const net = await testNetwork({ queues: 2 });
  net.client.exec(["ip", "address", "add", `${OTHER_SOURCE}/24`, "dev", "eth0"]);
  await serveEchoUpstream(net.server);
  const pair = await startEchoAgent(net.server, "workers = 2", `max_connections = ${places}`);
  const openMany = (length: number, options = {}) => Promise.all(Array.from({ length }, () => openEcho(net, options)));
  // A veth receives on the queue that its peer sent from, which the peer picks by a hash of the flow.
  const useQueues = (count: number) => net.client.exec(["ethtool", "-L", "eth0", "tx", String(count)]);
  useQueues(1);
  const hog = await openMany(places);
  useQueues(2);
  const others = await openMany(newcomers, { sourceAddress: OTHER_SOURCE });
  const left = () => hog.filter(({ destroyed }) => !destroyed);
  await waitFor("the resets", () => left().length <= places - newcomers);
  await Promise.all([...left(), ...others].map((socket) => expectEcho(socket)));
  const metrics = await pair.metrics();
  expect(metrics.sum("tfoctl_connections")).toBe(places);
  expect(metrics.sum("tfoctl_engine_events_total", { event: "connection_evicted" })).toBe(newcomers);
  expect(metrics.sum("tfoctl_drops_total", { reason: "max_connections" })).toBe(0);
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
