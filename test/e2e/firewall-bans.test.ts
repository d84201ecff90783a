import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { finish } from "../../agent/base/steps.js";
import { BarredClients } from "../../agent/control/protection/firewall/barred.js";
import { HostExits } from "../../agent/control/protection/firewall/exits.js";
import { LegacyTables } from "../../agent/control/protection/firewall/legacy.js";
import { arrivalsOf, Firewall, ownersOf } from "../../agent/control/protection/firewall/report.js";
import { SOL_SOCKET } from "../../agent/linux/libc.js";
import { listLinks } from "../../agent/linux/link.js";
import { listeningSockets } from "../../agent/linux/listening.js";
import { contains, numberOf } from "../../agent/routing/ranges.js";
import { parsePrefix } from "../../agent/wire/address.js";
import { mappedAddress } from "../kit/index.js";
import {
  ANSWER,
  addAddress,
  addRules,
  link,
  ScriptedClients,
  serve,
  sharedNetwork,
  startAgent,
  subnetAddress,
  waitFor,
} from "../support/index.js";
import { SO, serveUploads } from "./hosts/servers.js";
import { iptables } from "./hosts/table.js";
import { fill, listenerOf, upload } from "./hosts/visits.js";
import { kernelListener } from "./kernel-listener.js";

// Whom the agent finds the firewall to keep a SYN-ACK from, beside whom Linux really sends none.

const net = sharedNetwork();
const legacy = new LegacyTables();
const CLIENTS = {
  4: ["198.19.0.7", "198.19.0.8", "198.19.0.255", "198.19.1.0"],
  6: ["2001:db8:f::7", "2001:db8:f::8", "2001:db8:f:0:ffff::", "2001:db8:f:1::"],
};
const [A, B, C, D] = CLIENTS[4];
let clients: ScriptedClients;

beforeAll(async () => {
  clients = new ScriptedClients(net);
  link(net.server, net.client, { subnet: 2 });
  await serve(net.server, { port: 80 }, () => {});
});

const lettersOf = (flags: boolean[]) => flags.map((flag, at) => (flag ? "ABCD"[at] : "")).join("");

function barred(family = 4, locals = [net.server.address(family)], isBound = false) {
  return net.server.inside(() => {
    legacy.read();
    const [links, ipv6] = [listLinks(), family === 6];
    const arrivals = arrivalsOf([links.find(({ name }) => name === "eth0")], links);
    const [book, exits] = [new Firewall().open(legacy.chains), new HostExits(links).of(ipv6)];
    const finder = new BarredClients(book, ipv6, exits, arrivals, []);
    const found = finish(
      finder.of({ port: 80, locals: locals.map(parsePrefix), owners: [{ uid: 0, classId: 0, isBound }] }),
    );
    const isBarred = (client) => [...found.ranges()].some((range) => contains(range, numberOf(mappedAddress(client))));
    return { letters: lettersOf(CLIENTS[family].map(isBarred)), volatile: finder.volatile };
  });
}

async function expectBarred(letters: string, family = 4, byLinux = letters) {
  const requests = () => net.server.exec(["ss", "-tnH", "state", "syn-recv"]);
  const all = CLIENTS[family].map((source) => clients.create(family, 80, source));
  for (const client of all) client.send({ flags: "S" });
  await waitFor("the requests", () => requests().includes(`:${all.at(-1).flow.sport}`));
  await expect.poll(() => lettersOf(all.map(({ segments }) => segments.length === 0))).toBe(byLinux);
  expect(barred(family).letters).toBe(letters);
}

const output = (body: string, policy = "accept", hook = "output") =>
  `chain ${hook}_rules { type filter hook ${hook} priority 0; policy ${policy}; icmpv6 type 135-136 accept; ${body}; }\n`;
const set = (type: string, flags: string, elements: string) =>
  `set bad { type ${type}; ${flags} elements = { ${elements} }; }\n`;

