import { once } from "node:events";
import { createServer } from "node:net";
import { join } from "node:path";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import {
  type Agent,
  connect,
  curl,
  dropAt,
  exchange,
  expectBytes,
  FAMILIES,
  GREETING,
  noise,
  serve,
  sharedNetwork,
  startAgent,
  startNginx,
  testNetwork,
  waitFor,
} from "../support/index.js";

const LARGE = noise(100_000_000);

describe.each(["native", "generic"] as const)("tfoctl before nginx, where the link allows %s XDP", (xdp) => {
  const net = sharedNetwork({ xdp });
  let agent: Agent;

  beforeAll(async () => {
    await startNginx(net.server, { listen: ["127.0.0.1:8080", "[::]:81 ipv6only=off"] });
    agent = await startAgent(net.server, { flags: ["--listen", ":80", "--upstream", "127.0.0.1:8080", "--fast-open"] });
  });

  test("picks that mode", () => {
    expect(/ (xdp|xdpgeneric) /.exec(net.server.ip("link show eth0"))?.[1]).toBe(
      xdp === "native" ? "xdp" : "xdpgeneric",
    );
  });

  test.each(FAMILIES)("curl's second answer over IPv%i needs no packet after the SYN", async (family) => {
    const accepted = () => agent.metric("tfoctl_fast_open_total", { listener: ":80", result: "accepted" });
    const request = () => curl(net.client, net.server, { port: 80, family, fastOpen: true });
    const before = await accepted();
    expect(await request()).toMatchObject({ status: 200, body: Buffer.from(GREETING), synDataAcked: false });
    onTestFinished(dropAt(net.client, "output", "tcp dport 80 tcp flags & syn == 0"));
    expect(await request()).toMatchObject({ exitCode: 0, body: Buffer.from(GREETING), synDataAcked: true });
    expect((await accepted()) - before).toBe(1);
  });

  test.each(FAMILIES)("plain curl is served over IPv%i, and other ports stay the kernel's", async (family) => {
    const syns = () => agent.metric("tfoctl_syns_total");
    const before = await syns();
    for (const port of [80, 81]) expect((await curl(net.client, net.server, { port, family })).status).toBe(200);
    expect((await curl(net.client, net.server, { port: 82, family })).exitCode).toBe(7);
    expect((await syns()) - before).toBe(1);
  });
});

describe.each([
  { xdp: "native", family: 4 },
  { xdp: "generic", family: 6 },
] as const)("the proxy in $xdp mode over IPv$family, with the veth's default offloads", ({ xdp, family }) => {
  const net = sharedNetwork({ xdp });
  let agent: Agent;

  beforeAll(async () => {
    const upstreams = ["127.0.0.1:8080", `unix:${join(net.lab.folder, "app.sock")}`, "127.0.0.1:9"];
    const toml = upstreams.map(
      (to, index) => `[[listener]]\nlisten = ":${80 + index}"\nupstream = "${to}"\nfast_open = true\n`,
    );
    agent = await startAgent(net.server, { toml: toml.join("") });
  });

  async function bothEnds() {
    const upstream = await serve(net.server, { port: 8080 }, () => {});
    const client = connect(net.client, net.server, { port: 80, family });
    const [server] = await once(upstream, "connection");
    upstream.close();
    onTestFinished(() => void [client, server].map((socket) => socket.destroy()));
    return { client, server };
  }

  test.each([
    ["client", "server"],
    ["server", "client"],
  ] as const)("100 MB from the %s wait for the %s to read, and arrive exact", async (from, to) => {
    const ends = await bothEnds();
    const closedWindows = () => net[from].kernelCounter("TcpExtTCPWinProbe");
    const before = closedWindows();
    ends[from].end(LARGE);
    await waitFor("the sender to probe a closed window", () => closedWindows() > before);
    expect(ends[from].writableFinished).toBe(false);
    await Promise.all([expectBytes(ends[to], LARGE), once(ends[to], "end")]);
  });

  test("reaches a Unix upstream", async () => {
    const upstream = createServer((socket) => socket.pipe(socket)).listen(join(net.lab.folder, "app.sock"));
    onTestFinished(() => void upstream.close());
    const { response } = await exchange(net.client, net.server, { port: 81, family, data: "local", halfClose: true });
    expect(response.toString()).toBe("local");
  });

  test("a dead upstream gives the client a reset and the log a reason", async () => {
    await expect(exchange(net.client, net.server, { port: 82, family, data: "?" })).rejects.toThrow(/ECONNRESET|EPIPE/);
    await expect.poll(() => agent.log, { timeout: 20_000 }).toMatch(/ECONNREFUSED|refused/);
  });
});

test.each(["native", "generic"] as const)("an MTU of 9000 works in %s mode, or is refused by name", async (xdp) => {
  const { client, server } = await testNetwork({ xdp, mtu: 9000 });
  await serve(server, { port: 8080 }, (socket) => socket.pipe(socket));
  const refusal = await startAgent(server, { flags: ["--listen", ":80", "--upstream", "127.0.0.1:8080"] }).then(
    () => undefined,
    String,
  );
  if (refusal) return expect(refusal).toMatch(/MTU/);
  const data = LARGE.subarray(0, 8 << 20);
  const { response, retransmissions, sendMss } = await exchange(client, server, { port: 80, data, halfClose: true });
  expect(response.equals(data)).toBe(true);
  expect(retransmissions).toBeLessThan(data.length / sendMss / 10);
});
