import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { curl, FAMILIES, sharedNetwork } from "../support/index.js";
import {
  type Evaluate,
  makePem,
  preludeWith,
  runProgram,
  saidBy,
  startEvaluator,
  startProgram,
  WITHOUT_PRIVILEGE,
} from "./library-program.js";

const network = sharedNetwork();
const ON = { enabled: true, queueLength: 1024 };
let evaluate: Evaluate;

beforeAll(async () => {
  network.server.setSysctls({ "net.ipv4.tcp_fastopen": 3, "net.core.somaxconn": 4096 });
  const prelude = `${preludeWith(makePem(network.lab))}
    const tell = (request, response) => response.end(request.socket.remoteAddress);`;
  evaluate = await startEvaluator(network.server, prelude, WITHOUT_PRIVILEGE);
});

/** Whether curl fast-opens, by its own account and by the server's count. It must be answered either way. */
async function fastOpens(port, options = {}) {
  const { client, server } = network;
  const request = () => curl(client, server, { port, fastOpen: true, ...options });
  await request();
  const before = server.kernelCounter("TcpExtTCPFastOpenPassive");
  const { body, synDataAcked } = await request();
  expect(`${body}`).toContain(client.address(options.family));
  expect(server.kernelCounter("TcpExtTCPFastOpenPassive") - before).toBe(Number(synDataAcked));
  return synDataAcked;
}

test.each([
  ["Express", 8001, `return enableFastOpen(require("express")().get("/", tell).listen(8001))`],
  [
    "Fastify, before it listens,",
    8002,
    `const app = require("fastify")().get("/", (request) => request.ip), status = enableFastOpen(app.server);
    await app.listen({ port: 8002, host: "::" });
    return status;`,
  ],
  ["node:https", 8443, "return enableFastOpen(https.createServer(keys, tell).listen(8443))"],
  [
    "a server that listens a second time",
    8003,
    `const server = http.createServer(tell), status = await enableFastOpen(server.listen(8003));
    await once(server.close().listen(8003), "listening");
    return status;`,
  ],
])("%s gets Fast Open with no privilege", async (_, port, body) => {
  expect(await evaluate(body)).toEqual(ON);
  for (const family of FAMILIES) expect(await fastOpens(port, { family, tls: port === 8443 })).toBe(true);
});

test("the sysctl is named, and setting it is enough", async () => {
  network.server.setSysctls({ "net.ipv4.tcp_fastopen": 1 });
  const restore = () => network.server.setSysctls({ "net.ipv4.tcp_fastopen": 3 });
  onTestFinished(restore);
  const reason = expect.stringContaining("sysctl -w net.ipv4.tcp_fastopen=3");
  const status = await evaluate("return enableFastOpen(http.createServer(tell).listen(8004))");
  expect([status, await fastOpens(8004)]).toEqual([{ enabled: false, code: "sysctl", reason }, false]);
  restore();
  expect(await fastOpens(8004)).toBe(true);
});

test("the queue's length is the kernel's, and stays unless another is given", async () => {
  const body = `const server = net.createServer().listen(0), lengths = [];
    for (const queueLength of [7, undefined, 1e6]) lengths.push((await enableFastOpen(server, { queueLength })).queueLength);
    return lengths;`;
  expect(await evaluate(body)).toEqual([7, 7, 4096]);
});

test("a server that cannot have it is told why, and keeps its own error", async () => {
  const body = `const taken = net.createServer().listen(8005), twin = net.createServer().listen(8005), gone = net.createServer().listen(0);
    const statuses = [twin, gone, net.createServer().listen("${network.lab.folder}/unix.sock")].map((each) => enableFastOpen(each));
    gone.close();
    const listeners = twin.listenerCount("error"), [error] = await once(twin, "error");
    return [listeners, error.code, ...(await Promise.all(statuses)).map(({ code }) => code)];`;
  expect(await evaluate(body)).toEqual([0, "EADDRINUSE", "not_listening", "not_listening", "not_tcp"]);
});

describe("in a cluster", () => {
  test.each([
    ["SCHED_RR", 8010],
    ["SCHED_NONE", 8011],
  ])("with %s, each worker's call turns it on, and on no other port", async (policy, port) => {
    const body = `const cluster = require("cluster");
      const web = () => require("http").createServer((request, response) => response.end(request.socket.remoteAddress));
      if (cluster.isPrimary) {
        cluster.schedulingPolicy = cluster.${policy};
        web().listen(${port + 10});
        cluster.on("message", (_, message) => say(message));
        await Promise.all([1, 2].map(() => once(cluster.fork(), "message")));
      } else {
        process.send(await enableFastOpen(web().listen(${port})));
        await new Promise(() => {});
      }`;
    const program = await startProgram(network.server, body, WITHOUT_PRIVILEGE);
    onTestFinished(() => program.kill());
    await program.until("both spoke", () => saidBy(program).length >= 2);
    expect([saidBy(program), await fastOpens(port), await fastOpens(port + 10)]).toEqual([[ON, ON], true, false]);
  });

  test("a round-robin primary without the package is named", async () => {
    const body = `const cluster = require("cluster");
      if (cluster.isPrimary) cluster.removeAllListeners("fork").fork();
      else {
        const server = require("net").createServer().listen(8012);
        await once(server, "listening");
        const { setTimeout } = globalThis;
        globalThis.setTimeout = (callback) => setTimeout(callback, 100);
        say(await enableFastOpen(server));
        process.disconnect();
      }`;
    const reason = expect.stringContaining("Import tfoctl in the primary");
    expect(await runProgram(network.server, body)).toEqual([{ enabled: false, code: "cluster_primary", reason }]);
  });
});

test.each([
  ["macOS", "darwin"],
  ["Windows", "win32"],
  ["Linux with no native modules", "linux"],
])("on a simulated %s, both functions give plain TCP", async (_, platform) => {
  const pretend = network.lab.writeFile(
    `${platform}.cjs`,
    `Object.defineProperty(process, "platform", { value: "${platform}" });`,
  );
  const body = `const server = require("net").createServer((socket) => socket.pipe(socket)).listen(0, "127.0.0.1");
    const status = await enableFastOpen(server);
    if (!server.listening) await once(server, "listening");
    say([status.code, await text(createConnection(server.address().port, "127.0.0.1").end("hello"))]);
    server.close();
    if (process.platform !== "linux") {
      await connect({ host: "127.0.0.1", port: 7 }).catch((error) => say(error.message));
      await createServer({ interface: "eth0", listen: ":80" }).listen().catch((error) => say(error.message));
    }`;
  // Without addons, anything that reached for Linux's libraries would throw.
  const said = await runProgram(network.server, body, ["env", `NODE_OPTIONS=--no-addons --require ${pretend}`]);
  const refusals = [/^connect needs Linux.*createConnection/, /^createServer needs Linux.*enableFastOpen/];
  const expected = platform === "linux" ? [] : refusals.map((pattern) => expect.stringMatching(pattern));
  expect(said).toEqual([["unsupported", "hello"], ...expected]);
});
