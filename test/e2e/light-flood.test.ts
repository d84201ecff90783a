import { once } from "node:events";
import type { Socket } from "node:net";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { getSocketOption } from "../../agent/linux/libc.js";
import { IPPROTO_TCP } from "../../agent/linux/socket.js";
import {
  type Agent,
  addAddress,
  addRules,
  connect,
  dropAt,
  sharedNetwork,
  startAgent,
  startFlood,
  subnetAddress,
  turnOffloadsOff,
  waitFor,
} from "../support/index.js";
import { type ServerSpec, serveUploads, steerToSecond, TCP } from "./hosts/servers.js";
import { fill, listenerOf, upload } from "./hosts/visits.js";
import { kernelListener } from "./kernel-listener.js";

// While its SYN queue has room, Linux serves clients that any SYN cookie would fail.

const BACKLOG = 256;
const GREETING = "hello ".repeat(500);
const NARROW = subnetAddress(4, 1, 6);
const net = sharedNetwork({ router: true });
let agent: Agent;

const greet = (client: Socket) => client.on("error", () => {}).end(GREETING);
const savedSyn = (client) => getSocketOption(client._handle.fd, IPPROTO_TCP, TCP.savedSyn, Buffer.alloc(256));
const dropOnPath = (match: string) => onTestFinished(dropAt(net.neighbour.host, "forward", match));

interface Client {
  name: string;
  server?: ServerSpec;
  path?(port: number): void;
  sourceAddress?: string;
  causeBehindLimit?: string;
}

const CLIENTS: Client[] = [
  {
    name: "on a path too narrow for an MSS of 536",
    sourceAddress: NARROW,
    path: (port) => dropOnPath(`tcp sport ${port} ip length > 440`),
  },
  {
    name: "on such a path, of a server whose program picks among its sockets",
    sourceAddress: NARROW,
    server: { sockets: 2, prepare: steerToSecond },
    path: (port) => dropOnPath(`tcp sport ${port} ip length > 440`),
  },
  {
    name: "of a server that reads the saved SYN",
    causeBehindLimit: "firewall",
    server: {
      options: [[IPPROTO_TCP, TCP.saveSyn, 1]],
      answer: (client) => (savedSyn(client)[0] ? greet(client) : client.destroy()),
    },
  },
  {
    name: "that waits for a greeting, and whose ACK is lost",
    path: (port) => dropOnPath(`tcp dport ${port} tcp flags == ack numgen inc mod 1000 == 0`),
  },
];
const FLOODS = [
  { name: "7/8 of the queue", count: (BACKLOG * 7) / 8, first: 8000 },
  { name: "all but four places", count: BACKLOG - 4, first: 8100 },
  { name: "all but four, behind a limit that all clients share", count: BACKLOG - 4, first: 8200 },
];
const SHARED_LIMIT =
  "tcp dport { 8200-8299, 9200-9299 } tcp flags syn limit rate over 10000/second burst 10000 packets drop";
const TO_UNGUARDED = 1000;
const LIMITED = 7000;
const portsOf = (client) => FLOODS.map(({ first }) => first + CLIENTS.indexOf(client));

beforeAll(async () => {
  turnOffloadsOff(net.server);
  // Linux repeats a flood's SYN-ACKs in one burst, and gives up each request whose repeat the link has no room for.
  net.server.exec(["tc", ..."qdisc add dev eth0 root tbf rate 50mbit burst 4k limit 1m".split(" ")]);
  addAddress(net.client.port, 4, NARROW);
  net.client.ip(
    `rule add from ${NARROW} lookup 100`,
    `route add default via ${subnetAddress(4, 1, 1)} advmss 400 table 100`,
  );
  const chain = `chain input { type filter hook input priority filter; ${SHARED_LIMIT}; }`;
  net.server.exec(["nft", "-f", "-"], `table inet shared {\n${chain}\n}\n`);
  agent = await startAgent(net.server, {
    toml: [...CLIENTS.flatMap(portsOf), LIMITED].map((port) => kernelListener(port)).join(""),
  });
});

async function greetingAt(port: number, sourceAddress?: string): Promise<string> {
  const socket = connect(net.client, net.server, { port, sourceAddress });
  socket.setTimeout(10_000, () => socket.destroy());
  const chunks = [];
  await once(
    socket.on("data", (chunk) => chunks.push(chunk)).on("end", () => socket.destroy()),
    "close",
  );
  return chunks.join("");
}

test.each(CLIENTS)("a flood that leaves room in the SYN queue does not fail a client $name", async (client) => {
  async function calmAndFlooded(port: number, count: number) {
    await serveUploads(net.server, port, { backlog: BACKLOG, answer: greet, ...client.server });
    await listenerOf(agent, LIMITED); // asking has the agent find the new server
    const calm = await greetingAt(port, client.sourceAddress);
    await (await startFlood(net, { kind: "syn", port, count, rate: 5000, seconds: 10 })).finished;
    client.path?.(port);
    return [calm, await greetingAt(port, client.sourceAddress)].map((text) => text === GREETING);
  }
  const ports = portsOf(client);
  const rows = FLOODS.map(async ({ name, count }, index) => {
    const both = [ports[index] + TO_UNGUARDED, ports[index]].map((port) => calmAndFlooded(port, count));
    const [linux, tfoctl] = await Promise.all(both);
    return { name, linux, tfoctl };
  });
  expect(await Promise.all(rows)).toEqual(
    FLOODS.map(({ name }) => ({ name, linux: [true, true], tfoctl: [true, true] })),
  );
  const [light, nearlyFull, limited] = await Promise.all(ports.map((port) => listenerOf(agent, port)));
  expect(light.syns.kernel).toBeGreaterThan(0.8 * BACKLOG);
  expect([nearlyFull.protected, limited.whyUnprotected?.cause]).toEqual([true, client.causeBehindLimit]);
});

test("a flood is kept from using up the firewall's limit on SYNs, though the queue has room", async () => {
  const limit = `tcp dport ${LIMITED} tcp flags syn limit rate over 1/hour burst 400 packets drop`;
  onTestFinished(addRules(net.server, `chain input { type filter hook input priority filter; ${limit}; }`));
  await serveUploads(net.server, LIMITED, { backlog: 512 });
  await waitFor("the verdict", async () => {
    const listener = await listenerOf(agent, LIMITED);
    return listener.protected && !listener.verdictPending;
  });
  await (await fill(net, { port: LIMITED })).stop();
  expect(await upload(net, { port: LIMITED, fastOpen: true })).toBeDefined();
  expect(await upload(net, { port: LIMITED, fastOpen: true })).toMatchObject({ synDataAcked: true });
});
