import { existsSync, readdirSync, readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { NAMESPACE_FOLDER } from "../../cli/lab/leftovers.js";
import {
  curl,
  exchange,
  FAMILIES,
  GREETING,
  Lab,
  LabProcess,
  nodeCommand,
  serve,
  sharedNetwork,
  startFlood,
  startNginx,
  testNetwork,
  waitFor,
} from "../support/index.js";

describe.each(FAMILIES)("the lab over IPv%i", (family) => {
  const net = sharedNetwork();
  beforeAll(() => startNginx(net.server, { listen: ["[::]:80 ipv6only=off fastopen=16 backlog=64"] }));

  test("curl fast-opens to Linux on its second request", async () => {
    const request = () => curl(net.client, net.server, { port: 80, family, fastOpen: true });
    expect(await request()).toMatchObject({ status: 200, body: Buffer.from(GREETING), synDataAcked: false });
    expect(await request()).toMatchObject({ status: 200, synDataAcked: true });
  });

  test.each([
    ["wrong-cookie", "TcpExtTCPFastOpenPassiveFail", 16],
    ["valid-cookie", "TcpExtTCPFastOpenPassive", 16],
    ["syn", "TcpExtSyncookiesSent", 400],
    ["tcpct", "TcpExtSyncookiesSent", 400],
    ["ack", "TcpOutRsts", 500],
    ["rst", "TcpInSegs", 500],
  ] as const)("Linux takes a %s flood for what it is", async (kind, counter, atLeast) => {
    const before = net.server.kernelCounter(counter);
    const count = kind.endsWith("cookie") ? 16 : 500;
    const flood = await startFlood(net, { kind, family, port: 80, count, rate: 20_000, seconds: 20 });
    expect((await flood.finished).sent).toBe(count);
    await waitFor(counter, () => net.server.kernelCounter(counter) - before >= atLeast);
    expect(net.server.kernelCounter("TcpInCsumErrors")).toBe(0);
  });
});

test("a delayed link carries a stream, and no answer beats the delay", async () => {
  const { client, server } = await testNetwork({ roundTripMs: 20 });
  await serve(server, { port: 7, fastOpenQueue: 16 }, (socket) => socket.pipe(socket));
  const data = Buffer.alloc(300_000, "delay");
  for (const family of FAMILIES) {
    const echo = () => exchange(client, server, { port: 7, family, data, fastOpen: true, halfClose: true });
    const [first, second] = [await echo(), await echo()];
    expect([first.synDataAcked, second.synDataAcked]).toEqual([false, true]);
    expect(second.response.equals(data)).toBe(true);
    expect(second.firstByteMs).toBeGreaterThanOrEqual(20);
  }
});

test("the load generator refuses to run outside a lab's host", async () => {
  const outcome = await new LabProcess(["unshare", "--net", ...nodeCommand("cli/lab/flood-main.js"), "{}"]).exited;
  expect(outcome).toMatchObject({ code: 1, stderr: expect.stringContaining("only in a host of the lab") });
});

describe("a lab whose owner ends", () => {
  async function startOwner() {
    const script = `const { Lab } = await import(${JSON.stringify(nodeCommand("cli/lab/lab.js")[1])});
      const lab = new Lab();
      console.log(JSON.stringify({ folder: lab.folder, sleeper: lab.addHost("host").spawn(["sleep", "60"]).pid }));`;
    const owner = new LabProcess([process.execPath, "--input-type=module", "-e", script]);
    await owner.untilOutput(/\n/);
    const { folder, sleeper } = JSON.parse(owner.stdout);
    await waitFor("the sleeper to enter its host", () => readFileSync(`/proc/${sleeper}/comm`, "utf8") === "sleep\n");
    const remains = () => ({
      namespace: readdirSync(NAMESPACE_FOLDER).some((name) => name.startsWith(`tfolab-${owner.pid}-`)),
      folder: existsSync(folder),
      process: existsSync(`/proc/${sleeper}/ns/net`),
    });
    return { owner, remains };
  }
  const nothing = { namespace: false, folder: false, process: false };

  test("by Ctrl-C leaves nothing", async () => {
    const { owner, remains } = await startOwner();
    expect((await owner.stop("SIGINT")).signal).toBe("SIGINT");
    await expect.poll(remains, { timeout: 20_000 }).toEqual(nothing);
  });

  test("by SIGKILL is removed by the next lab, and not before", async () => {
    const { owner, remains } = await startOwner();
    new Lab().close();
    expect(remains()).toEqual({ namespace: true, folder: true, process: true });
    await owner.stop("SIGKILL");
    new Lab().close();
    await expect.poll(remains, { timeout: 20_000 }).toEqual(nothing);
  });
});
