import { chmodSync } from "node:fs";
import { beforeAll, beforeEach, expect, test } from "vitest";
import { listenerStatus, listenerToml, reloadWith, statusOf, tell } from "../support/control.js";
import {
  type Agent,
  ANSWER,
  addAddress,
  answerRequest,
  exchange,
  makeRequests,
  REQUEST,
  serve,
  sharedNetwork,
  startAgent,
  waitFor,
} from "../support/index.js";
import { expectEcho, openEcho, serveEchoUpstream } from "./echo.js";

const [WEB, OTHER_WEB, ECHO] = [8080, 8081, 7007];
const [OLD, NEW] = ["01".repeat(32), "02".repeat(32)];
const BASE = listenerToml(80, WEB) + listenerToml(7, ECHO);
const FLEET = '[keys]\nsecret_file = "secret"\nrotate_every = "365d"\n';

const network = sharedNetwork();
let agent: Agent;

beforeAll(async () => {
  for (const port of [WEB, OTHER_WEB]) await serve(network.server, { port, address: "127.0.0.1" }, answerRequest);
  await serveEchoUpstream(network.server);
  agent = await startAgent(network.server, { toml: BASE });
});

beforeEach(async () => {
  expect(await reloadWith(agent, BASE)).toMatchObject({ code: 0 });
});

const get = (port, server = network.server, family = 4) =>
  exchange(network.client, server, { port, family, data: REQUEST, fastOpen: true });
const fastOpens = async () => (await get(80)).synDataAcked;
const attachment = () => network.server.ip("link show eth0").match(/prog\/xdp id \d+/)[0];

test("100 reloads under load lose no connection, no fast open and not the attachment", async () => {
  network.lab.writeFile("secret", `${OLD}\n${NEW}\n`);
  await reloadWith(agent, BASE + FLEET);
  await get(80);
  const [before, attached] = [await statusOf(agent), attachment()];
  const lasting = await openEcho(network);
  let reloading = true;
  const load = (async () => {
    const batches = [];
    while (reloading) batches.push(await makeRequests(network, { port: 80, fastOpen: true, count: 40, lanes: 4 }));
    return batches;
  })();
  try {
    for (let round = 0; round < 100; round++) {
      network.lab.writeFile("secret", round % 2 ? `${OLD}\n${NEW}\n` : `${NEW}\n${OLD}\n`);
      const changed = listenerToml(80, round % 2 ? WEB : OTHER_WEB, `max_pending = ${1000 + round}`);
      const others = listenerToml(1000 + round, WEB) + (round % 3 ? listenerToml(7, ECHO) : "");
      expect(await reloadWith(agent, others + changed + FLEET)).toMatchObject({ code: 0 });
      await expectEcho(lasting);
    }
  } finally {
    reloading = false;
  }
  for (const batch of await load) expect(batch).toMatchObject({ answered: 40, fastOpened: 40 });
  expect(await statusOf(agent)).toMatchObject({
    reloads: { ok: before.reloads.ok + 100 },
    rotations: before.rotations + 100,
  });
  expect(attachment()).toBe(attached);
  lasting.end();
});

test("a reload adds, changes and removes listeners, and says which", async () => {
  const lasting = await openEcho(network);
  const { stdout } = await reloadWith(agent, listenerToml(80, ECHO) + listenerToml(81, WEB));
  expect(stdout).toBe("Reloaded: added :81; changed :80; removed :7.\n");
  expect(String((await get(81)).response)).toBe(ANSWER);
  const { response } = await exchange(network.client, network.server, { port: 80, data: "echo", halfClose: true });
  expect(String(response)).toBe("echo");
  await expect(get(7)).rejects.toMatchObject({ code: "ECONNREFUSED" });
  await expectEcho(lasting);
  expect(await listenerStatus(agent, 7)).toMatchObject({ retired: true });
  lasting.end();
  await waitFor("the retired listener to go", async () => !(await listenerStatus(agent, 7)));
});

test.each([
  ["a wrong key", `${listenerToml(81, WEB)}max_pendng = 1`, 2, /\.toml:\d+: max_pendng .*\nDid you mean max_pending/],
  ["a missing secret", `${listenerToml(81, WEB)}[keys]\nsecret_file = "absent"`, 2, /Cannot read the secret file/],
  [
    "a setting that needs a restart",
    `xdp_mode = "generic"\n${listenerToml(81, WEB)}`,
    2,
    /restart is needed to change xdp_mode/,
  ],
  [
    "a metrics port in use",
    `${listenerToml(81, WEB)}[metrics]\nlisten = "127.0.0.1:${WEB}"`,
    1,
    /address already in use/,
  ],
])("a reload with %s is reported, and changes nothing", async (_, toml, code, message) => {
  await get(80);
  const before = await statusOf(agent);
  expect(await reloadWith(agent, toml)).toEqual({ code, stdout: "", stderr: expect.stringMatching(message) });
  expect(await statusOf(agent)).toMatchObject({ keys: before.keys, reloads: { failed: before.reloads.failed + 1 } });
  expect((await tell(agent, "metrics")).stdout).toContain("tfoctl_last_reload_successful 0");
  expect(await fastOpens()).toBe(true);
  await expect(get(81)).rejects.toMatchObject({ code: "ECONNREFUSED" });
});

test("SIGHUP reloads, and logs a failure without ending the agent", async () => {
  const { reloads } = await statusOf(agent);
  chmodSync(network.lab.writeFile("exposed", OLD), 0o644);
  agent.writeConfiguration(`${BASE}[keys]\nsecret_file = "exposed"`);
  agent.process.signal("SIGHUP");
  await agent.process.untilOutput(/open to other users.*reload failed/);
  agent.writeConfiguration(listenerToml(82, WEB));
  agent.process.signal("SIGHUP");
  await waitFor("the reload", async () => (await statusOf(agent)).reloads.ok > reloads.ok);
  expect(String((await get(82)).response)).toBe(ANSWER);
});

test("keys rotate keeps the previous random key valid, and no older one", async () => {
  await get(80);
  const rotate = async () => JSON.parse((await tell(agent, "keys", "rotate", "--json")).stdout).keys;
  const [issuing] = await rotate();
  expect(await fastOpens()).toBe(true);
  expect((await rotate())[1]).toMatchObject({ role: "previous", fingerprint: issuing.fingerprint });
  await rotate();
  expect([await fastOpens(), await fastOpens()]).toEqual([false, true]);
});

test("keys rotate explains what to do when the keys come from a file", async () => {
  network.lab.writeFile("secret", OLD);
  await reloadWith(agent, BASE + FLEET);
  expect(await tell(agent, "keys", "rotate")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("To change the secret"),
  });
});

test.each([
  [4, "198.18.0.77", 24],
  [6, "2001:db8::77", 64],
])(":80 follows the interface's IPv%i addresses", async (family, address, bits) => {
  const served = async () => (await listenerStatus(agent, 80)).addresses.includes(address);
  addAddress(network.server.port, family, address);
  await waitFor("the new address", served);
  expect(String((await get(80, { address: () => address }, family)).response)).toBe(ANSWER);
  network.server.ip(`address delete ${address}/${bits} dev eth0`);
  await waitFor("the address to go", async () => !(await served()));
  expect(String((await get(80, network.server, family)).response)).toBe(ANSWER);
});
