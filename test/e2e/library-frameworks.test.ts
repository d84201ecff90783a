import { beforeAll, expect, test } from "vitest";
import { curl, sharedNetwork } from "../support/index.js";
import { type Evaluate, makePem, preludeWith, runProgram, startEvaluator } from "./library-program.js";

const network = sharedNetwork();
const [SERVER, CLIENT] = ["198.18.0.1", "198.18.0.2"];
let onServer: Evaluate;
let onClient: Evaluate;

beforeAll(async () => {
  const prelude = `${preludeWith(makePem(network.lab))}
    const kept = {};
    const on = (port, handler) => createServer({ interface: "eth0", listen: ":" + port, fastOpen: true, drainTimeout: "1h" }, handler).listen();
    const codec = { serialize: (words) => Buffer.from(words), deserialize: String };`;
  [onServer, onClient] = await Promise.all(
    [network.server, network.client].map((host) => startEvaluator(host, prelude)),
  );
});

test.each([
  ["an Express application", 81, `require("express")().get("/", (request, response) => response.send(request.ip))`],
  ["a Koa application", 82, `new (require("koa"))().use((context) => { context.body = context.ip; })`],
  ["Fastify's server", 83, `(await require("fastify")().get("/", (request) => request.ip).ready()).server`],
])("%s is fast-opened, and knows the client's address", async (_, port, handler) => {
  await onServer(`await on(${port}, ${handler})`);
  const request = () => curl(network.client, network.server, { port, fastOpen: true });
  await request();
  const { body, synDataAcked } = await request();
  expect([`${body}`, synDataAcked]).toEqual([CLIENT, true]);
});

test.each([
  ["cleartext HTTP/2", "http", "createServer"],
  ["HTTP/2 with TLS", "https", "createSecureServer"],
])("%s knows the client's address; close sends GOAWAY and lets a request finish", async (_, scheme, create) => {
  await onServer(`kept.server = await on(84, http2.${create}(keys, (request, response) => {
    const { remoteAddress, localPort, fastOpened } = request.socket;
    if (request.url === "/slow") (kept.slow = response).write("slow ");
    else response.end([remoteAddress, localPort, fastOpened].join());
  }))`);
  const told = await onClient(`kept.session = http2.connect("${scheme}://${SERVER}:84", trust);
    kept.goaway = once(kept.session, "goaway");
    kept.slow = ask(kept.session, "/slow");
    return ask(kept.session);`);
  expect(told).toBe(`${CLIENT},84,false`);
  const closed = onServer("await kept.server.close()");
  expect(await onClient("return (await kept.goaway)[0]")).toBe(0);
  await onServer(`kept.slow.end("answer")`);
  expect(await onClient("return kept.slow")).toBe("slow answer");
  await closed;
});

test.each([
  ["its injector", 85, "injector", "kept.server.close()"],
  ["a function", 86, "(socket) => injector.injectConnection(socket)", "kept.server.destroy()"],
])("gRPC, given as %s, knows the client's address", async (_, port, handler, close) => {
  await onServer(`const grpc = require("@grpc/grpc-js"), server = new grpc.Server();
    server.register("/lab/Peer", (call, done) => done(null, call.getPeer()), codec.serialize, codec.deserialize, "unary");
    const injector = server.createConnectionInjector(grpc.ServerCredentials.createInsecure());
    kept.server = await on(${port}, ${handler});`);
  const peer = await onClient(`const grpc = require("@grpc/grpc-js");
    kept.client = new grpc.Client("${SERVER}:${port}", grpc.credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
    return new Promise((resolve) => kept.client.makeUnaryRequest("/lab/Peer", codec.serialize, codec.deserialize, "who", (error, peer) => resolve(error?.message ?? peer)));`);
  expect(peer).toMatch(new RegExp(`^${CLIENT}:\\d+$`));
  // The client stays connected, so without a GOAWAY this would take the hour.
  await onServer(`await ${close}`);
});

test("the given server's own close stops it, once its requests have finished", async () => {
  await onServer(`kept.events = [];
    kept.web = http.createServer((_, response) => (kept.slow = response).write("slow "));
    kept.server = await on(87, kept.web.on("close", () => kept.events.push("close")));`);
  await onClient(`[kept.response] = await once(http.get("http://${SERVER}:87"), "response")`);
  const closed = onServer(`const error = await new Promise((resolve) => kept.web.close(resolve));
    return [...kept.events, error ?? "no error", kept.server.listening];`);
  const attempt = `const socket = net.connect(87, "${SERVER}");
    return once(socket, "connect").then(() => void socket.destroy(), (error) => error.code);`;
  await expect.poll(() => onClient(attempt), { timeout: 20_000 }).toBe("ECONNREFUSED");
  await onServer(`kept.events.push("answer"); kept.slow.end("answer")`);
  expect(await onClient("return text(kept.response)")).toBe("slow answer");
  expect(await closed).toEqual(["answer", "close", "no error", false]);
});

test("destroy with 50,000 bytes unread resets the connection", async () => {
  await onServer("await on(88, (socket) => { kept.socket = socket; })");
  const failed = onClient(`const socket = net.connect(88, "${SERVER}");
    socket.write(Buffer.alloc(50_000));
    return text(socket).catch((error) => error.code);`);
  await expect.poll(() => onServer("return kept.socket?.info().bytesReceived"), { timeout: 20_000 }).toBe(50_000);
  await onServer("kept.socket.destroy()");
  expect(await failed).toBe("ECONNRESET");
});

test.each([
  [50, 89],
  [30_000, 90],
  [100_000, 91],
])("a paused reader gets the %i bytes that were acknowledged before a reset", async (length, port) => {
  await onServer(`await on(${port}, (socket) => { kept[${port}] = socket.pause(); })`);
  await onClient(`(kept.socket = net.connect(${port}, "${SERVER}")).write(Buffer.alloc(${length}))`);
  const info = (field) => expect.poll(() => onServer(`return kept[${port}]?.info().${field}`), { timeout: 20_000 });
  await info("bytesReceived").toBe(length);
  await onClient("kept.socket.resetAndDestroy()");
  await info("state").toBe("CLOSED");
  const read = await onServer(`let count = 0;
    const [{ code }] = await once(kept[${port}].on("data", (chunk) => (count += chunk.length)).resume(), "error");
    return [count, code];`);
  expect(read).toEqual([length, "ECONNRESET"]);
});

test("a second cluster worker is pointed to enableFastOpen", async () => {
  const body = `const cluster = require("cluster");
    if (cluster.isPrimary) {
      const said = await Promise.all([1, 2].map(() => once(cluster.fork(), "message")));
      say(said.map(([words]) => words).sort());
      for (const worker of Object.values(cluster.workers)) worker.kill();
    } else {
      const server = createServer({ interface: "eth0", listen: ":80", xdpMode: "generic", logLevel: "error" });
      process.send(await server.listen().then(() => "listening", (error) => error.message));
    }`;
  const refusal = expect.stringMatching(/cluster workers.*enableFastOpen/);
  expect(await runProgram(network.client, body)).toEqual([[refusal, "listening"]]);
});
