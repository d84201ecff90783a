// Ten times each limit, against an agent whose writable memory the kernel caps (RLIMIT_DATA). That cap needs no
// cgroup, which a container may not be able to make.
import { spawnSync } from "node:child_process";
import { connect as connectLocally, type Socket } from "node:net";
import { setImmediate as yieldTurn } from "node:timers/promises";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { MAX_CLIENTS } from "../../agent/control/client-limit.js";
import { MAX_RANGES } from "../../agent/tcp/receive/reassembly.js";
import { listenerToml } from "../support/control.js";
import {
  type Agent,
  connect,
  noise,
  ScriptedClients,
  serve,
  sharedNetwork,
  startAgent,
  startFlood,
  waitFor,
} from "../support/index.js";
import { ECHO_LISTENER, ECHO_PORT, expectEcho, openEcho, serveEchoUpstream } from "./echo.js";

const MIB = 1 << 20;
const MEMORY_CAP = 320 * MIB;
const CAPPED = ["prlimit", `--data=${MEMORY_CAP}`];
const BUDGET = 2 * MIB;
const FIRST_WINDOW = 64_000;
const [DOWNLOAD_PORT, METRICS_PORT] = [80, 9413];

const network = sharedNetwork();
const times = <Item>(count: number, make: (index: number) => Item) =>
  Array.from({ length: count }, (_, at) => make(at));

beforeAll(async () => {
  await serveEchoUpstream(network.server);
  const download = noise(MIB);
  await serve(network.server, { address: "127.0.0.1", port: 8080 }, (socket) => socket.end(download));
});

async function cappedAgent(listenerSettings = ""): Promise<Agent> {
  const settings = `buffer_memory = "${BUDGET / MIB}MiB"\nmetrics.listen = "${network.server.endpoint(METRICS_PORT)}"\n`;
  const toml = settings + listenerToml(DOWNLOAD_PORT, 8080) + ECHO_LISTENER + listenerSettings;
  const agent = await startAgent(network.server, { toml, wrapper: CAPPED });
  onTestFinished(async () => {
    const faults = await agent.metric("tfoctl_engine_events_total", { event: "fault" }).catch(String);
    expect({ faults, code: (await agent.stop()).code }).toEqual({ faults: 0, code: 0 });
  });
  return agent;
}

/** Sockets whose errors are expected, and that go with the test. */
function crowd(count: number, open: () => Socket): Socket[] {
  const sockets = times(count, () => open().on("error", () => {}));
  onTestFinished(() => leave(sockets));
  return sockets;
}

function leave(sockets: Socket[]): void {
  for (const socket of sockets) socket.destroy();
}

const untilCounted = (agent: Agent, least: number, name: string, labels: Record<string, string>) =>
  waitFor(`${least} of ${name} ${JSON.stringify(labels)}`, async () => (await agent.metric(name, labels)) >= least);

test("the cap binds a Node process", () => {
  const allocate = (bytes) => spawnSync(CAPPED[0], [CAPPED[1], process.execPath, "-e", `new ArrayBuffer(${bytes})`]);
  expect(allocate(MIB).status).toBe(0);
  expect(String(allocate(MEMORY_CAP).stderr)).toContain("allocation failed");
});

test("connections: the rest are dropped, those inside are served, and so is a client afterwards", async () => {
  const limit = 100;
  const agent = await cappedAgent(`max_connections = ${limit}`);
  const inside = await openEcho(network);
  const others = crowd(10 * limit, () => connect(network.client, network.server, { port: ECHO_PORT }));
  await untilCounted(agent, 9 * limit, "tfoctl_drops_total", { reason: "max_connections" });
  expect(await agent.metric("tfoctl_connections")).toBe(limit);
  await expectEcho(inside, MIB);
  leave(others);
  await openEcho(network);
});

