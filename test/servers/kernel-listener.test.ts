import { once } from "node:events";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { forgedAddress } from "../../cli/lab/addresses.js";
import { TCP } from "../e2e/hosts/servers.js";
import { kernelListener } from "../e2e/kernel-listener.js";
import { option } from "../kit/index.js";
import { GREETING, ScriptedClients } from "../support/index.js";
import {
  apartFromPriming,
  connect,
  curl,
  expectFastOpen,
  FAMILIES,
  type GuestAgent,
  makeRequests,
  noise,
  sharedGuest,
  startFlood,
  startGuestAgent,
  startGuestNginx,
  waitFor,
} from "./lab/index.js";

// Debian 12's kernel has no bpf_sk_assign_tcp_reqsk, so XDP answers with Linux's own SYN cookie.

const net = sharedGuest({ kernel: "6.1" });
const [GUARDED, UNGUARDED, OWN_KEYS] = [80, 81, 82];
const PATIENCE_MS = 60_000;
/** Below the range that clients draw from, since a SYN that reuses a flow in TIME-WAIT is the kernel's to answer. */
let unusedPort = 20_000;
let agent: GuestAgent;

const sysctls = async () =>
  (await net.server.run("sysctl -n net.ipv4.tcp_timestamps net.ipv4.tcp_syncookies")).trim().split("\n");
const verified = () => agent.metric("tfoctl_xdp_events_total", { event: "syn_cookie_verified" });
const requests = (options) => makeRequests(net, { port: GUARDED, timeoutMs: PATIENCE_MS, ...options });

async function flood(port, family) {
  const running = await startFlood(net, { kind: "syn", port, family, rate: 500, seconds: 300 });
  onTestFinished(async () => void (await running.stop()));
}

async function floodGuarded(family) {
  const answered = () => agent.metric("tfoctl_syns_total", { answered_by: "xdp" });
  const before = await answered();
  await flood(GUARDED, family);
  await waitFor("XDP's answers", async () => (await answered()) > before + 200, PATIENCE_MS);
}

/** What `ss` says of a new connection at each end. Undefined if it got a place in the kernel's SYN queue. */
async function statelessEnds(family) {
  const before = await verified();
  const sourcePort = unusedPort++;
  const socket = connect(net.client, net.server, { port: GUARDED, family, sourcePort });
  // The request waits for this. Right behind the ACK, a slow guest might verify the cookie in both.
  const established = () => net.server.run(`ss -tinoH state established dport = ${sourcePort}`);
  const far = await waitFor("the server's end", established, PATIENCE_MS);
  socket.write("GET / HTTP/1.1\r\nHost: a\r\n\r\n");
  await once(socket, "data");
  const near = net.client.exec(["ss", "-tinoH", `sport = ${sourcePort}`]);
  socket.destroy();
  const cookies = (await verified()) - before;
  return cookies > 0 ? { near, far, cookies } : undefined;
}

beforeAll(async () => {
  await startGuestNginx(
    net.server,
    [GUARDED, UNGUARDED].map((port) => `[::]:${port} ipv6only=off fastopen=32 backlog=128`),
  );
  agent = await startGuestAgent(
    net.server,
    kernelListener(GUARDED) + kernelListener(OWN_KEYS, 'syn_cookies = "always"'),
  );
});

test("without a listener, the flood turns Fast Open off", async () => {
  const fastOpened = async () => (await requests({ port: UNGUARDED, fastOpen: true, count: 3 })).fastOpened;
  // The server's bit came on after nginx began to listen, and its queue was set all along.
  expect(await fastOpened()).toBeGreaterThan(0);
  await flood(UNGUARDED, 4);
  await waitFor("Fast Open to end", async () => (await fastOpened()) === 0, PATIENCE_MS);
});

describe.each(FAMILIES)("in a flood over IPv%i", (family) => {
  test("curl gets a cookie and fast-opens, and plain clients connect", async () => {
    await floodGuarded(family);
    await expectFastOpen(net, GUARDED, family);
    await apartFromPriming(net, async () => {
      expect(await requests({ family, fastOpen: true, count: 20 })).toMatchObject({ answered: 20, fastOpened: 20 });
    });
    // Some get a place in the kernel's queue, as the flood's requests expire.
    const before = await verified();
    while ((await verified()) <= before + 15)
      expect((await requests({ family, fastOpen: false, count: 20 })).answered).toBe(20);
    expect(await agent.metric("tfoctl_unprotected", { listener: `:${GUARDED}` })).toBe(0);
  });

  test("both ends agree on window scale and SACK, and bytes flow both ways", async () => {
    await floodGuarded(family);
    const { near, far, cookies } = await waitFor("a stateless handshake", () => statelessEnds(family), PATIENCE_MS);
    expect(cookies).toBe(1);
    const [, sends, receives] = /ts sack .*wscale:([1-9]\d*),([1-9]\d*)/.exec(near);
    expect(far).toMatch(new RegExp(`ts sack .*wscale:${receives},${sends} `));

    const [file, path] = [noise(2 << 20), `/files/${family}`];
    const flags = ["--upload-file", net.lab.writeFile("upload", file)];
    expect((await curl(net.client, net.server, { port: GUARDED, family, path, flags })).status).toBe(201);
    expect((await curl(net.client, net.server, { port: GUARDED, family, path })).body.equals(file)).toBe(true);
  });
});

