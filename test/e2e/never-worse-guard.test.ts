import { once } from "node:events";
import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { SOL_SOCKET } from "../../agent/linux/libc.js";
import { IPPROTO_TCP } from "../../agent/linux/socket.js";
import { dumpLegacyTable } from "../../agent/linux/xtables.js";
import { option } from "../kit/index.js";
import {
  type Agent,
  addAddress,
  addRules,
  connect,
  dropAt,
  FAMILIES,
  type Host,
  ScriptedClients,
  sharedNetwork,
  startAgent,
  subnetAddress,
  waitFor,
} from "../support/index.js";
import { FROM_BALANCER, onTheWay } from "./hosts/routes.js";
import { SO, type SocketOption, serveUploads, TCP, UPLOAD } from "./hosts/servers.js";
import { addContainer, iptables, NEW_WITHOUT_SYN } from "./hosts/table.js";
import { fill, listenerOf, upload } from "./hosts/visits.js";
import { kernelListener } from "./kernel-listener.js";

const net = sharedNetwork();
const ports = (first: number, count: number) => Array.from({ length: count }, (_, index) => first + index);
const [AUTOMATIC, ALWAYS] = [ports(8000, 5), ports(8100, 18)];
const SOURCES = [3, 4, 5].map((host) => subnetAddress(4, 0, host));
/** Clients whose route has a window. */
const NARROW = { 4: subnetAddress(4, 0, 6), 6: subnetAddress(6, 0, 6) };
let agent: Agent;

beforeAll(async () => {
  for (const source of SOURCES) addAddress(net.client.port, 4, source);
  for (const family of FAMILIES) {
    addAddress(net.client.port, family, NARROW[family]);
    net.server.ip(`route add ${NARROW[family]} dev eth0 window 200000`);
  }
  const toml = [
    ...AUTOMATIC.map((port) => kernelListener(port, "pressure_half_open = 32")),
    ...ALWAYS.map((port) => kernelListener(port, 'syn_cookies = "always"')),
  ];
  agent = await startAgent(net.server, { toml: toml.join("") });
});

async function flood(options) {
  const running = await fill(net, options);
  onTestFinished(async () => void (await running.stop()));
}

const causeOf = async (port: number) => (await listenerOf(agent, port)).whyUnprotected?.cause;
const untilCause = (port: number, cause?: string) =>
  waitFor(`the cause ${cause}`, async () => (await causeOf(port)) === cause);

async function serveProtected(from: number[], spec?) {
  const port = from.shift();
  await serveUploads(net.server, port, spec);
  await untilCause(port);
  return port;
}

function attempt(port: number, sourceAddress?: string): void {
  const socket = connect(net.client, net.server, { port, sourceAddress, data: "x" }).on("error", () => {});
  onTestFinished(() => void socket.destroy());
}

/** The agent does not follow a rule that rewrites a header, so it takes this NAT to be for another port. */
function hideNat(port: number, statement: string): void {
  const chains = `chain disguise { type filter hook prerouting priority mangle; tcp dport ${port} tcp dport set 9; }
    chain nat { type nat hook prerouting priority dstnat; tcp dport 9 ${statement}; }`;
  onTestFinished(addRules(net.server, chains));
}

