import { beforeAll, expect, test } from "vitest";
import { option } from "../kit/index.js";
import { listenerStatus, listenerToml, statusOf } from "../support/control.js";
import {
  type Agent,
  ANSWER,
  answerRequest,
  exchange,
  makeRequests,
  REQUEST,
  ScriptedClients,
  serve,
  sharedNetwork,
  startAgent,
  startFlood,
  waitFor,
} from "../support/index.js";
import { expectEcho, openEcho } from "./echo.js";

const [WEB, ECHO] = [8080, 8081];
const PORT = {
  pending: 1,
  source: 2,
  hold: 3,
  flood: 4,
  replay: 5,
  late: 6,
  safe: 7,
  cookieless: 8,
  full: 9,
  access: 10,
  lossy: 11,
};
const CONFIGURATION = [
  listenerToml(PORT.pending, ECHO, "max_pending = 4"),
  listenerToml(PORT.source, ECHO, "max_pending_per_source = 2"),
  listenerToml(PORT.hold, ECHO, "max_pending = 1", 'reset_hold = "3s"'),
  listenerToml(PORT.flood, WEB),
  listenerToml(PORT.replay, ECHO),
  listenerToml(PORT.late, ECHO, "early_response = false"),
  listenerToml(PORT.safe, ECHO, 'syn_data = "safe-http"'),
  listenerToml(PORT.cookieless, ECHO, "cookieless = true", "pressure_syn_rate = 200"),
  listenerToml(PORT.full, ECHO, "max_connections = 2"),
  listenerToml(PORT.access, WEB, 'allow = ["198.19.9.0/24", "2001:db8::/64"]', 'deny = ["198.19.9.128/25"]'),
  listenerToml(PORT.lossy, ECHO),
].join("");

const network = sharedNetwork();
let agent: Agent;
let clients: ScriptedClients;
/** What the echo server read, for each of its connections. */
const received = [];

beforeAll(async () => {
  await serve(network.server, { port: WEB, address: "127.0.0.1" }, answerRequest);
  await serve(network.server, { port: ECHO, address: "127.0.0.1" }, (socket) => {
    const index = received.push("") - 1;
    socket
      .on("data", (chunk) => {
        received[index] += chunk;
      })
      .pipe(socket);
  });
  agent = await startAgent(network.server, { toml: CONFIGURATION });
  clients = new ScriptedClients(network);
});

const timesRead = (text) => received.filter((each) => each === text).length;
const results = async (port) => (await listenerStatus(agent, port)).fastOpen;

const from = (port, source?) => clients.create(source?.includes(":") ? 6 : 4, port, source);

/** Says whether the SYN-ACK acknowledged the data. */
async function sendInSyn(client, data, options = []) {
  return (await client.open({ data, options })).ack === 1 + data.length;
}

async function fastOpen(client, data) {
  const asker = from(PORT.replay, client.flow.src);
  const { fastOpen: cookie } = await asker.open({ options: [option.fastOpen()] });
  asker.send({ flags: "R", seq: 1 });
  return sendInSyn(client, data, [option.fastOpen(cookie)]);
}

/** Ends the handshake, sending again what the SYN-ACK did not acknowledge, and expects the echo. */
async function complete(client, data) {
  const { ack } = client.segments[0];
  client.send({ flags: "PA", seq: ack, ack: 1, data: data.slice(ack - 1) });
  expect(await client.read(data.length)).toBe(data);
}

/** The SYN-ACK comes again after a second, by when anything that was not held back has long been sent. */
const secondSynAck = (client) => client.next("a second SYN-ACK", ({ flags }) => flags === "SA");

test("past max_pending, clients fall back, complete and are counted", async () => {
  const pending = Array.from({ length: 7 }, (_, index) => [from(PORT.pending), `pending ${index}`]);
  const fastOpened = [];
  for (const [client, data] of pending) fastOpened.push(await fastOpen(client, data));
  expect(fastOpened).toEqual([true, true, true, true, false, false, false]);
  expect(await listenerStatus(agent, PORT.pending)).toMatchObject({
    pending: 4,
    fastOpen: { accepted: 4, over_limit: 3 },
  });
  for (const [client, data] of pending) await complete(client, data);
  expect(pending.map(([, data]) => timesRead(data))).toEqual(Array(7).fill(1));
  expect(await listenerStatus(agent, PORT.pending)).toMatchObject({ pending: 0, connections: 7 });
  expect(await fastOpen(from(PORT.pending), "room again")).toBe(true);
});

test("max_pending_per_source counts an IPv4 address, or a whole IPv6 /64", async () => {
  const fastOpened = [];
  const sources = ["198.19.2.1", "198.19.2.1", "198.19.2.1", "198.19.2.2"];
  sources.push("2001:db8:ffff:7::1", "2001:db8:ffff:7::2", "2001:db8:ffff:7::3", "2001:db8:ffff:8::1");
  for (const source of sources) fastOpened.push(await fastOpen(from(PORT.source, source), "source"));
  expect(fastOpened).toEqual([true, true, false, true, true, true, false, true]);
  expect(await results(PORT.source)).toMatchObject({ accepted: 6, over_source_limit: 2 });
});

test("a pending request that is reset keeps its place for reset_hold", async () => {
  const first = from(PORT.hold);
  expect(await fastOpen(first, "reset")).toBe(true);
  first.send({ flags: "R", seq: 6 });
  await waitFor("the reset", async () => (await listenerStatus(agent, PORT.hold)).connections === 0);
  expect(await fastOpen(from(PORT.hold), "too soon")).toBe(false);
  await waitFor("the hold to end", async () => (await listenerStatus(agent, PORT.hold)).pending === 0);
  expect(await fastOpen(from(PORT.hold), "in time")).toBe(true);
});

