import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { addRules, dropAt, FAMILIES, sharedNetwork } from "../support/index.js";
import {
  type Evaluate,
  makePem,
  preludeWith,
  runProgram,
  startEvaluator,
  startProgram,
  WITHOUT_PRIVILEGE,
} from "./library-program.js";

const network = sharedNetwork({ router: true });
const fastOpens = () => network.server.kernelCounter("TcpExtTCPFastOpenPassive");
const [V4, V6] = ["198.18.0.1", "2001:db8::1"];
let prelude: string;
let evaluate: Evaluate;

beforeAll(async () => {
  const { client, server, lab } = network;
  server.setSysctls({ "net.ipv4.tcp_fastopen": 3 });
  client.setSysctls({ "net.ipv4.tcp_fastopen": 1 });
  prelude = `${preludeWith(makePem(lab))}
    const lookup = (_name, { all }, done) => {
      const found = [{ address: "${V6}", family: 6 }, { address: "${V4}", family: 4 }];
      process.nextTick(done, null, ...(all ? [found] : [found[0].address, 6]));
    };
    const failure = (socket) => new Promise((resolve) => socket.on("error", resolve));
    const newDispatcher = () => new (require("undici").Agent)({
      connect({ hostname: host, port, protocol }, done) {
        const secure = protocol === "https:";
        const socket = createConnection({ host, port: Number(port) || (secure ? 443 : 80) });
        const outer = secure ? tls.connect({ socket, ...trust }) : socket;
        once(outer, secure ? "secureConnect" : "connect").then(() => done(null, outer), (error) => done(error, null));
      },
    });`;
  const servers = `${prelude}
    const hello = (request, response) => request.method === "POST" ? request.pipe(response) : response.end("hello");
    const stream = (handle) => net.createServer({ allowHalfOpen: true }, (socket) => handle(socket.on("error", () => {})));
    const servers = {
      7: stream((socket) => socket.pipe(socket)),
      25: stream((socket) => socket.end("greeting")),
      26: stream((socket) => socket.once("data", () => socket.resetAndDestroy())),
      80: http.createServer(hello),
      81: http2.createServer(hello),
      443: https.createServer(keys, hello),
      444: http2.createSecureServer(keys, hello),
      445: tls.createServer({ ...keys, allowHalfOpen: true }, (socket) => socket.on("error", () => {}).pipe(socket)),
    };
    for (const [port, server] of Object.entries(servers)) await enableFastOpen(server.listen(port));`;
  [evaluate] = await Promise.all([startEvaluator(client, prelude, WITHOUT_PRIVILEGE), startProgram(server, servers)]);
});

/** Runs a case twice, since the first run may only get the cookie. */
async function expectFastOpen(body: string, result: unknown) {
  expect(await evaluate(body)).toEqual(result);
  const before = fastOpens();
  expect(await evaluate(body)).toEqual(result);
  expect(fastOpens() - before).toBe(1);
}

const inSession = (socket) => `const socket = ${socket};
  const session = http2.connect("http://lab", { createConnection: () => socket });
  return ask(session).finally(() => session.close());`;
const secure = (to) => `tls.connect({ socket: createConnection(${to}), ...trust, ALPNProtocols: ["h2", "http/1.1"] })`;
const withUndici = (call) =>
  `const dispatcher = newDispatcher(); try { return ${call}; } finally { dispatcher.close(); }`;

