import { once } from "node:events";
import { readSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { ask } from "../../agent/control/socket/client.js";
import { option } from "../kit/index.js";
import {
  type Agent,
  addAddress,
  connect,
  dropAt,
  exchange,
  expectBytes,
  type Host,
  link,
  noise,
  ScriptedClients,
  serve,
  sharedNetwork,
  startAgent,
  waitFor,
} from "../support/index.js";
import { expectEcho, openEcho } from "./echo.js";

// client ── server ── container. Each listener relays to the same port of the container.
const network = sharedNetwork();
const CONTAINER = "198.18.2.2";
const SPARE = "198.18.2.3";
const OTHER_CLIENT = "198.18.0.3";
const PORT = { echo: 7, apart: 80, marked: 81, held: 82, away: 83, moving: 84, second: 85, late: 86, watched: 87 };
const NAMES = { [PORT.moving]: "moving.test", [PORT.second]: "second.test", [PORT.late]: "late.test" };
const SETTINGS = { [PORT.marked]: 'proxy_protocol = "v2"', [PORT.watched]: 'keep_alive = "1s"' };
/** More than all the buffers on the way hold. */
const BULK = noise(16 << 20);
const hosts = { "moving.test": [CONTAINER], "second.test": [CONTAINER, SPARE] };
const arrivals = new Map();
let container: Host;
let agent: Agent;

function writeHosts(changes = {}) {
  const lines = Object.entries(Object.assign(hosts, changes)).flatMap(([name, addresses]) =>
    addresses.map((address) => `${address} ${name}\n`),
  );
  return network.lab.writeFile("hosts", lines.join(""));
}

/** The agent resolves names from the lab's own files, and asks no server. */
function startProxy() {
  const { lab, server } = network;
  const files = {
    hosts: writeHosts(),
    "nsswitch.conf": lab.writeFile("nsswitch.conf", "hosts: files\n"),
  };
  const mounts = Object.entries(files).map(([name, path]) => `mount --bind ${path} /etc/${name} && `);
  const listeners = Object.values(PORT).map(
    (port) => `[[listener]]\nlisten = ":${port}"\nupstream = "${NAMES[port] ?? CONTAINER}:${port}"
      fast_open = true\n${SETTINGS[port] ?? ""}\n`,
  );
  const wrapper = ["unshare", "--mount", "sh", "-c", `${mounts.join("")} exec "$@"`, "sh"];
  return startAgent(server, { toml: `drain_timeout = "0s"\n${listeners.join("")}`, wrapper });
}

beforeAll(async () => {
  container = network.lab.addHost("container");
  addAddress(link(network.server, container, { subnet: 2 })[1], 4, SPARE);
  addAddress(network.client.port, 4, OTHER_CLIENT);
  for (const port of [PORT.echo, PORT.marked]) await serve(container, { port }, (socket) => socket.pipe(socket));
  for (const port of [PORT.held, PORT.watched])
    await serve(container, { port }, (socket) =>
      socket.once("readable", () => arrivals.set(`${socket.read(4)}`, socket)),
    );
  agent = await startProxy();
});

const request = async (port, options = {}) =>
  `${(await exchange(network.client, network.server, { port, data: "?", halfClose: true, ...options })).response}`;
const tellAddress = (address, port) =>
  serve(container, { address, port }, (socket) => socket.resume().end(socket.localAddress));
const upstreamOf = async (port) =>
  (await ask(agent.socket, { command: "status" })).upstreams.find(({ listeners }) => listeners.includes(`:${port}`));
const drops = (reason) => agent.metric("tfoctl_drops_total", { reason });

let nextSourcePort = 3000;

/** Both ends of a relayed connection. Neither is being read. */
async function pair(port = PORT.held) {
  const sourcePort = nextSourcePort++;
  const client = connect(network.client, network.server, { port, sourcePort, data: `${sourcePort}` });
  client.on("error", () => {});
  const upstream = await waitFor("the upstream's connection", () => arrivals.get(`${sourcePort}`));
  const inEngine = async () =>
    (await ask(agent.socket, { command: "conns", limit: 1000 })).find(({ remote }) =>
      remote.endsWith(`:${sourcePort}`),
    );
  return { client, upstream, sourcePort, inEngine };
}

/** Reads a socket to its end. libuv can report a reset that follows data as an end, so the kernel is asked again. */
function readOut(socket): Promise<{ bytes: Buffer; ending: string }> {
  const chunks = [];
  const fd = socket._handle.fd;
  return once(socket.on("data", (chunk) => chunks.push(chunk)).resume(), "end")
    .then(() => readSync(fd, Buffer.alloc(1)))
    .then(
      () => "FIN",
      (error) => error.code,
    )
    .then((ending) => ({ bytes: Buffer.concat(chunks), ending }));
}

const endingOf = async (socket) => (await readOut(socket)).ending;

function limitPorts(count) {
  const key = "net.ipv4.ip_local_port_range";
  const range = network.server.sysctl(key);
  onTestFinished(() => network.server.setSysctls({ [key]: range }));
  network.server.setSysctls({ [key]: `20000 ${20000 + count - 1}` });
}

test("a fast open waits for no delayed ACK if the upstream writes its header and body apart", async () => {
  await serve(container, { port: PORT.apart }, (socket) =>
    socket.setNoDelay(false).once("data", () => socket.write("header, ", () => socket.write("body"))),
  );
  // A busy machine can make any one ACK late. A proxy that held its ACKs back would make every one late.
  await waitFor("a fast open without a delayed ACK", async () => {
    const before = network.server.kernelCounter("TcpExtDelayedACKs");
    const socket = connect(network.client, network.server, { port: PORT.apart, data: "?", fastOpen: true });
    await expectBytes(socket, Buffer.from("header, body"));
    const delayed = network.server.kernelCounter("TcpExtDelayedACKs") - before;
    return socket.resetAndDestroy().info.synDataAcked && delayed === 0;
  });
});

test("the PROXY header marks a SYN with a valid cookie only if it had data", async () => {
  const clients = new ScriptedClients(network);
  onTestFinished(() => clients.tap.close());
  const open = async (cookie, data) => {
    const client = clients.create(4, PORT.marked, "198.19.0.1");
    const { fastOpen } = await client.open({ options: [option.fastOpen(cookie)], data });
    client.send({ flags: "A", seq: 1 + data.length, ack: 1 });
    const headerLength = (await client.read(16)).charCodeAt(15);
    client.send({ flags: "R", seq: 1 + data.length });
    return { cookie: fastOpen, marked: headerLength > 12 };
  };
  const { cookie } = await open([], "");
  expect([(await open(cookie, "!")).marked, (await open(cookie, "")).marked]).toEqual([true, false]);
});

describe("local ports", () => {
  test("a thousand serve three thousand short connections", async () => {
    limitPorts(1000);
    const lane = async () => {
      for (let count = 0; count < 150; count++) expect(await request(PORT.echo)).toBe("?");
    };
    await Promise.all(Array.from({ length: 20 }, lane));
    expect(await drops("no_ports")).toBe(0);
  });

  test("one address may have them all, and gives its idlest up for another's sake", async () => {
    limitPorts(20);
    const hog = [];
    while (hog.length < 20) hog.push(await pair());
    onTestFinished(() => hog.forEach(({ client }) => void (client.destroyed || client.resetAndDestroy())));
    await expect(request(PORT.held)).rejects.toMatchObject({ code: "ECONNRESET" });
    expect(await drops("no_ports")).toBe(1);

    const [idlest, ...busy] = hog;
    for (const { client } of busy) client.write(noise(10_000));
    await waitFor("the uploads", () => busy.every(({ upstream }) => upstream.readableLength === 10_000));
    const endings = Promise.all([endingOf(idlest.client), endingOf(idlest.upstream)]);
    connect(network.client, network.server, { port: PORT.held, sourceAddress: OTHER_CLIENT, data: "mine" }).on(
      "error",
      () => {},
    );
    await waitFor("the other address to get in", () => arrivals.get("mine"));
    expect(await endings).toEqual(["ECONNRESET", "ECONNRESET"]);
    expect(await agent.metric("tfoctl_engine_events_total", { event: "connection_evicted" })).toBe(1);
  });
});

describe.concurrent("with time", () => {
  test("twenty clients wait for an upstream that is away", async () => {
    const answers = Promise.all(Array.from({ length: 20 }, (_, index) => request(PORT.away, { fastOpen: index < 10 })));
    await waitFor("a refusal", async () => (await upstreamOf(PORT.away)).answer === "refused");
    await sleep(500);
    await tellAddress(CONTAINER, PORT.away);
    expect(await answers).toEqual(Array(20).fill(CONTAINER));
    expect(await upstreamOf(PORT.away)).toMatchObject({ answer: "accepted" });
  });

  test("a name that moves is followed, while its old address still accepts and keeps its connections", async () => {
    await serve(container, { address: CONTAINER, port: PORT.moving }, (socket) => socket.pipe(socket));
    await tellAddress(SPARE, PORT.moving);
    const old = await openEcho(network, { port: PORT.moving });
    writeHosts({ "moving.test": [SPARE] });
    await waitFor("the new address", async () => `${(await upstreamOf(PORT.moving)).addresses}` === SPARE);
    expect(await request(PORT.moving)).toBe(SPARE);
    await expectEcho(old);
  });

  test("a server on its name's second address is found, and then tried first", async () => {
    const { addresses } = await waitFor("the addresses", async () => {
      const upstream = await upstreamOf(PORT.second);
      return upstream.addresses.length === 2 && upstream;
    });
    await tellAddress(addresses[1], PORT.second);
    expect(await request(PORT.second)).toBe(addresses[1]);
    expect((await upstreamOf(PORT.second)).addresses).toEqual(addresses.toReversed());
  });

  test("a name that does not resolve stops only its own listener, and only until it does", async () => {
    await tellAddress(SPARE, PORT.late);
    await expect(request(PORT.late)).rejects.toMatchObject({ code: "ECONNRESET" });
    expect([await drops("upstream_unresolved"), await request(PORT.echo)]).toEqual([1, "?"]);
    writeHosts({ "late.test": [SPARE] });
    await waitFor("the address", async () => (await upstreamOf(PORT.late)).addresses.length);
    expect(await request(PORT.late)).toBe(SPARE);
  });

  test.each([
    ["is idle", ""],
    ["is being sent to", "more"],
  ])("the client is reset if an upstream vanishes that %s", async (_, more) => {
    const { client, upstream } = await pair(PORT.watched);
    dropAt(container, "input", `tcp sport ${upstream.remotePort} tcp dport ${PORT.watched}`);
    client.write(more);
    expect(await endingOf(client)).toBe("ECONNRESET");
    expect(await drops("upstream_vanished")).toBeGreaterThan(0);
  });

  test("the upstream is reset if a client vanishes", async () => {
    const { upstream, sourcePort } = await pair(PORT.watched);
    dropAt(network.client, "input", `tcp dport ${sourcePort}`);
    expect(await endingOf(upstream)).toBe("ECONNRESET");
  });

  test("both sides may stop reading for longer than keep_alive gives a silent one", async () => {
    const { client, upstream } = await pair(PORT.watched);
    client.write(BULK);
    upstream.write(BULK);
    await sleep(9000);
    expect([client.writableLength > 0, upstream.writableLength > 0]).toEqual([true, true]);
    await Promise.all([expectBytes(client, BULK), expectBytes(upstream, BULK)]);
  });
});

describe("a cut stream", () => {
  test("of a client gives a slow upstream every acknowledged byte, and then a reset", async () => {
    const { client, upstream, inEngine } = await pair();
    client.write(BULK);
    const { bytesReceived } = await waitFor("a closed window", async () => {
      const info = await inEngine();
      return info.receiveQueue > 0 && info.receiveWindow < info.mss && info;
    });
    client.resetAndDestroy();
    await waitFor("the reset", async () => ["CLOSED", undefined].includes((await inEngine())?.state));
    const { bytes, ending } = await readOut(upstream);
    expect(bytes.length).toBeGreaterThanOrEqual(bytesReceived - 4);
    expect([bytes.equals(BULK.subarray(0, bytes.length)), ending]).toEqual([true, "ECONNRESET"]);
  });

  test("of an upstream gives a slow client every acknowledged byte, and then a reset", async () => {
    const { client, upstream, inEngine } = await pair();
    upstream.write(BULK);
    const { bytesSent, sendQueue } = await waitFor("a closed window", async () => {
      const info = await inEngine();
      return info.sendQueue > 0 && info.sendWindow === 0 && info;
    });
    upstream.resetAndDestroy();
    const { bytes, ending } = await readOut(client);
    expect(bytes.length).toBeGreaterThan(Math.max(bytesSent, sendQueue));
    expect([bytes.equals(BULK.subarray(0, bytes.length)), ending]).toEqual([true, "ECONNRESET"]);
  });

  test.each(["SIGTERM", "SIGKILL"] as const)("of an agent that gets %s is reset at both sides", async (signal) => {
    if (signal === "SIGKILL") agent = await startProxy();
    const { client, upstream } = await pair();
    const endings = Promise.all([endingOf(client), endingOf(upstream)]);
    client.write("half an upl");
    await once(upstream, "data");
    await agent.process.stop(signal);
    // Only the host's kernel is left to answer for a killed agent.
    if (signal === "SIGKILL") client.write("oad");
    expect(await endings).toEqual(["ECONNRESET", "ECONNRESET"]);
  });
});
