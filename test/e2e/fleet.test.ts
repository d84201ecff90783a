import { afterAll, beforeAll, expect, test } from "vitest";
import { deriveKey, epochAt } from "../../agent/control/keys/derive.js";
import { formatKernelKey } from "../../agent/control/keys/kernel-format.js";
import { listenerStatus, skewedClock, statusOf } from "../support/control.js";
import { exchange, type Host, Lab, link, routeThrough, serve, startAgent } from "../support/index.js";

const VIP = "198.18.200.1";
const SECRET = "c0ffee00".repeat(8);
const YEAR = 365 * 86_400_000;
const LINUX = 3;

let lab: Lab;
let router: Host;
let client: Host;
/** Three hosts for agents, then a stock Linux server. Each answers with its index. */
const hosts = [];
let agents = [];

beforeAll(async () => {
  lab = new Lab();
  lab.writeFile("secret", `${SECRET}\n`);
  [router, client] = [lab.addHost("router"), lab.addHost("client")];
  // Hash the addresses, protocol and ports. The usual layer 4 policy would take the hash that a veth peer's socket chose.
  router.setSysctls({
    "net.ipv4.ip_forward": 1,
    "net.ipv4.fib_multipath_hash_policy": 3,
    "net.ipv4.fib_multipath_hash_fields": 0x37,
  });
  routeThrough(...link(client, router, { subnet: 1 }));
  for (let index = 0; index <= LINUX; index++) {
    const host = lab.addHost("server");
    routeThrough(...link(host, router, { subnet: 10 + index }));
    host.ip(`address add ${VIP}/32 dev lo`);
    const place =
      index === LINUX ? { address: VIP, port: 80, fastOpenQueue: 64 } : { address: "127.0.0.1", port: 8080 };
    await serve(host, place, (socket) => socket.once("data", () => socket.end(String(index))));
    hosts.push(host);
  }
});

afterAll(() => lab?.close());

/** Starts an agent for each clock offset, in place of those that ran before. */
async function startAgents(rotateEvery, offsets) {
  await Promise.all(agents.map((agent) => agent.stop()));
  const toml = `keys = { secret_file = "secret", rotate_every = "${rotateEvery}" }
    listener = [{ listen = "${VIP}:80", upstream = "127.0.0.1:8080", fast_open = true }]`;
  agents = await Promise.all(
    offsets.map((offset, index) => startAgent(hosts[index], { toml, env: skewedClock(offset) })),
  );
}

function routeTo(...indexes) {
  router.ip(`route replace ${VIP}/32 ${indexes.map((index) => `nexthop via ${hosts[index].address()}`).join(" ")}`);
}

async function visit() {
  const { response, synDataAcked } = await exchange(
    client,
    { address: () => VIP },
    { port: 80, data: "hi", fastOpen: true },
  );
  return { host: Number.parseInt(response, 10), fastOpened: synDataAcked };
}

async function visitOnly(index) {
  routeTo(index);
  const { host, fastOpened } = await visit();
  expect(host).toBe(index);
  return fastOpened;
}

async function takeCookieFrom(index) {
  client.ip("tcp_metrics flush all");
  expect(await visitOnly(index)).toBe(false);
}

test("a cookie from any of three agents and a stock Linux server works on all", async () => {
  await startAgents("365d", [0, 0, 0]);
  const key = deriveKey(Buffer.from(SECRET, "hex"), epochAt(Date.now(), YEAR));
  hosts[LINUX].setSysctls({ "net.ipv4.tcp_fastopen_key": formatKernelKey(key) });
  for (const origin of hosts.keys()) {
    await takeCookieFrom(origin);
    routeTo(...hosts.keys());
    const reached = new Set();
    for (let visits = 0; reached.size < hosts.length && visits < 200; visits++) {
      const { host, fastOpened } = await visit();
      expect(fastOpened, `a cookie of host ${origin} on host ${host}`).toBe(true);
      reached.add(host);
    }
    expect([...reached].sort()).toEqual([0, 1, 2, 3]);
  }
});

test("a cookie survives a restart, and works one step away but not two", async () => {
  const [behind, right, ahead] = [0, 1, 2];
  await takeCookieFrom(right);
  await startAgents("365d", [-YEAR, 0, YEAR]);
  expect(await visitOnly(right)).toBe(true);
  // A slow host leaves a newer cookie alone. Had it given its own, the fast host would refuse that.
  expect([await visitOnly(behind), await visitOnly(ahead)]).toEqual([true, true]);
  // The fast host did replace the older cookie, and its own is two steps from the slow host.
  expect([await visitOnly(right), await visitOnly(behind)]).toEqual([true, false]);
  expect((await listenerStatus(agents[behind], 80)).fastOpen).toMatchObject({
    accepted_other_key: 1,
    invalid_cookie: 1,
  });
});

test("under load, over five rotations and with one clock out of step, every connection fast-opens", async () => {
  // That host is in the next epoch for half of each period, which leaves a second for a busy machine's timers.
  await startAgents("2s", [0, 0, 1000]);
  await takeCookieFrom(0);
  routeTo(0, 1, 2);
  const rotations = () => Promise.all(agents.map(async (agent) => (await statusOf(agent)).rotations));
  const atStart = await rotations();
  const visits = [];
  while ((await rotations()).some((count, index) => count < atStart[index] + 5)) {
    visits.push(...(await Promise.all(Array.from({ length: 16 }, visit))));
  }
  expect(visits.filter(({ fastOpened }) => !fastOpened)).toEqual([]);
  expect(new Set(visits.map(({ host }) => host))).toEqual(new Set([0, 1, 2]));
  for (const agent of agents) expect((await listenerStatus(agent, 80)).fastOpen.accepted_other_key).toBeGreaterThan(0);
});