describe("createConnection", () => {
  describe.each(FAMILIES)("fast-opens over IPv%i under", (family) => {
    const to = (port) => JSON.stringify({ host: family === 4 ? V4 : V6, port });
    test.each([
      ["node:http", `return get(http, { ...${to(80)}, createConnection })`],
      ["node:tls", `return text(${secure(to(445))}.end("hello"))`],
      [
        "node:https",
        `return get(https, { ...${to(443)}, ...trust, createConnection: (options) => tls.connect({ ...options, socket: createConnection(options) }) })`,
      ],
      ["cleartext node:http2", inSession(`createConnection(${to(81)})`)],
      ["node:http2 with TLS", inSession(secure(to(444)))],
      ["a write that ends at once", `return text(createConnection(${to(7)}).end("hello"))`],
    ])("%s", (_, body) => expectFastOpen(body, "hello"));
  });

  test.each([
    ["undici", `await (await require("undici").request("http://${V4}/", { dispatcher })).body.text()`],
    ["fetch", `await (await fetch("http://${V4}/", { dispatcher })).text()`],
    ["fetch with a body", `await (await fetch("http://${V4}/", { dispatcher, method: "POST", body: "hello" })).text()`],
    ["fetch with TLS", `await (await fetch("https://${V4}/", { dispatcher })).text()`],
  ])("fast-opens under %s", (_, call) => expectFastOpen(withUndici(call), "hello"));

  test("the ClientHello is in the SYN: the server answers it though nothing else arrives", async () => {
    const opening = `const socket = ${secure(`{ host: "${V4}", port: 445 }`)};`;
    await evaluate(`${opening} await text(socket.end("cookie"))`);
    onTestFinished(dropAt(network.neighbour.host, "forward", "tcp dport 445 tcp flags & (syn | rst) == 0"));
    const body = `${opening} await once(socket, "secureConnect");
      try { return [socket.authorized, socket.remoteAddress]; } finally { socket.destroy(); }`;
    expect(await evaluate(body)).toEqual([true, V4]);
  });

  test("a client that only reads gets its greeting", async () => {
    const body = `return text(createConnection({ host: "${V4}", port: 25 }))`;
    expect([await evaluate(body), await evaluate(body)]).toEqual(["greeting", "greeting"]);
  });

  test("a client that ends without a byte is answered", async () => {
    expect(await evaluate(`return text(createConnection({ host: "${V4}", port: 25 }).end())`)).toBe("greeting");
  });

  test.each([
    ["TCP", `createConnection({ host: "${V4}", port: 7 })`],
    ["TLS", secure(`{ host: "${V4}", port: 445 }`)],
  ])("a first write of 4 MB is echoed and counted over %s", (_, socket) => {
    const body = `const data = require("crypto").randomBytes(4e6), socket = ${socket};
      return [Buffer.concat(await socket.end(data).toArray()).equals(data), socket.bytesWritten];`;
    return expectFastOpen(body, [true, 4e6]);
  });

  test("a server that has begun to refuse gives node:net's error", async () => {
    const body = `const socket = createConnection({ host: "${V4}", port: 7 });
      return text(socket.end("hello")).catch(({ code, syscall }) => [code, syscall]);`;
    await expectFastOpen(body, "hello");
    onTestFinished(refuse("tcp dport 7"));
    expect(await evaluate(body)).toEqual(["ECONNREFUSED", "connect"]);
  });

  test("a reset after the handshake is a reset", async () => {
    const body = `const socket = createConnection({ host: "${V4}", port: 26 }); socket.write("x");
      return (await failure(socket.resume())).code;`;
    await expectFastOpen(body, "ECONNRESET");
  });
});

function refuse(match: string) {
  return addRules(
    network.server,
    `chain refuse { type filter hook input priority 0; ${match} reject with tcp reset; }`,
  );
}