test("a copy of a SYN that comes after the close gets a normal handshake", async () => {
  const client = from(PORT.replay);
  expect(await fastOpen(client, "pay once")).toBe(true);
  await complete(client, "pay once");
  client.send({ flags: "FA", seq: 9, ack: 9 });
  await client.next("the server's FIN", ({ flags }) => flags.includes("F"));
  client.send({ flags: "A", seq: 10, ack: 10 });
  await waitFor("the close", async () => (await listenerStatus(agent, PORT.replay)).connections === 0);
  expect(await fastOpen(client, "pay once")).toBe(false);
  expect([timesRead("pay once"), (await results(PORT.replay)).replayed]).toEqual([1, 1]);
});

test("without early_response, the request goes on at once and the response waits for the last ACK", async () => {
  const [eager, late] = [from(PORT.replay), from(PORT.late)];
  expect([await fastOpen(eager, "eager"), await fastOpen(late, "late")]).toEqual([true, true]);
  expect(await eager.read(5)).toBe("eager");
  await waitFor("the upstream to read", () => timesRead("late"));
  await secondSynAck(late);
  expect(late.text).toBe("");
  await complete(late, "late");
});

test("with safe-http, only a safe request goes on before the handshake ends", async () => {
  const [get, post] = [from(PORT.safe), from(PORT.safe)];
  const [safe, unsafe] = ["GET /safe HTTP/1.0\r\n\r\n", "POST /pay HTTP/1.0\r\n\r\n"];
  await fastOpen(post, unsafe);
  await fastOpen(get, safe);
  expect(await get.read(safe.length)).toBe(safe);
  await secondSynAck(post);
  expect(timesRead(unsafe)).toBe(0);
  await complete(post, unsafe);
  expect(timesRead(unsafe)).toBe(1);
});

test("heavy handshake loss pauses Fast Open on that listener, and the agent says so", async () => {
  const unlucky = Array.from({ length: 32 }, () => from(PORT.lossy));
  for (const client of unlucky) await fastOpen(client, "lossy");
  for (const client of unlucky) await secondSynAck(client);
  for (const client of unlucky) await complete(client, "lossy");
  await agent.process.untilOutput(/"listener":":11".*Fast Open is paused/);
  expect([await fastOpen(from(PORT.lossy), "paused"), await fastOpen(from(PORT.replay), "elsewhere")]).toEqual([
    false,
    true,
  ]);
  expect(await listenerStatus(agent, PORT.lossy)).toMatchObject({ fastOpenPaused: true, fastOpen: { paused: 1 } });
});

test("max_connections turns new clients away until one leaves", async () => {
  const open = () => openEcho(network, { port: PORT.full });
  const [first, second] = [await open(), await open()];
  const third = open();
  await waitFor("a counted refusal", async () => (await statusOf(agent)).drops.max_connections > 0);
  expect((await listenerStatus(agent, PORT.full)).connections).toBe(2);
  await expectEcho(second);
  first.end();
  await expectEcho(await third);
});

test("allow and deny are enforced in XDP, and deny wins", async () => {
  const [outside, denied, allowed] = ["198.19.10.1", "198.19.9.129", "198.19.9.1"].map((source) =>
    from(PORT.access, source),
  );
  for (const client of [outside, denied]) client.send({ flags: "S" });
  await allowed.open();
  expect([...outside.segments, ...denied.segments]).toEqual([]);
  const { response } = await exchange(network.client, network.server, { port: PORT.access, family: 6, data: REQUEST });
  expect(String(response)).toBe(ANSWER);
  expect([(await statusOf(agent)).drops.denied, (await listenerStatus(agent, PORT.access)).syns.engine]).toEqual([
    2, 2,
  ]);
});

test("a cookieless listener takes data with no cookie, and wants cookies during a flood", async () => {
  const calm = from(PORT.cookieless);
  expect(await sendInSyn(calm, "no cookie")).toBe(true);
  await complete(calm, "no cookie");
  const flood = await startFlood(network, { kind: "syn", port: PORT.cookieless, rate: 1000, seconds: 30 });
  await waitFor("pressure", async () => (await listenerStatus(agent, PORT.cookieless)).underPressure);
  clients.poll();
  expect(await sendInSyn(from(PORT.cookieless), "no cookie, in a flood")).toBe(false);
  expect(await fastOpen(from(PORT.cookieless), "a cookie, in a flood")).toBe(true);
  await flood.stop();
  expect(await results(PORT.cookieless)).toMatchObject({ accepted_cookieless: 1, accepted: 1 });
});

test("a flood with a valid cookie is turned back in XDP, and costs other clients nothing", async () => {
  const request = { port: PORT.flood, fastOpen: true };
  await makeRequests(network, { ...request, count: 1 });
  const flood = await startFlood(network, { kind: "valid-cookie", port: PORT.flood, rate: 20_000, seconds: 60 });
  await waitFor("the flood to be turned back", async () => (await results(PORT.flood)).over_source_limit > 10_000);
  const before = await listenerStatus(agent, PORT.flood);
  expect(await makeRequests(network, { ...request, count: 100 })).toMatchObject({ answered: 100, fastOpened: 100 });
  await flood.stop();
  const after = await listenerStatus(agent, PORT.flood);
  // Besides the 100, the engine gets only the SYNs whose random port is that of a flow which it already holds.
  const [byXdp, byEngine] = ["xdp", "engine"].map((who) => after.syns[who] - before.syns[who]);
  expect(byEngine - 100).toBeLessThan(byXdp / 10);
  expect(after.pending).toBeLessThanOrEqual(64);
});
