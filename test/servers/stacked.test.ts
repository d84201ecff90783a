import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { FAMILIES, forgedAddress, ScriptedClients, startFlood } from "../support/index.js";
import {
  BOTH_LISTENERS,
  beginDownloads,
  connectBy,
  expectService,
  expectServiceInFlood,
  type GuestAgent,
  NGINX_LISTEN,
  PATIENCE_MS,
  PORTS,
  sharedGuest,
  startGuestAgent,
  startGuestNginx,
  untilServed,
  waitFor,
} from "./lab/index.js";

// The machine's kernel may have no bonds or VLANs, so the switch that speaks LACP and tags frames is a namespace of
// the guest. The client's bridges stand for cables and for a plain switch.
//
//   br0 ───────── eth0 ── tap0
//   bond0 ─┬───── eth1 ── tap1 ─┬─ plain                         active-backup
//          └───── eth2 ── tap2 ─┘
//   bond1 ─┬───── eth3 ── cable3 ── eth5 ─┬─ lacp ──┐            802.3ad, with bond1.100 on top
//          └───── eth4 ── cable4 ── eth6 ─┘         ├─ eth7 ── tap7
//   trunk.200 ─── trunk ────────────────── trunk ───┘

const LINKS = [
  { what: "a bridge", inside: "br0", outside: "tap0" },
  { what: "an active-backup bond", inside: "bond0", outside: "plain" },
  { what: "an 802.3ad bond", inside: "bond1", outside: "tap7", switchPort: "lacp" },
  { what: "a VLAN device on a served bond", inside: "bond1.100", outside: "tap7", switchPort: "lacp.100" },
  { what: "a VLAN device alone", inside: "trunk.200", outside: "tap7", switchPort: "trunk.200" },
];
const FORWARD_LACP = "type bridge_slave group_fwd_mask 4 learning off";

const net = sharedGuest({ kernel: "6.1", nics: Array(8).fill({ model: "virtio-net-pci" }) });
let agent: GuestAgent;
let unusedSource = 2;

const bond = (name, options, members) => [
  `link add ${name} type bond miimon 100 ${options}`,
  ...members.flatMap((member) => [`link set ${member} down`, `link set ${member} master ${name}`]),
  `link set ${name} up`,
];
const vlan = (parent, id) => `link add ${parent}.${id} link ${parent} up type vlan id ${id}`;
const bridge = (name, ports) => [
  `link add ${name} type bridge mcast_snooping 0`,
  ...ports.map((port) => `link set ${port} master ${name} up`),
  `link set ${name} up`,
];
const ipInGuest = (flags, commands) => net.server.run(`ip ${flags} -batch - <<END\n${commands.join("\n")}\nEND`);

async function plugInto({ inside, outside, switchPort }: (typeof LINKS)[number]) {
  if (switchPort) {
    const unplug = LINKS.flatMap((link) => (link.switchPort ? `link set ${link.switchPort} nomaster` : []));
    await ipInGuest("-n switch", [...unplug, `link set ${switchPort} master fabric`]);
  }
  await connectBy(net, inside, outside);
  net.client.ip(`neighbour flush dev ${outside}`);
  await untilServed(net);
}

const hasXdp = async (device) => /\bxdp/.test(await net.server.run(`ip link show ${device}`));

/** One end of a cable begins to send a moment before the other takes frames, and a SYN that is lost is no fast open. */
async function untilLacpAgrees() {
  const states = (...nics) => `cat ${nics.map((nic) => `/sys/class/net/${nic}/bonding_slave/state`).join(" ")}`;
  const read = () => net.server.run(`${states("eth3", "eth4")}; ip netns exec switch ${states("eth5", "eth6")}`);
  await expect.poll(read, { timeout: PATIENCE_MS, interval: 500 }).toBe("active\n".repeat(4));
}

beforeAll(async () => {
  net.client.ip(
    ...bridge("plain", ["tap1", "tap2"]),
    ...bridge("cable3", ["tap3", "tap5"]),
    ...bridge("cable4", ["tap4", "tap6"]),
    ...[3, 4, 5, 6].map((tap) => `link set tap${tap} ${FORWARD_LACP}`),
  );
  const lacp = "mode 802.3ad xmit_hash_policy layer3+4";
  // virtio reports no speed, and 802.3ad joins no such link.
  await net.server.run(`for nic in 3 4 5 6; do ethtool -s eth$nic speed 1000 duplex full; done
    modprobe bonding max_bonds=0`);
  await ipInGuest("", [
    "netns add switch",
    ...["eth5", "eth6", "eth7"].map((nic) => `link set ${nic} netns switch`),
    "link add trunk up type veth peer name trunk netns switch",
    vlan("trunk", 200),
    ...bridge("br0", ["eth0"]),
    ...bond("bond0", "mode active-backup", ["eth1", "eth2"]),
    ...bond("bond1", lacp, ["eth3", "eth4"]),
    vlan("bond1", 100),
  ]);
  await ipInGuest("-n switch", [
    "link set trunk up",
    vlan("trunk", 200),
    ...bond("lacp", lacp, ["eth5", "eth6"]),
    vlan("lacp", 100),
    ...bridge("fabric", ["eth7"]),
  ]);
  await startGuestNginx(net.server, NGINX_LISTEN);
  const names = JSON.stringify(LINKS.map(({ inside }) => inside));
  agent = await startGuestAgent(net.server, `interface = ${names}\n${BOTH_LISTENERS}`);
});