describe("beside node:net, createConnection", () => {
  const named = (port, more = "") => `{ host: "lab", port: ${port}, lookup, ${more} }`;
  const silence = (match) => dropAt(network.neighbour.host, "forward", match);

  beforeAll(async () => {
    for (const host of [V4, V6]) await evaluate(`await text(createConnection({ host: "${host}", port: 7 }).end())`);
  });

  test("is a net.Socket, takes node:net's arguments, and loads no libbpf", async () => {
    const body = `const events = [];
      const socket = createConnection(7, "${V4}", () => events.push(socket.remoteAddress, socket.localPort, socket.end("hello").readyState));
      events.push(socket instanceof net.Socket, socket.readyState);
      await once(socket, "readable");
      events[3] = events[3] === socket.localPort;
      return [...events, await text(socket), fs.readFileSync("/proc/self/maps", "utf8").includes("libbpf")];`;
    await expectFastOpen(body, [true, "opening", V4, true, "readOnly", "hello", false]);
    await expectFastOpen(`return get(http, { host: "${V4}", createConnection })`, "hello");
  });

  test("throws for bad options, and connects to a Unix socket, as node:net does", async () => {
    const body = `const thrown = [{}, { port: 1e6 }, { port: 7, localAddress: "x" }].map((options) => {
        try { createConnection(options); } catch (error) { return error.code; }
      });
      const path = "${network.lab.folder}/unix.sock", server = net.createServer((socket) => socket.end("unix")).listen(path);
      return [thrown, await text(createConnection(path)), await text(createConnection({ path })), server.close().listening];`;
    const thrown = ["ERR_MISSING_ARGS", "ERR_SOCKET_BAD_PORT", "ERR_INVALID_IP_ADDRESS"];
    expect(await evaluate(body)).toEqual([thrown, "unix", "unix", false]);
  });

  test("keeps the socket options that were set before the handshake", async () => {
    const body = `const socket = createConnection({ host: "${V4}", port: 7, localPort: 20007 }).setKeepAlive(true, 600_000).setNoDelay();
      await once(socket, "connect");
      socket.write("x");
      await once(socket, "data");
      const ss = require("child_process").execFileSync("ss", ["-tno", "sport = 20007"], { encoding: "utf8" });
      return [ss, socket.resetAndDestroy().destroyed];`;
    expect(await evaluate(body)).toEqual([expect.stringMatching(/keepalive,(9|10)min/), true]);
  });

  describe.each([
    ["refuses", () => refuse("meta nfproto ipv6 meta l4proto tcp")],
    ["is silent", () => silence("meta nfproto ipv6 meta l4proto tcp")],
  ])("when a name's first address has a cookie and %s, the second gets a fast open under", (_, fault) => {
    test.each([
      ["node:http", `return get(http, { ...${named(80)}, createConnection })`],
      ["node:tls", `return text(${secure(named(445))}.end("hello"))`],
    ])("%s", (_, body) => {
      onTestFinished(fault());
      return expectFastOpen(body, "hello");
    });
  });

  test("data that is not safe to repeat waits for a slow first address", async () => {
    const lost = silence("meta nfproto ipv6 tcp sport 7");
    const body = `const socket = createConnection(${named(7, "autoSelectFamilyAttemptTimeout: 10")});
      socket.write("pay");
      await once(socket, "data");
      try { return socket.autoSelectFamilyAttemptedAddresses; } finally { socket.destroy(); }`;
    const attempted = evaluate(body);
    await expect.poll(() => lost.matched(), { timeout: 20_000 }).toBeGreaterThan(0);
    lost();
    expect(await attempted).toEqual([`${V6}:7`]);
  });

  test("when every address refuses, the error has each one's", async () => {
    const body = `const { code, errors } = await failure(createConnection(${named(1)}).end("x"));
      return [code, errors.map(({ message }) => message)];`;
    expect(await evaluate(body)).toEqual(["ECONNREFUSED", [V6, V4].map((host) => `connect ECONNREFUSED ${host}:1`)]);
  });

  test("a time-out, a signal and a destroy each end the wait, and no descriptor stays", async () => {
    onTestFinished(silence("tcp dport 2"));
    network.client.setSysctls({ "net.ipv4.tcp_syn_retries": 1, "net.ipv4.tcp_syn_linear_timeouts": 0 });
    onTestFinished(() => network.client.setSysctls({ "net.ipv4.tcp_syn_retries": 6 }));
    const body = `const to = { host: "${V4}", port: 2 }, count = () => fs.readdirSync("/proc/self/fd").length;
      await text(createConnection({ ...to, port: 25 }));
      const before = count(), said = [];
      const idle = createConnection({ ...to, timeout: 50 });
      const written = new Promise((resolve) => idle.write("x", resolve));
      await once(idle, "timeout");
      said.push(idle.destroy() && (await written).code);
      for (const signal of [AbortSignal.timeout(50), AbortSignal.abort()])
        said.push((await failure(createConnection({ ...to, signal }))).code);
      const filtered = createConnection(${named(7)}).on("lookup", () => filtered.destroy(new Error("forbidden")));
      said.push((await failure(filtered.on("connectionAttempt", () => said.push("attempt")))).message);
      said.push((await failure(createConnection({ ...to, host: "lab", lookup: (_, __, done) => done(new Error("unknown")) }))).message);
      said.push((await failure(tls.connect({ socket: createConnection(to) }))).message);
      // libuv closes a handle at the end of a turn.
      for (let turn = 0; turn < 10; turn++) await new Promise(setImmediate);
      say([...said, count() - before]);`;
    const aborted = ["ERR_SOCKET_CLOSED_BEFORE_CONNECTION", "ABORT_ERR", "ABORT_ERR"];
    const said = await runProgram(network.client, prelude + body);
    expect(said).toEqual([[...aborted, "forbidden", "unknown", `connect ETIMEDOUT ${V4}:2`, 0]]);
  });

  test("gives plain TCP where the host has Fast Open off", async () => {
    network.client.setSysctls({ "net.ipv4.tcp_fastopen": 0 });
    onTestFinished(() => network.client.setSysctls({ "net.ipv4.tcp_fastopen": 1 }));
    const before = fastOpens();
    const echoed = await evaluate(`return text(${secure(named(445))}.end("hello"))`);
    expect([echoed, fastOpens()]).toEqual(["hello", before]);
  });
});

describe("connect", () => {
  test("sends the packet that follows an ICMP error", async () => {
    const { host, name } = network.neighbour;
    host.ip(`link set ${name} mtu 1280`);
    onTestFinished(() => void host.ip(`link set ${name} mtu 1500`));
    const body = `const { RawPath, routeToServer } = await import(require.resolve("./dist/agent/linux/raw-path.js"));
      const packet = (length) => {
        const bytes = Buffer.alloc(length);
        bytes.set([0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, 6, 0, 0, 0, 0, 0, 0, 198, 18, 0, 1, 0x4e, 0x20, 0, 7]);
        return bytes.fill(0x50, 32, 33).fill(4, 33, 34);
      };
      const route = routeToServer(Uint8Array.of(198, 18, 0, 1), 7);
      const path = new RawPath(route, { buffer: new Uint8Array(2000), onPacket() {}, onBatchEnd() {} });
      const errors = () => fs.readFileSync("/proc/net/snmp", "utf8").match(/^Icmp: (\\d+)/m)[1], before = errors();
      path.send(packet(1400), 1400);
      // Without a turn of the event loop, so that no read takes the error first.
      for (let tries = 0; errors() === before && tries < 1e4; tries++);
      path.send(packet(123), 123);
      path.close();
      say(errors() - before);`;
    const arrived = dropAt(network.server, "input", "tcp dport 7 ip length 123");
    onTestFinished(arrived);
    expect(await runProgram(network.client, prelude + body)).toEqual([1]);
    await expect.poll(() => arrived.matched()).toBe(1);
  });
});