test("pending fast opens: the rest fall back, and a client is served meanwhile", async () => {
  const limit = 200;
  const agent = await cappedAgent(`max_pending = ${limit}\nmax_pending_per_source = ${20 * limit}`);
  const flood = { kind: "valid-cookie", port: ECHO_PORT, rate: 10_000, count: 11 * limit, seconds: 20 } as const;
  await (await startFlood(network, flood)).finished;
  await untilCounted(agent, 9 * limit, "tfoctl_fast_open_total", { result: "over_limit" });
  expect(await agent.metric("tfoctl_pending_fast_opens")).toBe(limit);
  await expectEcho(await openEcho(network), MIB);
});

test("control clients: idle ones make room, and a command is answered meanwhile", async () => {
  const agent = await cappedAgent();
  const idle = crowd(10 * MAX_CLIENTS, () => connectLocally(agent.socket).resume());
  await waitFor("the refusals", () => idle.filter(({ destroyed }) => !destroyed).length <= MAX_CLIENTS);
  const refused = await agent.metric("tfoctl_clients_refused_total", { server: "control", reason: "too_many" });
  expect(refused).toBeGreaterThanOrEqual(9 * MAX_CLIENTS);
  expect((await agent.command("status")).code).toBe(0);
  await openEcho(network);
});

test("metrics clients: idle ones make room, and a scrape is answered meanwhile", async () => {
  const agent = await cappedAgent();
  const { server } = network;
  crowd(10 * MAX_CLIENTS, () => connect(server, server, { port: METRICS_PORT, data: "GET /metr" }));
  await untilCounted(agent, 9 * MAX_CLIENTS, "tfoctl_clients_refused_total", { server: "metrics", reason: "too_many" });
  const scrape = await server.run([
    "curl",
    "--silent",
    "--noproxy",
    "*",
    `http://${server.endpoint(METRICS_PORT)}/metrics`,
  ]);
  expect(scrape.stdout).toContain("tfoctl_serving 1");
  await openEcho(network);
});

async function scriptedConnections(count: number) {
  const scripted = new ScriptedClients(network);
  onTestFinished(() => scripted.tap.close());
  const clients = times(count, () => scripted.create(4, ECHO_PORT));
  for (const client of clients) {
    await client.open();
    client.send({ flags: "A", seq: 1, ack: 1 });
  }
  return clients;
}

test("out-of-order ranges: the rest are dropped, and a client is served meanwhile", async () => {
  const agent = await cappedAgent();
  const [client] = await scriptedConnections(1);
  for (let range = 1; range <= 10 * MAX_RANGES; range++) client.send({ flags: "A", seq: 2 * range, ack: 1, data: "x" });
  await untilCounted(agent, 9 * MAX_RANGES, "tfoctl_drops_total", { reason: "out_of_order_limit" });
  expect(await agent.metric("tfoctl_engine_events_total", { event: "out_of_order" })).toBe(MAX_RANGES);
  await expectEcho(await openEcho(network), MIB);
});

test("out-of-order bytes: the rest are dropped, and a client is served meanwhile", async () => {
  const agent = await cappedAgent();
  const data = "x".repeat(1400);
  for (const client of await scriptedConnections(Math.ceil((10 * BUDGET) / FIRST_WINDOW))) {
    for (let seq = 2; seq < FIRST_WINDOW; seq += data.length) client.send({ flags: "A", seq, ack: 1, data });
    await yieldTurn();
  }
  await untilCounted(agent, BUDGET / data.length, "tfoctl_drops_total", { reason: "out_of_order_limit" });
  expect(await agent.metric("tfoctl_buffer_bytes")).toBeLessThanOrEqual(BUDGET);
  await expectEcho(await openEcho(network), MIB);
});

test("slow readers: writers wait, stalled ones are reset, and a client is served meanwhile", async () => {
  const agent = await cappedAgent();
  const open = () => connect(network.client, network.server, { port: DOWNLOAD_PORT, receiveBuffer: 4096 }).pause();
  crowd(Math.ceil((10 * BUDGET) / FIRST_WINDOW), open);
  await untilCounted(agent, 1, "tfoctl_engine_events_total", { event: "buffer_starved" });
  await openEcho(network);
  expect(await agent.metric("tfoctl_buffer_bytes")).toBeLessThanOrEqual(BUDGET);
  await untilCounted(agent, 1, "tfoctl_engine_events_total", { event: "buffer_reclaimed" });
});