test("silent clients whose ACK met a full accept queue are connected once there is room", async () => {
  const signal = (name) => net.server.run(`systemctl kill --signal ${name} nginx`);
  const scripted = new ScriptedClients(net as never);
  const clients = Array.from({ length: 135 }, () => scripted.create(4, GUARDED, forgedAddress(4, 1)));
  const connected = async () =>
    Number(await net.server.run(`ss -tnH state established dst ${forgedAddress(4, 1)} | wc -l`));
  await signal("STOP");
  for (const client of clients) await client.open();
  for (const client of clients) client.send({ flags: "A", seq: 1, ack: 1 });
  await waitFor("a full queue", async () => (await connected()) >= 128, PATIENCE_MS);
  expect(await connected()).toBeLessThan(clients.length);
  await signal("CONT");
  const answerRepeats = async () => {
    for (const client of clients) if (client.segments.length > 1) client.send({ flags: "A", seq: 1, ack: 1 });
    return (await connected()) === clients.length;
  };
  await waitFor("the rest", answerRepeats, PATIENCE_MS);
  for (const client of clients) client.send({ flags: "R", seq: 1 });
});

test("a server that restarts in a flood is protected again", async () => {
  await floodGuarded(4);
  await net.server.run("systemctl restart nginx");
  await floodGuarded(4);
  expect((await requests({ fastOpen: false, count: 10 })).answered).toBe(10);
  await waitFor(
    "Fast Open",
    async () => (await requests({ fastOpen: true, count: 5 })).fastOpened === 5,
    2 * PATIENCE_MS,
  );
});

const SERVER_WITH_KEYS = `import { createServer } from "node:net";
import { setSocketOption } from "/usr/local/lib/tfoctl/dist/agent/linux/libc.js";
const answer = (client) => client.on("error", () => {}).once("data", () => client.end(${JSON.stringify(`\r\n\r\n${GREETING}`)}));
const server = createServer(answer).listen(${OWN_KEYS}, () => {
  setSocketOption(server._handle.fd, 6, ${TCP.fastOpen}, 32);
  setSocketOption(server._handle.fd, 6, ${TCP.fastOpenKey}, Buffer.from("a key of its own"));
});`;

test("XDP hands out and takes the cookies of a socket's own key", async () => {
  await net.server.writeFile("/run/server.mjs", SERVER_WITH_KEYS);
  await net.server.run("systemd-run node /run/server.mjs");
  const byXdp = () => agent.metric("tfoctl_syns_total", { listener: `:${OWN_KEYS}`, answered_by: "xdp" });
  const ask = (fastOpen) => requests({ port: OWN_KEYS, fastOpen, count: 1 });
  await waitFor("XDP's answer", async () => (await ask(false)).answered && (await byXdp()) > 0, PATIENCE_MS);
  await waitFor("a fast open", async () => (await ask(true)).fastOpened, PATIENCE_MS);
  expect(
    await agent.metric("tfoctl_fast_open_total", { listener: `:${OWN_KEYS}`, result: "accepted" }),
  ).toBeGreaterThan(0);
});

test("under the unit, a ban holds on ports from before the start, and one other failure is enough", async () => {
  const nft = (command: string) => net.server.run(`nft '${command}'`);
  await nft("table inet t { chain c { type filter hook input priority 0; ct state established accept; }; }");
  onTestFinished(async () => void (await nft("delete table inet t")));
  const scripted = new ScriptedClients(net as never);
  const [banned, other] = [7, 8].map((source) => scripted.create(4, OWN_KEYS, forgedAddress(4, source)));
  await banned.open();
  banned.send({ flags: "A", seq: 1, ack: 1 });
  const tracked = async (state) => (await net.server.run(`conntrack -L -s ${banned.flow.src}`)).includes(state);
  await waitFor("its completion", () => tracked("ASSURED"), PATIENCE_MS);
  await net.server.run("sysctl -w net.netfilter.nf_conntrack_tcp_timeout_close=600");
  banned.send({ flags: "R", seq: 1 });
  await waitFor("its end", () => tracked("CLOSE"), PATIENCE_MS);
  await nft(`add rule inet t c ip saddr { ${banned.flow.src}, ${forgedAddress(4, 9)} } counter drop`);
  await nft(`add rule inet t c tcp dport ${OWN_KEYS} meta length 40 drop`);
  await agent.systemctl("restart");

  const judged = async () => (await agent.status()).listeners.every(({ verdictPending }) => !verdictPending);
  await waitFor("the verdict", judged, PATIENCE_MS);
  banned.send({ flags: "S" });
  await waitFor("the SYN's drop", async () => /packets 1 /.test(await nft("list table inet t")), PATIENCE_MS);
  await other.open({ options: [option.mss(1460)] });
  const warnsAtRepeat = async () => {
    other.send({ flags: "FA", seq: 1, ack: 1 });
    return (await agent.log()).includes("handshakes_fail");
  };
  await waitFor("the warning", warnsAtRepeat, PATIENCE_MS);
  expect(await agent.log()).not.toContain("could not follow");
});

test("in lockdown the programs still load, and that socket's clients are served", async () => {
  await net.server.run("echo confidentiality > /sys/kernel/security/lockdown");
  await agent.systemctl("restart");
  expect((await requests({ port: OWN_KEYS, fastOpen: true, count: 3 })).answered).toBe(3);
  expect(await verified()).toBeGreaterThan(0);
});

test("the sysctls are logged, and put back also after a crash", async () => {
  expect(await agent.log()).toMatch(/tcp_timestamps.*changed a sysctl.*tcp_syncookies.*changed a sysctl/s);
  expect((await sysctls())[0]).toBe("2");
  await net.server.run("systemctl kill --signal KILL tfoctl");
  await agent.systemctl("restart");
  await agent.systemctl("stop");
  expect(await sysctls()).toEqual(["1", "1"]);
  expect((await requests({ fastOpen: false, count: 3 })).answered).toBe(3);
});
