import { describe, expect, it, onTestFinished, vi } from "vitest";
import { finish } from "../../agent/base/steps.js";
import { admissionOf } from "../../agent/control/protection/firewall/admission.js";
import { LegacyTables } from "../../agent/control/protection/firewall/legacy.js";
import { Firewall } from "../../agent/control/protection/firewall/report.js";
import { RuleRunner } from "../../agent/control/protection/firewall/rule.js";
import { mappedAddress } from "../kit/index.js";
import { addRules, sharedNetwork } from "../support/index.js";
import { fail2ban } from "./hosts/stock-rules.js";
import { iptables } from "./hosts/table.js";

// What the agent makes of one client's address, by the rules and the sets that a real kernel holds.

const net = sharedNetwork();
const [firewall, legacy] = [new Firewall(), new LegacyTables()];
const CLIENTS = { 4: ["198.19.0.7", "198.19.1.7"], 6: ["2001:db8:f::7", "2001:db8:e::7"] };
const FIRST_BLOCKED = ["blocked", "admitted"];
const SECOND_BLOCKED = ["admitted", "blocked"];
const FIRST_IN_DOUBT = ["in_doubt", "admitted"];
const IN_DOUBT = ["in_doubt", "in_doubt"];

function judge(family = 4, amidStrays = false) {
  const { server } = net;
  return server.inside(() => {
    legacy.read();
    return CLIENTS[family].map((client) => {
      const flow = {
        remote: mappedAddress(client),
        local: mappedAddress(server.address(family)),
        localPort: 80,
        remotePort: 5000,
      };
      return finish(
        admissionOf(firewall.open(legacy.chains), flow, [{ index: server.port.index, name: "eth0" }], amidStrays),
      );
    });
  });
}

const input = (body: string) =>
  `chain input { type filter hook input priority filter; ct state established accept; ${body}; }`;
const set = (type: string, flags: string, elements: string) =>
  `set bad { type ${type}; ${flags} elements = { ${elements} }; }\n`;

it.each([
  ["a rule for one address", input("ip saddr 198.19.0.7 drop"), FIRST_BLOCKED],
  ["a prefix", input("ip saddr 198.19.0.0/25 reject"), FIRST_BLOCKED],
  ["a list", input("ip saddr { 198.19.0.7, 198.19.0.9 } drop"), FIRST_BLOCKED],
  ["a list of all others", input("ip saddr != { 198.19.0.7, 198.19.0.9 } drop"), SECOND_BLOCKED],
  [
    "ranges",
    set("ipv4_addr", "flags interval;", "198.19.0.0/24, 198.19.1.0-198.19.1.6") + input("ip saddr @bad drop"),
    FIRST_BLOCKED,
  ],
  [
    "ranges with a port",
    set("ipv4_addr . inet_service", "flags interval;", "198.19.0.0/24 . 80, 198.19.1.0/24 . 22") +
      input("ip saddr . tcp dport @bad drop"),
    FIRST_BLOCKED,
  ],
  ["a map", input("ip saddr vmap { 198.19.0.7 : drop, 198.19.1.7 : accept }"), FIRST_BLOCKED],
  ["a list of the allowed", input("ip saddr 198.19.0.0/24 accept; drop"), SECOND_BLOCKED],
  ["a ban from another port", input("tcp dport 22 ip saddr 198.19.0.7 drop"), ["admitted", "admitted"]],
  ["a rule on the length", input("meta length < 56 drop"), ["admitted", "admitted"]],
  ["a rule on the client's port", input("tcp sport 5000-6000 drop"), IN_DOUBT],
  ["a ban behind an accept for NAT", input("ct status dnat accept; ip saddr 198.19.0.7 drop"), FIRST_BLOCKED],
  [
    "a ban behind an accept that is not known",
    input("meta pkttype multicast accept; ip saddr 198.19.0.7 drop"),
    FIRST_IN_DOUBT,
  ],
  [
    "a list of the allowed, behind one",
    input("meta pkttype multicast accept; ip saddr 198.19.1.7 accept; drop"),
    FIRST_IN_DOUBT,
  ],
  ["a ban by a mark", input("ip saddr 198.19.0.7 meta mark set 1; meta mark 1 drop"), FIRST_IN_DOUBT],
  [
    "a set that holds everything",
    set("ipv4_addr", "", "*") + input("ip saddr 198.19.0.7 drop; ip saddr != @bad drop"),
    FIRST_BLOCKED,
  ],
  ["a count for each source", input("ct state new meter web { ip saddr ct count over 9 } drop"), IN_DOUBT],
  ["a limit for all", input("limit rate over 1000/second drop"), IN_DOUBT],
  ["a limit on SYNs alone", input("tcp flags syn limit rate over 1000/second drop"), ["admitted", "admitted"]],
  ["a port that is closed to all", input("drop"), IN_DOUBT],
  ["a ban behind an edit", input("ip saddr set 198.19.9.9; ip saddr 198.19.0.7 drop"), FIRST_IN_DOUBT],
])("nftables: %s", (_name, rules, expected) => {
  onTestFinished(addRules(net.server, rules));
  expect(judge()).toEqual(expected);
});