it.each([
  ["one address", output(`ip daddr ${A} drop`), "A"],
  ["a prefix", output("ip daddr 198.19.0.0/24 reject"), "ABC"],
  ["a prefix within a byte", output("ip daddr 198.19.0.0/29 drop"), "A"],
  ["all but a prefix", output("ip daddr != 198.19.0.0/24 drop"), "D"],
  ["a range", output(`ip daddr ${B}-${C} drop`), "BC"],
  ["all but a range", output(`ip daddr != ${B}-${C} drop`), "AD"],
  ["two comparisons", output(`ip daddr > ${A} ip daddr < ${D} drop`), "BC"],
  ["a list", output(`ip daddr { ${A}, ${D} } drop`), "AD"],
  ["all but a list", output(`ip daddr != { ${A}, ${D} } drop`), "BC"],
  [
    "ranges that touch",
    set("ipv4_addr", "flags interval;", `${B}-${C}, 198.19.1.0/24`) + output("ip daddr @bad drop"),
    "BCD",
  ],
  ["a range to the last address", output(`ip daddr { ${A}, ${D}-255.255.255.255 } drop`), "AD"],
  ["a map", output(`ip daddr vmap { ${A} : drop, ${B} : accept }; ip daddr 198.19.0.0/24 drop`), "AC"],
  ["a map with a catch-all", output(`ip daddr vmap { ${B} : accept, * : drop }`), "ACD"],
  ["an exception", output(`ip daddr ${B} accept; ip daddr 198.19.0.0/24 drop`), "AC"],
  ["a list of the allowed", output(`ip daddr { ${B}, ${C} } accept`, "drop"), "AD"],
  [
    "a chain that returns some",
    `chain bans { ip daddr ${B} return; drop; }\n${output("ip daddr 198.19.0.0/24 jump bans")}`,
    "AC",
  ],
  [
    "a goto past a ban",
    `chain bans { ip daddr ${A} drop; }\n${output("ip daddr 198.19.0.0/24 goto bans; drop")}`,
    "AD",
  ],
  [
    "two hooks",
    output(`ip daddr ${B} accept; ip daddr ${A} drop`) + output(`ip daddr ${B} drop`, "accept", "postrouting"),
    "AB",
  ],
  ["a ban behind established flows", output(`ct state established accept; ip daddr ${A} drop`), ""],
  ["a ban of new flows", output(`ip daddr ${A} ct state new drop`), ""],
  ["a ban from each port", output(`tcp sport 22 ip daddr ${A} drop; tcp sport 80 ip daddr ${B} drop`), "B"],
  ["a ban for each user", output(`meta skuid 33 ip daddr ${A} drop; meta skuid 0 ip daddr ${B} drop`), "B"],
  ["a ban on each device", output(`oifname eth1 ip daddr ${A} drop; oifname eth0 ip daddr ${B} drop`), "B"],
  ["a ban of a source", output(`ip saddr ${A} drop`), ""],
  ["a ban of the other family", output("ip6 daddr 2001:db8::/32 drop"), ""],
  [
    "an accept for untracked packets",
    `chain raw { type filter hook output priority raw; notrack; }\n${output(`ip daddr ${B} ct state untracked accept; ip daddr { ${A}, ${B} } drop`)}`,
    "A",
  ],
  ["an accept in doubt", output(`ip daddr ${B} meta mark 0 accept; ip daddr { ${A}, ${B} } drop`), "A"],
  ["a drop in doubt", output(`ip daddr ${A} meta mark 5 drop`), ""],
  [
    "a quota for each client, from a map",
    `quota q { over 1 mbytes; }\n${output(`quota name ip daddr map { ${A} : "q" } drop; ip daddr ${B} drop`)}`,
    "B",
  ],
  [
    "a counter for some clients, from a map",
    `counter c { }\n${output(`counter name ip daddr map { 198.19.9.9 : "c" } drop; ip daddr ${B} drop`)}`,
    "B",
  ],
  ["a rewritten address", output(`ip daddr ${A} ip daddr set ${B}; ip daddr ${A} drop`), ""],
])("nftables: %s", (_name, rules, letters) => {
  onTestFinished(addRules(net.server, rules));
  return expectBarred(letters);
});

