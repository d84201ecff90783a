import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { packageRoot } from "../../agent/base/package.js";
import {
  connect,
  curl,
  dropAt,
  exchange,
  expectEcho,
  FAMILIES,
  type LabProcess,
  noise,
  sharedNetwork,
  TFOCTL,
  testNetwork,
} from "../support/index.js";
import { makePem, runProgram, saidBy, startProgram } from "./library-program.js";

const hasXdp = (host) => host.ip("link show eth0").includes("xdp");

describe("servers that share an interface", () => {
  const network = sharedNetwork();
  let program: LabProcess;

  beforeAll(async () => {
    const pem = makePem(network.lab);
    program = await startProgram(
      network.server,
      `import { readFileSync } from "node:fs";
      import http from "node:http";
      import https from "node:https";
      const respond = (request, response) => {
        const { fastOpened, remoteAddress, localPort } = request.socket;
        if (request.method === "PUT") request.toArray().then((chunks) => response.end(Buffer.concat(chunks)));
        else response.end(JSON.stringify({ fastOpened, remoteAddress, localPort }));
      };
      const pem = readFileSync("${pem}");
      const impatient = { headersTimeout: 100, connectionsCheckingInterval: 50 };
      const on = (port, handler, more) =>
        createServer({ interface: "eth0", listen: ":" + port, fastOpen: true, ...more }, handler).listen();
      process.on("uncaughtException", (error) => say({ uncaught: error.message }));
      await Promise.all([
        on(80, http.createServer(respond), { controlSocket: "${network.lab.folder}/library.sock" }),
        on(81, http.createServer(impatient, respond)),
        on(443, https.createServer({ key: pem, cert: pem }, respond)),
        on(7, (socket) => socket.pipe(socket), { allowHalfOpen: true }),
        on(13, () => { throw new Error("a bug in the handler"); }),
        on(25, async (socket) => {
          say({ before: socket.established });
          await socket.waitForHandshake();
          socket.end(String(socket.established));
        }),
      ]);`,
    );
  });

  describe.each(FAMILIES)("IPv%i", (family) => {
    test.each([
      ["node:http", 80, false],
      ["node:https, with the ClientHello in the SYN,", 443, true],
    ])("%s answers curl and knows its address", async (_, port, tls) => {
      const { client, server } = network;
      const fetch = (fastOpen) => curl(client, server, { port, family, tls, fastOpen });
      await fetch(true);
      for (const fastOpened of [true, false]) {
        const { body, synDataAcked, error } = await fetch(fastOpened);
        expect([synDataAcked, error]).toEqual([fastOpened, ""]);
        expect(JSON.parse(`${body}`)).toEqual({ fastOpened, remoteAddress: client.address(family), localPort: port });
      }
    });

    test("a piped socket echoes 16 MB", () =>
      expectEcho(connect(network.client, network.server, { port: 7, family }), 16e6));
  });

  test("8 MB cross node:https each way", async () => {
    const data = noise(8e6);
    const flags = ["--upload-file", network.lab.writeFile("upload", data)];
    const { body, error } = await curl(network.client, network.server, { port: 443, tls: true, flags });
    expect([error, body.equals(data)]).toEqual(["", true]);
  });

  test("node:http times a silent client out", async () => {
    const { response } = await exchange(network.client, network.server, { port: 81, data: "GET / HTTP/1.1\r\n" });
    expect(`${response}`).toMatch(/^HTTP\/1.1 408/);
  });

  test("a fast-opened socket can wait for the end of the handshake", async () => {
    const { client, server } = network;
    const request = { port: 25, fastOpen: true, data: "hello" };
    await exchange(client, server, request);
    const before = saidBy(program).length;
    const allowSynAck = dropAt(client, "input", "tcp sport 25");
    const answered = exchange(client, server, request);
    await program.until("the handler ran", () => saidBy(program).length > before);
    expect(saidBy(program).at(-1)).toEqual({ before: false });
    allowSynAck();
    expect(`${(await answered).response}`).toBe("true");
  });

  test("a handler's exception is an uncaught one, and ends only its connection", async () => {
    const { client, server } = network;
    await expect(exchange(client, server, { port: 13 })).rejects.toMatchObject({ code: "ECONNRESET" });
    await program.untilOutput(/"uncaught":"a bug in the handler"/);
    await expectEcho(connect(client, server, { port: 7 }), 100);
  });

  test("controlSocket lets the commands see the program", async () => {
    const { stdout } = await network.server.run([
      ...TFOCTL,
      "status",
      "--json",
      "--socket",
      `${network.lab.folder}/library.sock`,
    ]);
    expect(JSON.parse(stdout).listeners).toHaveLength(6);
  });
});