describe("the last guard", () => {
  it("is not tripped by forged segments, nor by a source that the firewall blocks", async () => {
    const port = await serveProtected(AUTOMATIC);
    await Promise.all(["syn", "ack", "rst"].map((kind) => flood({ kind, port })));
    const blocked = dropAt(net.server, "input", `ip saddr ${SOURCES[0]}`);
    onTestFinished(blocked);
    // The kernel answers a source's SYNs again only once the agent has judged its failure.
    const byKernel = async () => (await listenerOf(agent, port)).syns.kernel;
    const before = await byKernel();
    await waitFor("the source's second tries", async () => {
      attempt(port, SOURCES[0]);
      return (await byKernel()) > before + 25;
    });
    expect(await causeOf(port)).toBeUndefined();
    await upload(net, { port, fastOpen: true });
    expect((await upload(net, { port, fastOpen: true })).synDataAcked).toBe(true);
    expect(agent.log).not.toMatch(/handshakes_fail/);
  });

  it("steps aside for rules that the agent cannot read, says so everywhere, and tries again at a reload", async () => {
    const port = await serveProtected(AUTOMATIC);
    // The agent does not know a packet's length, so it cannot tell that this drops a bare ACK and no SYN.
    const remove = dropAt(net.server, "input", `tcp dport ${port} ct state new meta length < 56`);
    await flood({ port });
    for (const source of SOURCES) attempt(port, source);
    // By the log, since asking for the status would wake the agent.
    await waitFor("the warning", () => agent.log.includes("handshakes_fail"));
    expect(await Promise.all([false, true].map((fastOpen) => upload(net, { port, fastOpen })))).not.toContain(
      undefined,
    );

    const said = new RegExp(
      `:${port} is not protected. Handshakes .* did not become connections.\\s+Look for a firewall rule`,
    );
    const [status, doctor] = await Promise.all([
      agent.command("status"),
      agent.command("doctor", "--interface", "eth0"),
    ]);
    expect([status.stdout, doctor.stdout]).toEqual([expect.stringMatching(said), expect.stringMatching(said)]);
    expect(await agent.metric("tfoctl_unprotected", { listener: `:${port}`, cause: "handshakes_fail" })).toBe(1);

    remove();
    await agent.command("reload");
    expect(await upload(net, { port })).toBeDefined();
    expect(await agent.metric("tfoctl_unprotected", { listener: `:${port}` })).toBe(0);
  });

  it("steps aside for one client that never tries again, though the firewall has a list of others", async () => {
    const port = await serveProtected(ALWAYS);
    onTestFinished(dropAt(net.server, "input", `ip saddr { ${SOURCES[0]}, ${SOURCES[1]} }`));
    onTestFinished(dropAt(net.server, "input", `tcp dport ${port} ct state new meta length < 56`));
    attempt(port, SOURCES[2]);
    await waitFor("the warning", () => new RegExp(`:${port}.*handshakes_fail`).test(agent.log));
    expect(await upload(net, { port })).toBeDefined();
    expect((await listenerOf(agent, port)).syns).toMatchObject({ xdp: 1, kernel: 1 });
  });

  it.each<[string, (port: number) => () => unknown]>([
    ["the firewall", () => dropAt(net.server, "input", `ip saddr { ${SOURCES} }`)],
    [
      "a blackhole route",
      () => {
        const routes = (verb: string) => net.server.ip(...SOURCES.map((source) => `route ${verb} blackhole ${source}`));
        routes("add");
        return () => routes("del");
      },
    ],
  ])("is not tripped by a crowd that %s blocks, with no other client", async (_name, block) => {
    const port = await serveProtected(ALWAYS);
    const lift = block(port);
    onTestFinished(() => void lift());
    await waitFor("their second tries", async () => {
      for (const source of SOURCES) attempt(port, source);
      return (await listenerOf(agent, port)).syns.kernel > 100;
    });
    expect(agent.log).not.toMatch(new RegExp(`:${port}.*handshakes_fail`));
  });

  it("is not tripped by a client that its server resets at once", async () => {
    const answer = (client) => client.resetAndDestroy();
    const port = await serveProtected(ALWAYS, { answer });
    const broken = await serveProtected(ALWAYS);
    onTestFinished(dropAt(net.server, "input", `tcp dport ${broken} ct state new meta length < 56`));
    const client = new ScriptedClients(net).create(4, port);
    await client.open();
    client.send({ flags: "A", seq: 1, ack: 1 });
    await client.next("the reset", ({ flags }) => flags.includes("R"));
    // A later failure shows that the guard has had its time.
    await waitFor("another listener's warning", async () => {
      await upload(net, { port: broken, timeoutMs: 700 });
      return (await causeOf(broken)) === "handshakes_fail";
    });
    expect(agent.log).not.toMatch(new RegExp(`:${port}.*handshakes_fail`));
  });

  it("finds NAT that it cannot read by one client's second try", async () => {
    const port = await serveProtected(ALWAYS);
    const container = await addContainer(net, 80);
    hideNat(port, `dnat ip to ${container.endpoint(80)}`);
    await waitFor("the cause", async () => {
      await upload(net, { port, timeoutMs: 500 });
      return (await causeOf(port)) === "nat";
    });
    expect(await upload(net, { port, sourceAddress: SOURCES[1] })).toBeDefined();
  });
});

it("leaves alone a flood that rules which it cannot read send elsewhere", async () => {
  const [port, other] = [await serveProtected(AUTOMATIC), await serveProtected(AUTOMATIC)];
  await serveUploads(net.server, 80);
  hideNat(port, "redirect to 80");
  await waitFor("the verdict", async () => !(await listenerOf(agent, other)).verdictPending);
  await Promise.all([flood({ port }), flood({ port: other })]);
  // With NAT the kernel answers until the agent has primed the socket.
  await waitFor("XDP's answers", async () => (await listenerOf(agent, other)).syns.xdp > 0);
  expect(await Promise.all([upload(net, { port }), upload(net, { port: other })])).not.toContain(undefined);
  expect((await listenerOf(agent, port)).syns.xdp).toBe(0);
  expect((await listenerOf(agent, other)).events.syn_cookie_verified).toBe(1);
});

