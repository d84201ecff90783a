import { spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { afterEach, beforeEach, describe, expect, onTestFinished, test } from "vitest";
import { logTo } from "../../agent/base/log.js";
import { descriptorLimit } from "../../agent/linux/socket.js";
import { Proxies } from "../../agent/proxy/proxy.js";
import { serve, sharedNetwork, waitFor } from "../support/index.js";
import { MemoryStream } from "../unit/memory-stream.js";

// The upstream's side is the real kernel; the client's side is scripted, so that each order of events can be forced.
const network = sharedNetwork();
let proxies: Proxies;
let logged = [];
let nextPort = 8000;

function startProxies(timeouts?) {
  proxies?.close();
  proxies = new Proxies(
    logTo((level, fields) => logged.push({ level, ...fields })),
    timeouts,
  );
}

beforeEach(() => {
  logged = [];
  startProxies();
});

afterEach(() => {
  proxies.close();
  proxies = undefined;
});

const unixPath = () => join(network.lab.folder, network.lab.uniqueName("upstream"));
const counted = () => Object.fromEntries(Object.entries(proxies.drops()).filter(([, count]) => count > 0));
const until = (stream, ending) => waitFor(`the proxy's ${ending}`, () => stream.endings.includes(ending));

async function startUpstream(kind, handle) {
  if (kind === "unix") {
    const path = unixPath();
    const server = createServer({ allowHalfOpen: true }, (socket) => handle(socket.on("error", () => {})));
    onTestFinished(() => void server.close());
    await once(server.listen(path), "listening");
    return { kind, path };
  }
  const port = nextPort++;
  await serve(network.server, { port }, handle);
  return { kind: "tcp", host: kind === "tcp6" ? "::1" : "127.0.0.1", port };
}

function opener(upstream, proxyProtocol = "off") {
  const accept = proxies.acceptor(":443", { kind: "proxy", upstream, proxyProtocol });
  return (stream = new MemoryStream()) => network.server.inside(() => stream.handTo(accept));
}

/** Opens one connection, and gives both of its ends. */
async function pair(kind, stream?) {
  let accepted = null;
  const client = opener(await startUpstream(kind, (socket) => (accepted = socket)))(stream);
  return { client, upstream: await waitFor("the upstream's connection", () => accepted) };
}

const readAll = async (socket) => {
  const chunks = [];
  await once(
    socket.on("data", (chunk) => chunks.push(chunk)),
    "end",
  );
  return Buffer.concat(chunks);
};

describe.each(["tcp", "tcp6", "unix"])("a %s upstream", (kind) => {
  test("answers a client that has half-closed", async () => {
    const { client, upstream } = await pair(kind, new MemoryStream().peerSends("question").peerEnds());
    upstream.end(`${await readAll(upstream)}, answer`);
    await until(client, "release");
    expect(`${client.written}`).toBe("question, answer");
    expect(client.endings).toEqual(["end", "release"]);
  });

  test("may speak first, half-close, and go on reading", async () => {
    const { client, upstream } = await pair(kind);
    upstream.end("220 ready");
    await until(client, "end");
    expect(`${client.written}`).toBe("220 ready");
    client.peerSends("late").peerSends(" words").peerEnds();
    expect(`${await readAll(upstream)}`).toBe("late words");
    expect(counted()).toEqual({});
  });

  test("that does not read leaves the bytes in the client's stream", async () => {
    const payload = randomBytes(24 << 20);
    const { client, upstream } = await pair(kind, new MemoryStream().peerSends(payload).peerEnds());
    expect(client.readable).toBeGreaterThan(payload.length / 2);
    expect((await readAll(upstream)).equals(payload)).toBe(true);
  });

  test("is held back by a client that does not read", async () => {
    const payload = randomBytes(24 << 20);
    const { client, upstream } = await pair(kind, new MemoryStream({ peerReads: false }));
    upstream.end(payload);
    await waitFor("a full send buffer", () => client.writable === 0);
    expect(upstream.writableLength).toBeGreaterThan(0);
    client.peerReads = true;
    client.peerAcknowledges();
    await until(client, "end");
    expect(client.written.equals(payload)).toBe(true);
  });

  test("gives every descriptor back", async () => {
    const open = opener(await startUpstream(kind, (socket) => socket.pipe(socket)));
    const descriptors = () => readdirSync("/proc/self/fd").length;
    const before = descriptors();
    const clients = Array.from({ length: 300 }, (_, index) =>
      open(new MemoryStream().peerSends(`${index}`).peerEnds()),
    );
    for (const client of clients) await until(client, "release");
    expect(clients.map((client) => Number(client.written))).toEqual([...clients.keys()]);
    await waitFor("the descriptors to close", () => descriptors() <= before);
  });
});

describe("a reset", () => {
  test("by the upstream follows its last byte, and is no clean end", async () => {
    const { client, upstream } = await pair("tcp", new MemoryStream({ peerReads: false }));
    upstream.write("half an ans", () => upstream.resetAndDestroy());
    await waitFor("the reset", () => logged.length);
    expect([`${client.written}`, client.endings]).toEqual(["half an ans", []]);
    client.peerAcknowledges();
    await until(client, "abort");
    expect(client.endings).toEqual(["abort"]);
    expect(counted()).toEqual({ upstream_reset: 1 });
  });

  test("that a write discovers is no clean end either", async () => {
    const { client, upstream } = await pair("tcp", new MemoryStream().peerSends("first"));
    upstream.resetAndDestroy();
    client.peerSends("second");
    await until(client, "abort");
    expect(client.endings).toEqual(["abort"]);
    expect(logged).toMatchObject([{ reason: "upstream_reset", error: "ECONNRESET" }]);
  });

  test("is what a Unix upstream's close means if it left bytes unread", async () => {
    const { client, upstream } = await pair("unix", new MemoryStream().peerSends(randomBytes(8 << 20)));
    upstream.destroy();
    await until(client, "abort");
    expect(client.endings).toEqual(["abort"]);
  });

  test("tells a client that the upstream had closed before its bytes came", async () => {
    const { client, upstream } = await pair("tcp");
    upstream.end("bye", () => upstream.destroy());
    await once(upstream, "close");
    await until(client, "end");
    client.peerSends("too late");
    await until(client, "abort");
    expect(`${client.written}`).toBe("bye");
  });

  test("by the client reaches the upstream as one", async () => {
    const { client, upstream } = await pair("tcp");
    client.handler.onClose("reset");
    await expect(readAll(upstream)).rejects.toMatchObject({ code: "ECONNRESET" });
  });
});

describe("the client is reset and the log has the reason", () => {
  test.each([
    ["a closed port", () => ({ kind: "tcp", host: "127.0.0.1", port: 1 }), "ECONNREFUSED"],
    ["a missing Unix socket", () => ({ kind: "unix", path: unixPath() }), "ENOENT"],
  ])("for %s, whether or not the client speaks", async (_, upstream, error) => {
    startProxies({ retryMs: 100 });
    const open = opener(upstream());
    for (const client of [open(), open(new MemoryStream().peerSends("hello"))]) {
      await until(client, "abort");
      expect(client.endings).toEqual(["abort"]);
    }
    const entry = { level: "warn", listener: ":443", client: "198.18.0.2:50000", error };
    expect(logged).toMatchObject([entry, entry]);
    expect(counted()).toEqual({ upstream_unreachable: 2 });
  });

  test("for an upstream that never answers", async () => {
    startProxies({ connectMs: 100, retryMs: 100 });
    await until(opener({ kind: "tcp", host: "198.19.0.1", port: 80 })(new MemoryStream().peerSends("hi")), "abort");
    expect(counted()).toEqual({ upstream_timeout: 1 });
  });

  test("for a client that stays silent after the upstream's close", async () => {
    startProxies({ connectMs: 100, halfClosedMs: 100 });
    const client = opener(await startUpstream("tcp", (socket) => socket.end()))();
    await until(client, "abort");
    expect(counted()).toEqual({ half_closed_idle: 1 });
  });

  test("when local ports run out", async () => {
    const key = "net.ipv4.ip_local_port_range";
    const range = network.server.sysctl(key);
    onTestFinished(() => network.server.setSysctls({ [key]: range }));
    network.server.setSysctls({ [key]: "20000 20003" });
    const open = opener(await startUpstream("tcp", () => {}));
    const clients = Array.from({ length: 10 }, () => open());
    expect(clients.filter((client) => client.endings.includes("abort"))).toHaveLength(6);
    expect(counted()).toEqual({ no_ports: 6 });
  });

  test("when descriptors run out, while some are left for the agent", async () => {
    const setLimit = (soft) => spawnSync("prlimit", [`--pid=${process.pid}`, `--nofile=${soft}:`]);
    const limit = descriptorLimit();
    onTestFinished(() => void setLimit(limit));
    const upstream = await startUpstream("tcp", () => {});
    setLimit(256);
    const open = opener(upstream);
    const refused = Array.from({ length: 300 }, () => open()).filter((client) => client.endings.includes("abort"));
    expect(readdirSync("/proc/self/fd").length).toBeLessThan(256);
    setLimit(limit);
    expect(refused.length).toBeGreaterThan(100);
    expect(counted()).toEqual({ no_descriptors: refused.length });
  });
});

test("a distant upstream gets the bytes once its handshake ends", async () => {
  const nft = (rules) => network.client.exec(["nft", "-f", "-"], rules);
  await serve(network.client, { port: 7 }, (socket) => socket.pipe(socket));
  nft("table inet slow { chain input { type filter hook input priority 0; tcp dport 7 drop; }; }");
  const open = opener({ kind: "tcp", host: network.client.address(), port: 7 }, "v1");
  const client = open(new MemoryStream().peerSends("hello").peerEnds());
  nft("delete table inet slow");
  await until(client, "release");
  expect(`${client.written}`).toBe("PROXY TCP4 198.18.0.2 198.18.0.1 50000 443\r\nhello");
});

test("a client gives a Unix backlog up that stays full", async () => {
  startProxies({ connectMs: 100, halfClosedMs: 100 });
  const path = unixPath();
  const listen = `net.createServer().listen({ path: "${path}", backlog: 1 }, () => process.kill(process.pid, "SIGSTOP"))`;
  const frozen = network.server.spawn([process.execPath, "--eval", listen]);
  await frozen.until("it stopped", () => /State:\s+T/.test(readFileSync(`/proc/${frozen.pid}/status`, "utf8")));
  const open = opener({ kind: "unix", path });
  const clients = Array.from({ length: 5 }, () => open());
  await until(clients[4], "abort");
  expect(counted()).toEqual({ upstream_busy: 3 });
});

test("clients wait for room in a full Unix backlog", async () => {
  const path = unixPath();
  const server = createServer({ allowHalfOpen: true }, (socket) => socket.pipe(socket));
  onTestFinished(() => void server.close());
  await once(server.listen({ path, backlog: 1 }), "listening");
  const open = opener({ kind: "unix", path });
  const clients = Array.from({ length: 40 }, (_, index) => open(new MemoryStream().peerSends(`${index}`).peerEnds()));
  expect(clients.filter((client) => client.readable > 0)).toHaveLength(38);
  for (const client of clients) await until(client, "release");
  expect(clients.map((client) => Number(client.written))).toEqual([...clients.keys()]);
  expect(counted()).toEqual({});
});

describe("the PROXY header comes first, also for a silent client", () => {
  const SIGNATURE = "0d0a0d0a000d0a515549540a";
  const IPV6 = { family: 6, remoteAddress: "2001:db8::2", localAddress: "2001:db8::1" };
  const ipv6 = (last) => `20010db8${last.padStart(24, "0")}`;
  test.each([
    ["v1", IPV6, Buffer.from("PROXY TCP6 2001:db8::2 2001:db8::1 50000 443\r\n").toString("hex")],
    ["v2", {}, `${SIGNATURE} 21 11 000c c6120002 c6120001 c350 01bb`],
    ["v2", { fastOpened: true }, `${SIGNATURE} 21 11 0010 c6120002 c6120001 c350 01bb e0 0001 31`],
    ["v2", IPV6, `${SIGNATURE} 21 21 0024 ${ipv6("2")} ${ipv6("1")} c350 01bb`],
  ])("%s %o", async (version, settings, hex) => {
    const client = opener(
      await startUpstream("tcp", (socket) => socket.pipe(socket)),
      version,
    )(new MemoryStream(settings));
    await waitFor("the echoed header", () => client.written.length);
    await until(client.peerSends("!").peerEnds(), "release");
    expect(client.written.toString("hex")).toBe(`${hex.replaceAll(" ", "")}21`);
  });
});
