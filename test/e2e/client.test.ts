import { execFileSync } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import {
  addRules,
  dropAt,
  FAMILIES,
  noise,
  serve,
  sharedNetwork,
  startAgent,
  TFOCTL,
  testNetwork,
  waitFor,
} from "../support/index.js";
import { runProgram } from "./library-program.js";

const network = sharedNetwork({ router: true });
const echo = (socket) => socket.pipe(socket);
const accepted = () => network.server.kernelCounter("TcpExtTCPFastOpenPassive");

beforeAll(() => serve(network.server, { port: 7, fastOpenQueue: 16 }, echo));

/** Source text of a function that says how one echo of a word went. */
const ECHO_ONCE = `const echoOnce = async (host, more) => {
  const socket = await connect({ host, port: 7, fastOpen: true, data: "word", ...more });
  const { sent, synTransmissions } = socket.handshake;
  say([sent, synTransmissions, socket.fastOpened, await text(socket.end())]);
};`;

const bulkEcho = (host, bytes) => `import { randomBytes } from "node:crypto";
  const data = randomBytes(${bytes});
  const socket = await connect({ host: "${host}", port: 7, fastOpen: true, data });
  const [chunks, { pathMtu }] = await Promise.all([socket.end().toArray(), once(socket, "finish").then(() => socket.info())]);
  say({ exact: Buffer.concat(chunks).equals(data), pathMtu });`;

describe.each(FAMILIES)("connect() to Linux over IPv%i", (family) => {
  test("gets a cookie, then sends its data in the SYN, and no kernel resets it", async () => {
    const [before, resets] = [accepted(), network.client.kernelCounter("TcpOutRsts")];
    const said = await runProgram(
      network.client,
      `${ECHO_ONCE} for (let count = 0; count < 3; count++) await echoOnce("${network.server.address(family)}");`,
    );
    const fast = ["cookie", 1, true, "word"];
    expect(said).toEqual([["cookie_request", 1, false, "word"], fast, fast]);
    expect([accepted(), network.client.kernelCounter("TcpOutRsts")]).toEqual([before + 2, resets]);
  });

  test("echoes 16 MB", async () => {
    expect(await runProgram(network.client, bulkEcho(network.server.address(family), 16e6))).toMatchObject([
      { exact: true },
    ]);
  });

  test("learns a narrow hop's MTU from ICMP", async () => {
    const { client, server, neighbour } = await testNetwork({ router: true });
    await serve(server, { port: 7 }, echo);
    // On the route: a narrow end of a veth pair would drop the server's larger segments without a word.
    neighbour.host.ip(`route add ${server.address(family)} dev ${neighbour.name} mtu lock 1280`);
    expect(await runProgram(client, bulkEcho(server.address(family), 8e6))).toEqual([{ exact: true, pathMtu: 1280 }]);
  });

  test("fails with node:net's codes, and gives its descriptors back", async () => {
    const { client, server, neighbour } = network;
    const rules = "tcp dport 2 drop; tcp dport 3 reject with icmpx host-unreachable;";
    onTestFinished(addRules(neighbour.host, `chain faults { type filter hook forward priority 0; ${rules} }`));
    const said = await runProgram(
      client,
      `import { readdirSync } from "node:fs";
      const host = "${server.address(family)}";
      const fail = (options) => connect({ host, ...options }).catch((error) => say(error.name === "Error" || error.errno ? error.code : error.name));
      await fail({ port: 1 });
      const descriptors = () => new Promise(setImmediate).then(() => readdirSync("/proc/self/fd").length);
      const before = await descriptors();
      await fail({ port: 2, connectTimeout: 100 });
      await fail({ port: 2, signal: AbortSignal.timeout(50) });
      await fail({ port: 3, connectTimeout: 1500 });
      say((await descriptors()) - before);`,
    );
    expect(said).toEqual(["ECONNREFUSED", "ETIMEDOUT", "TimeoutError", "EHOSTUNREACH", 0]);
  });
});

test("it leaves the kernel's connections to the same server alone, and draws a new port each time", async () => {
  const host = network.server.address();
  const said = await runProgram(
    network.client,
    `import net from "node:net";
    const ours = await connect({ host: "${host}", port: 7 });
    const kernels = net.connect(7, "${host}");
    for (const word of ["one", "two"]) say(kernels.write(word) && String(await once(kernels, "data")));
    say([await text(kernels.end()), await text(ours.end("ours"))]);
    const ports = new Set();
    for (let count = 0; count < 8; count++) {
      const socket = await connect({ host: "${host}", port: 7 });
      ports.add(socket.localPort);
      await once(socket.resetAndDestroy(), "close");
    }
    say(ports.size > 4);`,
  );
  expect(said).toEqual(["one", "two", ["", "ours"], true]);
});