it("steps aside only on the address that a rule names, and only while the rule is there", async () => {
  const port = await serveProtected(ALWAYS);
  const remove = addRules(
    net.server,
    `chain input { type filter hook input priority filter; ip daddr ${net.server.address()} tcp dport ${port} ct state new tcp flags != syn drop; }`,
  );
  async function answeredByXdp(family) {
    const before = (await listenerOf(agent, port)).syns.xdp;
    expect(await upload(net, { port, family })).toBeDefined();
    return (await listenerOf(agent, port)).syns.xdp > before;
  }
  await untilCause(port, "firewall");
  expect([await answeredByXdp(4), await answeredByXdp(6)]).toEqual([false, true]);
  remove();
  await untilCause(port);
  expect(await answeredByXdp(4)).toBe(true);
  expect(agent.log).toMatch(new RegExp(`:${port}.*"firewall".*is not protected.*:${port}.*is protected again`, "s"));
});

it("follows legacy iptables unasked, also when a table keeps its size, and creates no table", async () => {
  const port = await serveProtected(ALWAYS);
  const tables = () => net.server.exec(["cat", "/proc/net/ip_tables_names", "/proc/net/ip6_tables_names"]);
  // By the log, since asking for the status would wake the agent.
  const untilLogged = (words: string) => waitFor(words, () => new RegExp(`:${port}.*${words}`).test(agent.log));
  expect(tables()).toBe("");
  iptables(net.server, "filter", [`${NEW_WITHOUT_SYN} --dport ${port}`], "iptables-legacy");
  await untilLogged("rule 1 of chain INPUT in iptables-legacy -t filter.*`iptables-legacy -t filter -nvL");
  net.server.exec(["iptables-legacy", ...`${NEW_WITHOUT_SYN} --dport 9`.replace("-A INPUT", "-R INPUT 1").split(" ")]);
  await untilLogged("is protected again");
  expect(tables()).toBe("filter\n");

  // Traffic moves the counters, which is no change.
  const dump = () => net.server.inside(() => dumpLegacyTable({ family: "ip", name: "filter" }).entries);
  const before = dump();
  expect(await upload(net, { port })).toBeDefined();
  expect(dump()).toEqual(before);
});

it("holds 16 sockets of one port to pressure_half_open together, and the gauge counts them all", async () => {
  const port = await serveProtected(AUTOMATIC, { sockets: 16, backlog: 512 });
  await flood({ port });
  const halfOpen = net.server
    .exec(["ss", "-tnH", "state", "syn-recv", `sport = ${port}`])
    .trim()
    .split("\n").length;
  // The SYNs of one batch all see a queue as it was before them.
  expect(halfOpen).toBeLessThanOrEqual(32 + 64);
  expect((await listenerOf(agent, port)).halfOpen).toBe(halfOpen);
});

it.each<[string, SocketOption[]]>([
  ["by default", []],
  ["with SO_RCVBUF", [[SOL_SOCKET, SO.receiveBuffer, 100_000]]],
  ["with TCP_WINDOW_CLAMP", [[IPPROTO_TCP, TCP.windowClamp, 300_000]]],
])(
  "after Linux's own cookie, both ends agree on the options %s, whatever the route's window",
  async (_name, options) => {
    onTestFinished(addRules(net.server, "chain nat { type nat hook postrouting priority srcnat; }"));
    const port = await serveProtected(ALWAYS, { options });
    for (const from of [{}, ...FAMILIES.map((family) => ({ family, sourceAddress: NARROW[family] }))]) {
      const socket = connect(net.client, net.server, { port, data: "x", ...from });
      const open = (host: Host, end: string) => host.exec(["ss", "-tinoH", "state", "established", `${end} = ${port}`]);
      const far = await waitFor("the connection", () => open(net.server, "sport"));
      const near = open(net.client, "dport");
      const [, sends, receives] = /ts sack .*wscale:(\d+),(\d+)/.exec(near);
      await once(socket.destroy(), "close");
      await waitFor("its end", () => !open(net.server, "sport"));
      expect(far).toMatch(new RegExp(`ts sack .*wscale:${receives},${sends} `));
    }
    expect((await listenerOf(agent, port)).events.syn_cookie_verified).toBe(3);
  },
);