it.each([
  ["ip6 daddr 2001:db8:f::/64 drop", "ABC"],
  ["ip6 daddr 2001:db8:f::/125 drop", "A"],
  ["ip6 daddr != { 2001:db8:f::8, 2001:db8:f:1::/64 } drop", "AC"],
  ["ip daddr 0.0.0.0/1 drop", ""],
])("nftables, IPv6: %s", (rule, letters) => {
  onTestFinished(addRules(net.server, output(rule)));
  return expectBarred(letters, 6);
});

it.each([
  ["a mask that is no prefix", "ip daddr & 255.255.0.255 == 198.19.0.7 drop"],
  ["a list with ports", `ip daddr . tcp sport { ${A} . 80 } drop`],
])("nftables: %s bars nobody, since the agent cannot be sure", (_name, rule) => {
  onTestFinished(addRules(net.server, output(rule)));
  return expectBarred("", 4, "A");
});

it("a client with a route by another device, in any table, is not barred by the rule for this one", () => {
  const routes = [`198.19.0.0/29 via ${subnetAddress(4, 2, 2)}`, `${D} via ${subnetAddress(4, 2, 2)} table 100`];
  net.server.ip(...routes.map((route) => `route add ${route}`));
  onTestFinished(() => void net.server.ip(...routes.map((route) => `route del ${route}`)));
  const remove = addRules(net.server, output("oifname eth0 ip daddr 198.19.0.0/16 drop"));
  expect(barred().letters).toBe("BC");
  remove();
  onTestFinished(addRules(net.server, output("oifname eth1 ip daddr 198.19.0.0/16 drop")));
  expect(barred().letters).toBe("A");
});

it("a socket that is bound to a device answers by that, whatever the routes say", () => {
  const route = `198.19.0.0/29 via ${subnetAddress(4, 2, 2)}`;
  net.server.ip(`route add ${route}`);
  onTestFinished(() => void net.server.ip(`route del ${route}`));
  onTestFinished(addRules(net.server, output("oifname eth1 ip daddr 198.19.0.0/16 drop")));
  expect([false, true].map((isBound) => barred(4, undefined, isBound).letters)).toEqual(["A", ""]);
});

it("the kernel tells which servers are bound to a device", async () => {
  await serveUploads(net.server, 82, { options: [[SOL_SOCKET, SO.bindToDevice, Buffer.from("eth0")]] });
  const sockets = net.server.inside(() => listeningSockets());
  expect([80, 82].map((port) => ownersOf(port, sockets)[0].isBound)).toEqual([false, true]);
});

it("a client must be barred from each of the listener's addresses", () => {
  const [first, second] = [0, 2].map((subnet) => subnetAddress(4, subnet, 1));
  onTestFinished(addRules(net.server, output(`ip saddr ${first} ip daddr ${A} drop; ip daddr ${B} drop`)));
  expect([[first], [first, second]].map((locals) => barred(4, locals).letters)).toEqual(["AB", "B"]);
});

it.each([
  ["", false],
  ["flags timeout;", true],
])("a set with `%s` must be read again unasked: %s", (flags, volatile) => {
  onTestFinished(addRules(net.server, set("ipv4_addr", flags, A) + output("ip daddr @bad drop")));
  expect(barred()).toEqual({ letters: "A", volatile });
});