test("its segments have the hop limit of the route, or else of the device", async () => {
  const { client, server, neighbour } = network;
  const route = `${server.address()} ${/via \S+/.exec(client.ip(`route get ${server.address()}`))[0]} hoplimit 255`;
  client.ip(`route add ${route}`);
  client.setSysctls({ "net.ipv6.conf.eth0.hop_limit": 200 });
  const reopen = ["ip ttl != 254", "ip6 hoplimit != 199"].map((match) =>
    dropAt(neighbour.host, "forward", `tcp dport 7 ${match}`),
  );
  onTestFinished(() => {
    client.ip(`route del ${route}`);
    client.setSysctls({ "net.ipv6.conf.eth0.hop_limit": 64 });
    for (const undo of reopen) undo();
  });
  const hosts = JSON.stringify([server.address(4), server.address(6)]);
  const body = `for (const host of ${hosts}) say(await text((await connect({ host, port: 7 })).end("word")));`;
  expect(await runProgram(client, body)).toEqual(["word", "word"]);
});

test("after a path drops its SYN, it falls back and stays plain for a while", async () => {
  onTestFinished(dropAt(network.neighbour.host, "forward", "tcp option fastopen exists"));
  const said = await runProgram(
    network.client,
    `${ECHO_ONCE} for (let count = 0; count < 2; count++) await echoOnce("${network.server.address()}");`,
  );
  expect(said).toEqual([
    ["cookie_request", 2, false, "word"],
    ["plain", 1, false, "word"],
  ]);
});

test("it resolves a name, and the process stays until what it wrote is delivered", async () => {
  let received = 0;
  await serve(network.client, { port: 9, address: "127.0.0.1" }, async (socket) => {
    received = Buffer.concat(await socket.toArray()).length;
  });
  await runProgram(
    network.client,
    `const socket = await connect({ host: "localhost", port: 9 });
    socket.end(Buffer.alloc(5e6), () => socket.destroy());`,
  );
  expect(await waitFor("the upload", () => received)).toBe(5e6);
});

test("a program that exits in mid-connection resets it", async () => {
  let failure = "";
  await serve(network.server, { port: 10 }, (socket) => socket.on("error", ({ code }) => (failure = code)).write("hi"));
  await runProgram(
    network.client,
    `await once(await connect({ host: "${network.server.address()}", port: 10 }), "data"); process.exit();`,
  );
  expect(await waitFor("the reset", () => failure)).toBe("ECONNRESET");
});

test("it refuses a multicast or broadcast address", async () => {
  const said = await runProgram(
    network.lab.addHost("unlinked"),
    `for (const host of ["224.0.0.1", "255.255.255.255", "ff02::1", "::ffff:224.0.0.1"])
      await connect({ host, port: 7 }).catch((error) => say(error.problem));`,
  );
  expect(said).toEqual(Array(4).fill(expect.stringContaining("is a multicast or broadcast address")));
});

test("it needs two capabilities, and names those that are missing", async () => {
  const body = `${ECHO_ONCE} await echoOnce("${network.server.address()}").catch((error) => say(error.message));`;
  const holding = (capabilities) => runProgram(network.client, body, ["setpriv", `--bounding-set=${capabilities}`]);
  expect(await holding("-all,+net_raw,+net_admin")).toEqual([["cookie_request", 1, false, "word"]]);
  expect(await holding("-all")).toEqual([expect.stringContaining("CAP_NET_RAW, CAP_NET_ADMIN")]);
});