it.each(FAMILIES)("after Linux's own cookie over IPv%i, a segment may overtake the first", async (family) => {
  onTestFinished(addRules(net.server, "chain nat { type nat hook postrouting priority srcnat; }"));
  const port = await serveProtected(ALWAYS);
  const client = new ScriptedClients(net).create(family, port);
  await client.open();
  const [first, rest] = [UPLOAD.subarray(0, 500), UPLOAD.subarray(500, 1000)];
  const drops = () => agent.metric("tfoctl_drops_total", { reason: "early_segment" });
  const before = await drops();
  client.send({ flags: "A", seq: 501, ack: 1, data: rest });
  await waitFor("the drop", async () => (await drops()) > before);
  client.send({ flags: "A", seq: 1, ack: 1, data: first });
  await client.next("an ACK of the first", ({ ack }) => ack === 501);
  client.send({ flags: "A", seq: 501, ack: 1, data: rest });
  await client.next("an ACK of both", ({ ack }) => ack === 1001);
  expect(client.segments.filter(({ flags }) => flags.includes("R"))).toEqual([]);
  expect((await listenerOf(agent, port)).events.syn_cookie_verified).toBe(1);
});

it("leaves a signed SYN to a socket that has TCP-MD5 keys", async () => {
  // struct tcp_md5sig, for the peer :: with a key of one byte.
  const key = Buffer.alloc(216);
  key[0] = 10;
  key[130] = 1;
  const port = await serveProtected(ALWAYS, { options: [[IPPROTO_TCP, TCP.md5Key, key]] });
  const clients = new ScriptedClients(net);
  clients.create(4, port).send({ flags: "S", options: [option.nop(2), Buffer.concat([Buffer.of(19, 18)], 18)] });
  await clients.create(4, port).open();
  expect((await listenerOf(agent, port)).syns).toMatchObject({ kernel: 1, xdp: 1 });
});

it("behind a balancer, a SYN whose connection's mark routes the answer goes to the kernel, and the listener says so", async () => {
  const { server, client } = net;
  const port = await serveProtected(ALWAYS);
  const things = [
    `neighbour ${subnetAddress(4, 0, 99)} lladdr 02:00:00:00:00:99 dev eth0`,
    `route ${SOURCES[0]} via ${subnetAddress(4, 0, 99)}`,
    `route default via ${client.address()} table 100`,
    "rule fwmark 7 lookup 100",
  ];
  const ip = (verb: string) => void server.ip(...things.map((thing) => thing.replace(" ", ` ${verb} `)));
  ip("add");
  onTestFinished(() => ip("del"));
  const marks = `chain in { type filter hook prerouting priority mangle; tcp dport ${port} ct state new ct mark set 7; }
    chain out { type route hook output priority mangle; meta mark set ct mark; }`;
  onTestFinished(addRules(server, marks));
  expect(await causeOf(port)).toBeUndefined();
  onTheWay(net, FROM_BALANCER);
  onTestFinished(() => void client.exec(["nft", "delete table netdev path"]));
  // XDP learns the routes a moment after the firewall's rules, and until then answers by the link.
  await waitFor("the cause", async () => {
    expect(await upload(net, { port, sourceAddress: SOURCES[0] })).toBeDefined();
    return (await causeOf(port)) === "route";
  });
});

it("judges a rule for a user and a class by the server's socket, once there is one", async () => {
  const port = ALWAYS.shift();
  const rules = ["skuid 12345", "cgroup 17"].map((owner) => `tcp sport ${port} meta ${owner} ip ttl set 9;`);
  onTestFinished(addRules(net.server, `chain out { type filter hook output priority 0; ${rules.join(" ")} }`));
  await untilCause(port, "firewall");
  await serveUploads(net.server, port);
  await untilCause(port);
  expect(await upload(net, { port })).toBeDefined();
  expect((await listenerOf(agent, port)).syns.xdp).toBe(1);
});

it("says so when a flood reaches the kernel because the agent cannot send all the answers", async () => {
  const port = await serveProtected(ALWAYS);
  onTestFinished(
    addRules(net.server, `chain out { type filter hook output priority 0; tcp sport ${port} ip ttl set 9; }`),
  );
  expect(await causeOf(port)).toBeUndefined();
  await flood({ port, rate: 100_000, seconds: 10 });
  await untilCause(port, "overflow");
  const { events, whyUnprotected } = await listenerOf(agent, port);
  expect(events.route_not_taken).toBeGreaterThan(0);
  expect(whyUnprotected.remedy).toContain("firewall rules");
});

it("puts back the sysctl that Linux's own cookie needed", async () => {
  expect(net.server.sysctl("net.ipv4.tcp_timestamps")).toBe("2");
  await agent.stop();
  expect(["timestamps", "syncookies"].map((name) => net.server.sysctl(`net.ipv4.tcp_${name}`))).toEqual(["1", "1"]);
});