describe.each(["nft", "legacy"])("iptables-%s", (form) => {
  const add = (rules: string[], program = "iptables") =>
    iptables(
      net.server,
      "filter",
      rules.map((rule) => `-A OUTPUT -p tcp ${rule}`),
      `${program}-${form}`,
    );

  function makeSet(type: string, members: string[]): string {
    const name = net.server.lab.uniqueName("set");
    const lines = [`create ${name} ${type}`, ...members.map((member) => `add ${name} ${member}`)];
    net.server.exec(["ipset", "restore"], `${lines.join("\n")}\n`);
    return name;
  }

  it.each([
    [[`-d ${A} -j DROP`], "A"],
    [[`-d ${B} -j RETURN`, "-d 198.19.0.0/28 -j REJECT"], "A"],
    [["! -d 198.19.0.0/24 -j DROP"], "D"],
    [[`-m iprange --dst-range ${B}-${C} -j DROP`], "BC"],
    [[`-m iprange ! --dst-range ${B}-${C} -j DROP`], "AD"],
    [["-j NFQUEUE --queue-bypass", `-d ${A} -j DROP`], ""],
  ])("%s", (rules, letters) => {
    add(rules);
    return expectBarred(letters);
  });

  it.each([
    ["hash:ip timeout 99", [A, D], "--match-set NAME dst", "AD"],
    ["hash:ip netmask 24", [A], "--match-set NAME dst", "ABC"],
    ["hash:net", ["198.19.0.0/24", `${B} nomatch`], "--match-set NAME dst", "AC"],
    ["hash:net", [A, "198.19.0.0/24 nomatch", "198.19.0.0/23"], "--match-set NAME dst", "AD"],
    ["bitmap:ip range 198.19.0.0/24", [B], "! --match-set NAME dst", "ACD"],
    ["hash:ip", [A], "--match-set NAME src", ""],
    ["hash:ip,port", [`${A},22`], "--match-set NAME dst,src", ""],
    ["hash:ip counters", [A], "--match-set NAME dst --packets-gt 99", ""],
  ])("an ipset %s of %s, with %s", (type, members, match, letters) => {
    add([`-m set ${match.replace("NAME", makeSet(type, members))} -j DROP`]);
    return expectBarred(letters);
  });

  it("an ipset of IPv6, too long for one reply", async () => {
    const others = Array.from({ length: 3000 }, (_, index) => `2001:db8:e:${index.toString(16)}::/80`);
    add(
      [`-m set --match-set ${makeSet("hash:net family inet6", [...others, "2001:db8:f::/64"])} dst -j DROP`],
      "ip6tables",
    );
    await expectBarred("ABC", 6);
    expect(barred(6).volatile).toBe(true);
  });
});

it("in a flood, the agent lets no barred client's request in, serves the others, and follows an ipset", async () => {
  const [port, source] = [81, subnetAddress(4, 0, 3)];
  const ipset = (command: string) => net.server.exec(["ipset", ...command.split(" ")]);
  addAddress(net.client.port, 4, source);
  ipset("create flooders hash:net");
  ipset("add flooders 198.19.0.0/17");
  iptables(net.server, "filter", ["-A OUTPUT -m set --match-set flooders dst -j DROP"]);
  const accepted = [];
  await serveUploads(net.server, port, {
    answer: (client) => accepted.push(client.remoteAddress) && client.end(ANSWER),
  });
  const agent = await startAgent(net.server, { toml: kernelListener(port) });
  const flood = await fill(net, { port });
  onTestFinished(async () => void (await flood.stop()));
  await waitFor("the drops", () => agent.metric("tfoctl_drops_total", { reason: "barred" }));
  const visit = (options) => upload(net, { port, data: "", ...options });
  expect(await visit({ sourceAddress: source })).toBeDefined();

  ipset(`add flooders ${source}`);
  await waitFor("the ban", async () => {
    const before = accepted.length;
    await Promise.all([1, 2, 3, 4].map(() => visit({ sourceAddress: source, timeoutMs: 300 })));
    return accepted.length === before;
  });
  const before = accepted.length;
  // Long enough for a second try.
  await Promise.all([1, 2, 3, 4].map(() => visit({ sourceAddress: source, timeoutMs: 1300 })));
  expect(accepted).toHaveLength(before);
  await visit({ fastOpen: true, data: "x" });
  expect((await visit({ fastOpen: true, data: "x" })).synDataAcked).toBe(true);

  ipset(`del flooders ${source}`);
  expect(await visit({ sourceAddress: source })).toBeDefined();
  expect((await listenerOf(agent, port)).protected).toBe(true);
});