it("nftables: a limit for all explains any failure while stray segments use it up", () => {
  onTestFinished(addRules(net.server, input("limit rate over 1000/second drop")));
  expect(judge(4, true)).toEqual(["blocked", "blocked"]);
});

it("iptables: of a long list of bans, only the client's own is run", () => {
  onTestFinished(() => void net.server.exec(["nft", "flush ruleset"]));
  net.server.exec(["iptables-nft-restore"], `${fail2ban(500)}\n-A INPUT -s 198.19.0.7 -j DROP\nCOMMIT\n`);
  const before = judge();
  const runs = vi.spyOn(RuleRunner.prototype, "run");
  onTestFinished(() => runs.mockRestore());
  expect(judge()).toEqual(before);
  expect(runs.mock.calls.length).toBeLessThan(20);
});

it("nftables: IPv6 ranges", () => {
  onTestFinished(
    addRules(net.server, set("ipv6_addr", "flags interval;", "2001:db8:f::/64") + input("ip6 saddr @bad drop")),
  );
  expect(judge(6)).toEqual(FIRST_BLOCKED);
});

it("nftables: a set that changes with no change of the rules", async () => {
  onTestFinished(
    addRules(
      net.server,
      set("ipv4_addr", "flags dynamic, timeout;", "198.19.1.7, 198.19.0.7 timeout 1s") + input("ip saddr @bad drop"),
    ),
  );
  expect(judge()[1]).toBe("blocked");
  await expect.poll(judge, { timeout: 10_000 }).toEqual(SECOND_BLOCKED);
});

describe.each(["nft", "legacy"])("iptables-%s", (form) => {
  const ipset = (command: string) => void net.server.exec(["ipset", "-exist", ...command.split(" ")]);
  const add = (rule: string, program = "iptables") =>
    iptables(net.server, "filter", [`-A INPUT ${rule}`], `${program}-${form}`);

  it.each([
    ["-s 198.19.0.7 -j DROP", FIRST_BLOCKED],
    ["-p tcp -s 198.19.0.0/25 -j DROP", FIRST_BLOCKED],
    ["! -s 198.19.0.0/24 -j DROP", SECOND_BLOCKED],
    ["-m recent --rcheck -j DROP", IN_DOUBT],
    ["-p tcp -m connlimit --connlimit-above 9 -j DROP", IN_DOUBT],
    ["-m iprange --src-range 198.19.0.7-198.19.1.6 -j DROP", FIRST_BLOCKED],
    ["-m iprange ! --src-range 198.19.0.1-198.19.0.7 -j DROP", SECOND_BLOCKED],
  ])("%s", (rule, expected) => {
    add(rule);
    expect(judge()).toEqual(expected);
  });

  it.each([
    ["hash:ip", "198.19.0.7", "--match-set NAME src", FIRST_BLOCKED],
    ["hash:net", "198.19.0.0/24", "--match-set NAME src", FIRST_BLOCKED],
    ["hash:net", "198.19.0.0/24", "! --match-set NAME src", SECOND_BLOCKED],
    ["hash:ip,port", "198.19.0.7,80", "--match-set NAME src,dst", IN_DOUBT],
  ])("an ipset %s of %s, with %s", (type, element, match, expected) => {
    const name = net.server.lab.uniqueName("set");
    ipset(`create ${name} ${type}`);
    add(`-m set ${match.replace("NAME", name)} -j DROP`);
    judge();
    ipset(`add ${name} ${element}`);
    expect(judge()).toEqual(expected);
  });

  it("an ipset of IPv6", () => {
    ipset("create six hash:net family inet6");
    ipset("add six 2001:db8:f::/64");
    add("-m set --match-set six src -j DROP", "ip6tables");
    expect(judge(6)).toEqual(FIRST_BLOCKED);
  });
});
