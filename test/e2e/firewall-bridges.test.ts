import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { finish } from "../../agent/base/steps.js";
import { BarredClients } from "../../agent/control/protection/firewall/barred.js";
import { HostExits } from "../../agent/control/protection/firewall/exits.js";
import { arrivalsOf, Firewall } from "../../agent/control/protection/firewall/report.js";
import { listLinks } from "../../agent/linux/link.js";
import { parsePrefix } from "../../agent/wire/address.js";
import { link, sharedNetwork } from "../support/index.js";
import { joinBridge } from "./hosts/table.js";

// What the agent makes of a bridge's rules, for port 80. The clients are behind eth0, and a guest is behind eth1.

const net = sharedNetwork();
const GUEST = "02:00:00:00:00:77";
const UNTOUCHED = { cedes: false, edits: false, mss: 0, limitsSyns: false, bars: false };

beforeAll(() => {
  link(net.server, net.lab.addHost("guest"), { subnet: 2 });
  joinBridge(net);
  net.server.ip("address flush dev eth1", "link set eth1 master br0", "link add link br0 name upper type macvlan");
  net.server.exec(["nft", "flush ruleset"]);
});

/** Rules are lines of ebtables, or a table of nftables. Not every test kernel has VLANs, so `upper` stands in for one. */
function judge(rules: string | string[], { family = 4, withVlan = false } = {}) {
  const { server } = net;
  onTestFinished(() => void server.exec(["nft", "flush ruleset"]));
  if (typeof rules === "string") server.exec(["nft", "-f", "-"], rules);
  else for (const rule of rules) server.exec(["ebtables-nft", ...rule.split(" ")]);
  return server.inside(() => {
    const all = listLinks();
    const vlan = withVlan && { kind: "vlan", parent: all.find(({ name }) => name === "br0").index };
    const links = all.map((each) => (each.name === "upper" ? { ...each, ...vlan } : each));
    const served = links.filter(({ name }) => name === "eth0");
    const [exits, locals] = [new HostExits(links, served), [parsePrefix(server.address(family))]];
    const report = finish(new Firewall().read(served, exits, [])(80, locals, []));
    const [book, ipv6] = [new Firewall().open([]), family === 6];
    const finder = new BarredClients(book, ipv6, exits.of(ipv6), arrivalsOf(served, links), []);
    const { exposure, editsSynAcks, mss, limitsSyns } = report;
    const bars = !finish(finder.of({ port: 80, locals, owners: [] })).isEmpty;
    return { cedes: Boolean(exposure), edits: editsSynAcks, mss, limitsSyns, bars };
  });
}

const table = (hook: string, body: string, family = "bridge") =>
  `table ${family} t { chain c { type filter hook ${hook} priority 0; ${body}; }; }`;
const CLAMP = "tcp flags & syn == syn tcp option maxseg size set 1200";
const SNAT = `-j snat --to-src ${GUEST}`;

it.each<[string, string | string[], object]>([
  ["a ban", table("output", "ip daddr 198.19.0.1 drop"), { bars: true }],
  ["a ban of a neighbour's SYNs", table("input", `ether saddr ${GUEST} tcp flags syn drop`), { cedes: true }],
  [
    "a clamp at a port's egress hook, by its name",
    table("egress device eth0", `oifname eth0 ${CLAMP}`, "netdev"),
    { mss: 1200 },
  ],
  ["a policy of drop", ["-P OUTPUT DROP"], { bars: true }],
  ["a mark that accepts", ["-A OUTPUT -j mark --mark-set 1 --mark-target ACCEPT", "-P OUTPUT DROP"], {}],
  ["a mark that goes on", ["-A OUTPUT -j mark --mark-or 1 --mark-target CONTINUE", "-P OUTPUT DROP"], { bars: true }],
  ["NAT of every MAC address", [`-t nat -A POSTROUTING ${SNAT}`, "-t nat -A POSTROUTING -j DROP"], { edits: true }],
  [
    "NAT of the host's, by its port",
    [`-t nat -A POSTROUTING -p IPv4 --ip-proto tcp --ip-sport 80 ${SNAT}`],
    { edits: true },
  ],
  ["the same for another port", [`-t nat -A POSTROUTING -p IPv4 --ip-proto tcp --ip-sport 22 ${SNAT}`], {}],
  ["NAT of a guest's, by its address", [`-t nat -A POSTROUTING -p IPv4 --ip-src 198.18.9.0/24 ${SNAT}`], {}],
  ["NAT of all but a guest's", [`-t nat -A POSTROUTING -p IPv4 --ip-src ! 198.18.9.0/24 ${SNAT}`], { edits: true }],
  ["NAT of a guest's, by itself", table("postrouting", `ether saddr ${GUEST} ether saddr set 02:00:00:00:00:01`), {}],
  ["NAT of a guest's, by its port", table("postrouting", `iifname eth1 ether saddr set ${GUEST}`), {}],
  [
    "a limit on ICMP",
    ["-A INPUT -p IPv4 --ip-proto icmp --limit 9/s -j ACCEPT", "-A INPUT -p IPv4 --ip-proto icmp -j DROP"],
    {},
  ],
])("%s", (_name, rules, changes) => expect(judge(rules)).toEqual({ ...UNTOUCHED, ...changes }));

it.each([
  ["2001:db8:9::/48", false],
  ["2001:db8::/32", true],
])("NAT for the IPv6 sources %s: %s", (sources, edits) => {
  const rule = `-t nat -A POSTROUTING -p IPv6 --ip6-src ${sources} ${SNAT}`;
  expect(judge([rule], { family: 6 })).toEqual({ ...UNTOUCHED, edits });
});

describe("with a VLAN on the bridge", () => {
  it.each([
    ["a clamp on the guest's port", table("postrouting", `oifname eth1 ${CLAMP}`), {}],
    ["a clamp of the VLAN", table("egress device eth0", `vlan id 10 ${CLAMP}`, "netdev"), { mss: 1200 }],
    ["a ban of some SYNs on it", table("input", "vlan id 10 ip saddr 198.19.0.1 tcp flags syn drop"), { cedes: true }],
    ["a ban of untagged frames", table("output", "ether type != vlan drop"), {}],
  ])("%s", (_name, rules, changes) => expect(judge(rules, { withVlan: true })).toEqual({ ...UNTOUCHED, ...changes }));
});
