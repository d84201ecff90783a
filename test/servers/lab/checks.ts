import { once } from "node:events";
import { buffer } from "node:stream/consumers";
import { expect } from "vitest";
import {
  connect,
  curl,
  FAMILIES,
  type Family,
  GREETING,
  makeRequests,
  noise,
  startFlood,
  waitFor,
} from "../../support/index.js";
import type { GuestNetwork } from "./network.js";
import type { GuestAgent } from "./services.js";

// What every kernel, driver and kind of interface must do, for both kinds of listener.

export const PATIENCE_MS = 120_000;
export const PORTS = { engine: 80, kernel: 81 };
export const NGINX_LISTEN = ["127.0.0.1:8080", "81 fastopen=256 backlog=64", "[::]:81 fastopen=256 backlog=64"];
export const BOTH_LISTENERS = `
  [[listener]]
  listen = ":80"
  upstream = "127.0.0.1:8080"
  fast_open = true
  pressure_half_open = 32
  [[listener]]
  listen = ":81"
  fast_open = true
  adopt = false`;

/** Gentle, for emulation's sake. */
const FLOOD_RATE = 100;
/** Sent before any client comes, and more than the backlog holds. */
const FIRST_SYNS = 100;
const FILE = noise(200_000);
const SYSCTL_JOURNAL = "/run/tfoctl/control.sock.sysctls";

const eachTarget = (ports: readonly number[]) => ports.flatMap((port) => FAMILIES.map((family) => ({ port, family })));

/** The agent follows a change of links or addresses a moment later. */
export async function untilServed(net: GuestNetwork): Promise<void> {
  for (const target of eachTarget(Object.values(PORTS))) {
    const where = net.server.endpoint(target.port, target.family);
    const answers = async () => (await makeRequests(net, { ...target, fastOpen: false, count: 1 })).answered;
    await waitFor(`an answer from ${where} on ${net.server.port.name}`, answers, PATIENCE_MS);
  }
}

/**
 * On Linux 6.1 the agent sets tcp_syncookies to 2 for an instant every 80 s, and Linux takes no fast open meanwhile.
 * Emulation stretches that instant. So a check that fails is void, and made once more, if the agent changed a sysctl
 * while it ran.
 */
export async function apartFromPriming({ server }: GuestNetwork, check: () => Promise<void>): Promise<void> {
  const started = performance.now();
  try {
    await check();
  } catch (error) {
    const age = await server.attempt(`changed=$(stat -c %Y ${SYSCTL_JOURNAL}); echo $(($(date +%s) - changed))`);
    const seconds = Math.ceil((performance.now() - started) / 1000) + 1;
    if (server.options.kernel !== "6.1" || age.code !== 0 || Number(age.output) > seconds) throw error;
    await check();
  }
}

/** A client with no cookie gets one, and then has its SYN's data taken. */
export function expectFastOpen(net: GuestNetwork, port: number, family: Family): Promise<void> {
  const { client, server } = net;
  return apartFromPriming(net, async () => {
    client.ip("tcp_metrics flush all");
    for (const synDataAcked of [false, true]) {
      const { body, ...result } = await curl(client, server, { port, family, fastOpen: true });
      const expected = { error: "", text: GREETING, synDataAcked };
      expect({ ...result, text: body.toString() }, server.endpoint(port, family)).toMatchObject(expected);
    }
  });
}

async function expectBytesBothWays(net: GuestNetwork, port: number, family: Family, fastOpen: boolean) {
  const { lab, client, server } = net;
  const where = server.endpoint(port, family);
  const request = { port, family, fastOpen, path: `/files/${lab.uniqueName("file")}` };
  const upload = await curl(client, server, { ...request, flags: ["--upload-file", lab.writeFile("upload", FILE)] });
  expect([upload.error, upload.status], where).toEqual(["", 201]);
  const download = await curl(client, server, request);
  expect([download.error, download.body.equals(FILE)], where).toEqual(["", true]);
}

/** A download from each listener that has begun, and waits for its reader. The result finishes and checks them. */
export async function beginDownloads({ lab, client, server }: GuestNetwork): Promise<() => Promise<void>> {
  const path = `/files/${lab.uniqueName("file")}`;
  await curl(client, server, { port: PORTS.kernel, path, flags: ["--upload-file", lab.writeFile("upload", FILE)] });
  const request = { data: `GET ${path} HTTP/1.0\r\n\r\n`, receiveBuffer: 8192 };
  const sockets = Object.values(PORTS).map((port) => connect(client, server, { port, ...request }));
  await Promise.all(sockets.map((socket) => once(socket, "readable")));
  return async () => {
    for (const answer of await Promise.all(sockets.map((socket) => buffer(socket)))) {
      expect(answer.subarray(-FILE.length).equals(FILE)).toBe(true);
    }
  };
}

export async function expectService(net: GuestNetwork, ports = Object.values(PORTS)): Promise<void> {
  for (const { port, family } of eachTarget(ports)) {
    await expectFastOpen(net, port, family);
    await expectBytesBothWays(net, port, family, true);
  }
}

/** A scrape is slow under emulation, so it only confirms afterwards that XDP had taken over. */
export async function expectServiceInFlood(net: GuestNetwork, agent: GuestAgent, ports = Object.values(PORTS)) {
  const before = await agent.metrics();
  for (const { port, family } of eachTarget(ports)) {
    const syns = { kind: "syn", port, family, rate: FLOOD_RATE, seconds: 300 } as const;
    await (await startFlood(net, { ...syns, count: FIRST_SYNS })).finished;
    const flood = await startFlood(net, syns);
    try {
      await expectFastOpen(net, port, family);
      await apartFromPriming(net, async () => {
        const results = await makeRequests(net, { port, family, fastOpen: true, count: 10, timeoutMs: PATIENCE_MS });
        expect(results, net.server.endpoint(port, family)).toMatchObject({ answered: 10, fastOpened: 10 });
      });
      await expectBytesBothWays(net, port, family, false);
    } finally {
      await flood.stop();
    }
  }
  const after = await agent.metrics();
  for (const port of ports) {
    const byXdp = ["tfoctl_syns_total", { listener: `:${port}`, answered_by: "xdp" }] as const;
    expect(after.sum(...byXdp) - before.sum(...byXdp), `port ${port}`).toBeGreaterThan(FIRST_SYNS);
  }
}