describe("tfoctl connect", () => {
  function user() {
    const env = { XDG_CACHE_HOME: join(network.lab.folder, network.lab.uniqueName("cache")) };
    const run = (input, port = 7, flags = ["--fast-open", "-v"]) =>
      network.client.run([...TFOCTL, "connect", network.server.endpoint(port), ...flags], { input, env });
    const folder = join(env.XDG_CACHE_HOME, "tfoctl");
    return { run, folder, file: join(folder, "cookies.json") };
  }

  async function expectCookieThenFastOpen(run) {
    const before = accepted();
    expect(await run("one")).toMatchObject({
      code: 0,
      stdout: "one",
      stderr: expect.stringContaining("a cookie came"),
    });
    expect(await run("two")).toMatchObject({
      code: 0,
      stdout: "two",
      stderr: expect.stringMatching(/^Connected.*3 bytes in the SYN/),
    });
    expect(accepted()).toBe(before + 1);
  }

  test("keeps its cookies between runs, in a private file", async () => {
    const { run, folder, file } = user();
    await expectCookieThenFastOpen(run);
    expect([statSync(file).mode & 0o777, readdirSync(folder)]).toEqual([0o600, ["cookies.json"]]);
  });

  test("throws a damaged cache away", async () => {
    const { run, folder, file } = user();
    mkdirSync(folder, { recursive: true });
    writeFileSync(file, '{"version":1,"paths":[{"loc');
    await expectCookieThenFastOpen(run);
    expect(JSON.parse(readFileSync(file, "utf8")).paths).toHaveLength(1);
  });

  test("does not wait on a cache that is a FIFO", async () => {
    const { run, folder, file } = user();
    mkdirSync(folder, { recursive: true });
    execFileSync("mkfifo", [file]);
    expect(await run("one")).toMatchObject({ code: 0, stdout: "one", stderr: expect.stringContaining("afresh") });
  });

  test("says why it stays plain with a server that offered no cookie", async () => {
    await serve(network.server, { port: 12 }, echo);
    const { run } = user();
    expect((await run("one", 12)).stderr).toContain("offered no cookie");
    expect((await run("two", 12)).stderr).toContain("so it is paused");
  });

  test("exits 1 when the last of its output cannot be written", async () => {
    await serve(network.server, { port: 13 }, (socket) => socket.resume().end("short"));
    const command = ["sh", "-c", 'exec "$@" >/dev/full', "sh", ...TFOCTL, "connect", network.server.endpoint(13)];
    expect(await network.client.run(command)).toMatchObject({ code: 1, stderr: expect.stringContaining("no space") });
  });

  test("works beside an agent on the same interface", async () => {
    const agent = await startAgent(network.client, { flags: ["--listen", ":7", "--upstream", "127.0.0.1:1"] });
    onTestFinished(async () => void (await agent.stop()));
    await expectCookieThenFastOpen(user().run);
  });

  test("passes a long input through whole", async () => {
    const input = noise(1e6).toString("base64");
    const { code, stdout } = await user().run(input);
    expect([code, stdout === input]).toEqual([0, true]);
  });

  test("ends with a warning where the cache's folder can never be made", async () => {
    const command = ["timeout", "60", ...TFOCTL, "connect", network.server.endpoint(7), "--fast-open"];
    const outcome = await network.client.run(command, { input: "one", env: { XDG_CACHE_HOME: "/proc/none" } });
    expect(outcome).toMatchObject({ code: 0, stdout: "one", stderr: expect.stringContaining("cannot be kept") });
  });

  test("hears a server that speaks first, while its input stays open", async () => {
    await serve(network.server, { port: 25, fastOpenQueue: 16 }, (socket) => socket.end("220 hello\n"));
    const command = network.client.spawn([...TFOCTL, "connect", network.server.endpoint(25), "--fast-open"], {
      env: { XDG_CACHE_HOME: network.lab.folder },
    });
    await command.untilOutput(/220 hello/);
    command.child.stdin.end();
    expect((await command.exited).code).toBe(0);
  });

  test("exits 1 with the reason for a refusal or a reset, and 2 for bad usage", async () => {
    await serve(network.server, { port: 11 }, (socket) => socket.on("data", () => socket.resetAndDestroy()));
    const { run } = user();
    const failure = (code, pattern) => ({ code, stdout: "", stderr: expect.stringMatching(pattern) });
    expect(await run("x", 1, [])).toMatchObject(
      failure(1, /^error: Cannot connect to .*: connection refused.\nCheck[^\n]*\n$/),
    );
    expect(await run("x", 11, [])).toMatchObject(failure(1, /connection reset by peer/));
    expect(await run("x", 7, ["--fast-open", "--tcpct"])).toMatchObject(failure(2, /cannot be used with/));
    expect(await run("x", 0, [])).toMatchObject(failure(2, /is not HOST:PORT/));
  });
});