test("bonds are served on their members in native mode, and the rest in generic mode", async () => {
  const devices = (await agent.status()).interfaces.flatMap((served) => served.devices);
  expect(devices.map(({ name, xdpMode }) => `${name} ${xdpMode}`)).toEqual([
    "br0 generic",
    ...["eth1 native", "eth2 native", "eth3 native", "eth4 native"],
    ...["bond1.100 generic", "trunk.200 generic"],
  ]);
});

test("LACP has joined both members", async () => {
  const joined = async () => (await net.server.run("cat /sys/class/net/bond1/bonding/ad_num_ports")).trim();
  await expect.poll(joined, { timeout: PATIENCE_MS, interval: 500 }).toBe("2");
});

test.each(LINKS)("$what serves Fast Open and bytes both ways", async (link) => {
  await plugInto(link);
  await expectService(net);
});

describe.each([
  { ...LINKS[1], members: ["eth1", "eth2"] },
  { ...LINKS[2], members: ["eth3", "eth4"] },
])("on $what", ({ members, ...link }) => {
  beforeAll(() => plugInto(link));

  /** A cable has two ends, and a tap passes no loss of carrier on. */
  async function setCable(member: string, state: "up" | "down") {
    const farEnd = { eth3: "eth5", eth4: "eth6" }[member];
    if (farEnd) await ipInGuest("-n switch", [`link set ${farEnd} ${state}`]);
  }

  test("connections live through the failure of each member", async () => {
    for (const member of members) {
      const finish = await beginDownloads(net);
      await setCable(member, "down");
      await ipInGuest("", [`link set ${member} down`]);
      await finish();
      await ipInGuest("", [`link set ${member} up`]);
      await setCable(member, "up");
    }
  });

  test("a member that leaves is let go, and one that joins is served", async () => {
    const [first, second] = members;
    const finish = await beginDownloads(net);
    for (const member of [first, second]) {
      await setCable(member, "down");
      await ipInGuest("", [`link set ${member} nomaster`]);
      await waitFor(`the program to leave ${member}`, async () => !(await hasXdp(member)), PATIENCE_MS);
      await ipInGuest("", [`link set ${member} master ${link.inside}`]);
      await setCable(member, "up");
      await waitFor(`the program to be on ${member}`, () => hasXdp(member), PATIENCE_MS);
    }
    await finish();
    await untilLacpAgrees();
    await untilServed(net);
    await expectService(net);
  });
});

// Last, since forged handshakes keep a listener under pressure for a minute.
test.each(LINKS)("$what keeps Fast Open in a flood", async (link) => {
  await plugInto(link);
  await expectServiceInFlood(net, agent);
});

const VLANS = LINKS.slice(3).flatMap((link) => FAMILIES.map((family) => ({ ...link, family })));

test.each(VLANS)("$what carries the agent's cookie for reused ports over IPv$family", async ({ family, ...link }) => {
  await plugInto(link);
  // Behind a limit that all clients share, such a SYN gets no place in the kernel's queue.
  const rules = "tcp dport 81 ct state invalid drop; tcp flags syn limit rate over 1000/second drop;";
  await net.server.run(`nft 'table inet t { chain c { type filter hook input priority 0; ${rules} }; }'
    sysctl -w net.netfilter.nf_conntrack_tcp_timeout_close=600`);
  onTestFinished(async () => void (await net.server.run("nft delete table inet t; conntrack -F")));
  const byXdp = () => agent.metric("tfoctl_syns_total", { listener: ":81", answered_by: "xdp" });
  const before = await byXdp();
  const flood = await startFlood(net, { kind: "syn", port: PORTS.kernel, family, rate: 100, seconds: 300, source: 1 });
  onTestFinished(async () => void (await flood.stop()));
  await waitFor("XDP's answers", async () => (await byXdp()) > before + 200, PATIENCE_MS);

  // This repeats no SYN, which XDP itself would answer.
  const client = new ScriptedClients(net as never).create(family, PORTS.kernel, forgedAddress(family, unusedSource++));
  const entry = () => net.server.run(`conntrack -L -f ipv${family} -s ${client.flow.src} 2>/dev/null`);
  const untilEntry = (word: string) => waitFor(word, async () => (await entry()).includes(word), PATIENCE_MS);
  await client.open();
  client.send({ flags: "A", seq: 1, ack: 1 });
  await untilEntry("ASSURED");
  client.send({ flags: "R", seq: 1 });
  await untilEntry("CLOSE ");
  await client.open();
  expect(await entry()).toBe("");
  client.send({ flags: "PA", seq: 1, ack: 1, data: "GET / HTTP/1.0\r\n\r\n" });
  expect(await client.read(12)).toContain("HTTP/1.1 200");
});
