import { beforeAll, describe, expect, test } from "vitest";
import { parseTcp } from "../kit/index.js";
import {
  type Agent,
  exchange,
  FAMILIES,
  GREETING,
  serve,
  sharedNetwork,
  startAgent,
  startFlood,
  startNginx,
  Tap,
  TFOCTL,
  waitFor,
} from "../support/index.js";
import { runProgram } from "./library-program.js";

const network = sharedNetwork();
const REQUEST = "GET / HTTP/1.0\r\n\r\n";
let agent: Agent;

beforeAll(async () => {
  const { server } = network;
  await startNginx(server, { listen: ["127.0.0.1:8080"] });
  await serve(server, { port: 8007 }, (socket) => socket.pipe(socket));
  const listener = (port, upstream, tcpct) =>
    `[[listener]]\nlisten = ":${port}"\nupstream = "127.0.0.1:${upstream}"\nfast_open = true\n[listener.tcpct]\n${tcpct}\n`;
  agent = await startAgent(server, {
    toml:
      listener(80, 8080, "") + listener(81, 8080, "syn_ack_data_limit = 1220") + listener(7, 8007, "extend_ts = 128"),
  });
});

/** Runs a client program that has `host`, `data` (a request) and `greeted` in scope. */
const initiator = (body, family = 4) =>
  runProgram(
    network.client,
    `const [host, data] = ${JSON.stringify([network.server.address(family), REQUEST])};
    const greeted = async (socket) => (await text(socket)).endsWith(${JSON.stringify(GREETING)});
    ${body}`,
  );

/** What the server sent to the client while `work` ran, as the independent parser reads it. */
async function watching(work) {
  const tap = new Tap(network.client.port);
  try {
    const said = await work();
    const isTcp = (frame) => ({ 2048: frame[23], 34525: frame[20] })[frame.readUInt16BE(12)] === 6;
    return {
      said,
      segments: [...tap.drain()]
        .filter(isTcp)
        .map(parseTcp)
        .filter(({ src }) => src === network.server.address(4) || src === network.server.address(6)),
    };
  } finally {
    tap.close();
  }
}

async function expectNoState() {
  const names = ["engine_flows", "connections", "half_open_connections", "tcpct_transactions", "buffer_bytes"];
  let held = [];
  const settled = async () => {
    const metrics = await agent.metrics();
    held = names.map((name) => metrics.sum(`tfoctl_${name}`));
    return held.every((value) => value === 0);
  };
  // Far less than a TIME-WAIT would last.
  await waitFor("the last closes", settled, 10_000).catch(() => {});
  expect(held).toEqual(names.map(() => 0));
}

// The plain clients further down leave TIME-WAIT behind, so this comes first.
test("the Responder holds nothing after 100,000 SYNs and 10,000 closed connections", async () => {
  const flood = await startFlood(network, { kind: "tcpct", port: 80, count: 100_000, rate: 100_000, seconds: 30 });
  expect((await flood.finished).sent).toBe(100_000);
  expect(await agent.metric("tfoctl_syns_total", { listener: ":80", answered_by: "xdp" })).toBe(100_000);
  await expectNoState();
  const said = await initiator(`let good = 0;
    await Promise.all(Array.from({ length: 16 }, async () => {
      for (let count = 0; count < 625; count++) {
        const socket = await connect({ host, port: 80, tcpct: true, data });
        if (socket.tcpct && (await greeted(socket))) good++;
      }
    }));
    say(good);`);
  expect(said).toEqual([10_000]);
  await expectNoState();
});

describe.each(FAMILIES)("IPv%i", (family) => {
  test("accelerated open brings the whole answer in the SYN-ACK", async () => {
    // The first request warms the path: an answer that comes late gets a bare SYN-ACK.
    const { said, segments } = await watching(() =>
      initiator(
        `for (let count = 0; count < 5; count++) {
          const socket = await connect({ host, port: 81, tcpct: { synDataLimit: 496 }, data });
          say([await greeted(socket), socket.handshake.synAckDataBytes > 0]);
        }`,
        family,
      ),
    );
    expect(said.map(([greeted]) => greeted)).toEqual(Array(5).fill(true));
    expect(said).toContainEqual([true, true]);
    expect(segments.some(({ flags, text }) => flags.startsWith("S") && text.endsWith(GREETING))).toBe(true);
    await expectNoState();
  });

  test.each([
    [8, 32],
    [12, 64],
    [16, 128],
  ])("a cookie of %i bytes and %i-bit timestamps carry 2 MB each way", async (cookieBytes, extendTs) => {
    const { said, segments } = await watching(() =>
      initiator(
        `import { randomBytes } from "node:crypto";
        const bytes = randomBytes(2e6);
        const socket = await connect({ host, port: 7, tcpct: ${JSON.stringify({ cookieBytes, extendTs })}, data: bytes });
        say([socket.tcpct, Buffer.concat(await socket.end().toArray()).equals(bytes)]);`,
        family,
      ),
    );
    expect(said).toEqual([[true, true]]);
    expect(segments.find(({ flags }) => flags === "SA").cookie).toHaveLength(cookieBytes);
    expect(segments.find(({ extension }) => extension).extension.bits).toBe(extendTs);
  });

  test("the Initiator falls back to plain TCP with Linux, and its SYN's data arrives once", async () => {
    const said = await initiator(
      `const socket = await connect({ host, port: 8007, tcpct: { synDataLimit: 496 }, data: "once" });
      say([socket.handshake.sent, socket.tcpct, await text(socket.end())]);`,
      family,
    );
    expect(said).toEqual([["tcpct", false, "once"]]);
  });
});

test.each(FAMILIES)("one listener serves TCPCT, Fast Open and plain clients over IPv%i", async (family) => {
  const { client, server } = network;
  const kernel = (fastOpen) => exchange(client, server, { port: 80, family, fastOpen, data: REQUEST });
  await kernel(true);
  const [fast, plain, ours] = await Promise.all([
    kernel(true),
    kernel(false),
    initiator(
      `for (const mode of [{ tcpct: true }, { fastOpen: true }, { fastOpen: true }]) {
        const socket = await connect({ host, port: 80, data, ...mode });
        say([socket.tcpct, socket.handshake.synDataAcknowledged, await greeted(socket)]);
      }`,
      family,
    ),
  ]);
  expect([fast, plain].map((each) => [each.synDataAcked, `${each.response}`.endsWith(GREETING)])).toEqual([
    [true, true],
    [false, true],
  ]);
  expect(ours).toEqual([
    [true, false, true],
    [false, false, true],
    [false, true, true],
  ]);
});

test("the Initiator's ports are above 1024 and in no order", async () => {
  const ports = await initiator(`for (let count = 0; count < 16; count++) {
      const socket = await connect({ host, port: 80, tcpct: true, data });
      say(socket.localPort);
      await greeted(socket);
    }`);
  expect([new Set(ports).size, Math.min(...ports) > 1024]).toEqual([16, true]);
  expect(ports).not.toEqual(ports.toSorted((one, other) => one - other));
});

test("the commands speak it", async () => {
  const run = (command, port, ...flags) =>
    network.client.run([...TFOCTL, command, network.server.endpoint(port), "--tcpct", ...flags], { input: "hello" });
  expect(await run("connect", 7, "-v")).toMatchObject({
    code: 0,
    stdout: "hello",
    stderr: expect.stringMatching(/by TCPCT/),
  });
  expect(await run("probe", 80)).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/TCPCT works.*none is saved/s),
  });
  expect(await run("probe", 81)).toMatchObject({ code: 0, stdout: expect.stringMatching(/TCPCT works/) });
});