test("close drains its own connections, leaves other servers alone, and lets the process end", async () => {
  const { client, server } = await testNetwork();
  const program = await startProgram(
    server,
    `import http from "node:http";
    const echo = (socket) => socket.pipe(socket);
    const servers = await Promise.all([
      createServer({ interface: "eth0", listen: ":7", drainTimeout: "1h" }, echo).listen(),
      createServer({ interface: "eth0", listen: ":80", drainTimeout: "1h" }, http.createServer((_, out) => out.end())).listen(),
      createServer({ interface: "eth0", listen: ":9", drainTimeout: "100ms" }, echo).listen(),
    ]);
    process.stdin.on("data", (index) => servers[Number(index)].close().then(() => say("closed " + index)));`,
  );
  const talk = (socket, words = "hello") => socket.write(words) && once(socket, "data");
  const [patient, idle, stubborn] = [7, 80, 9].map((port) => connect(client, server, { port }));
  await Promise.all([talk(patient), talk(idle, "GET / HTTP/1.1\r\nHost: lab\r\n\r\n"), talk(stubborn)]);

  program.child.stdin.write("0");
  const refused = () =>
    exchange(client, server, { port: 7, halfClose: true }).then(
      () => false,
      (error) => error.code === "ECONNREFUSED",
    );
  await program.until("new clients were refused", refused);
  expect([`${await talk(patient)}`, program.stdout]).toEqual(["hello", ""]);
  patient.end();
  await program.untilOutput(/closed 0/);

  program.child.stdin.write("1");
  await Promise.all([once(idle.resume(), "end"), program.untilOutput(/closed 1/)]);
  expect([`${await talk(stubborn)}`, hasXdp(server)]).toEqual(["hello", true]);

  program.child.stdin.end("2");
  expect((await once(stubborn, "error"))[0].code).toBe("ECONNRESET");
  expect(await program.exited).toMatchObject({ code: 0, stderr: "ready\n" });
  expect(hasXdp(server)).toBe(false);
});

test("what a socket wrote is delivered before the last close detaches", async () => {
  const { client, server } = await testNetwork();
  const program = await startProgram(
    server,
    `const server = createServer({ interface: "eth0", listen: ":7" }, (socket) => {
      socket.end(Buffer.alloc(3e6), () => socket.destroy());
      server.close();
    });
    await server.listen();`,
  );
  expect((await exchange(client, server, { port: 7 })).response).toHaveLength(3e6);
  expect((await program.exited).code).toBe(0);
});

test("a failed listen says why, harms no other server, and can be tried again", async () => {
  const { server } = await testNetwork();
  const said = await runProgram(
    server,
    `const attempt = (server) => server.listen().then(() => say("listening"), (error) => say(error instanceof TfoctlError && error.problem));
    const [first, twin] = [1, 2].map(() => createServer({ interface: "eth0", listen: ":80" }));
    await attempt(createServer({ interface: "nowhere0", listen: ":80" }));
    await attempt(first);
    await attempt(first);
    await attempt(twin);
    await attempt(createServer({ interface: "eth0", listen: ":81", xdpMode: "generic" }));
    say((await first.metrics()).includes('listener=":80"'));
    first.close();
    await attempt(twin);
    await twin.destroy();
    await attempt(first);
    await first.close();`,
  );
  const matching = (pattern) => expect.stringMatching(pattern);
  expect(said).toEqual([
    ...[matching(/nowhere0/), "listening", matching(/already open/), matching(/already served/)],
    ...[matching(/^xdpMode differs/), true, "listening", "listening"],
  ]);
});

test("the loss of the interface is an error, then a close", async () => {
  const { server } = await testNetwork();
  const program = await startProgram(
    server,
    `const server = await createServer({ interface: "eth0", listen: ":80" }).listen();
    server.on("error", (error) => say(error instanceof TfoctlError)).on("close", () => say(server.listening));`,
  );
  server.ip("link delete eth0");
  expect(saidBy(await program.exited)).toEqual([true, false]);
});

test("a strict TypeScript program compiles against the package's types", async () => {
  const { lab } = await testNetwork();
  mkdirSync(join(lab.folder, "node_modules"));
  symlinkSync(packageRoot, join(lab.folder, "node_modules/tfoctl"));
  symlinkSync(join(packageRoot, "node_modules/@types"), join(lab.folder, "node_modules/@types"));
  lab.writeFile(
    "program.mts",
    `import http from "node:http";
    import type net from "node:net";
    import tls from "node:tls";
    import { connect, createServer, type ServerOptions, type Socket } from "tfoctl";
    const options: ServerOptions = { interface: "eth0", listen: ":80", tcpct: { extendTs: 64 } };
    createServer(options, http.createServer()).on("connection", (socket: Socket) => socket.fastOpened);
    await createServer(options, (socket) => socket.setTimeout(5).end(socket.remoteAddress)).close();
    createServer(options, (socket: net.Socket) => socket.end());
    tls.connect({ socket: await connect({ host: "a", port: 1, fastOpen: true, data: "x" }) });
    // @ts-expect-error
    createServer({ ...options, fastOpen: "yes" });`,
  );
  const flags = "--strict --noEmit --module nodenext --target es2022 --types node program.mts".split(" ");
  const tsc = spawnSync(join(packageRoot, "node_modules/.bin/tsc"), flags, { cwd: lab.folder, encoding: "utf8" });
  expect(tsc).toMatchObject({ status: 0, stdout: "" });
});
