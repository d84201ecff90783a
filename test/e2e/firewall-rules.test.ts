import { beforeAll, describe, expect, it, onTestFinished, vi } from "vitest";
import { finish } from "../../agent/base/steps.js";
import { HostExits } from "../../agent/control/protection/firewall/exits.js";
import { LegacyTables } from "../../agent/control/protection/firewall/legacy.js";
import { Firewall } from "../../agent/control/protection/firewall/report.js";
import { RuleRunner } from "../../agent/control/protection/firewall/rule.js";
import { listLinks } from "../../agent/linux/link.js";
import { parsePrefix } from "../../agent/wire/address.js";
import { link, sharedNetwork, subnetAddress } from "../support/index.js";
import { DOCKER, FIREWALLD, fail2ban, KUBE_PROXY, ufw, ufwAllow, ufwLimit } from "./hosts/stock-rules.js";

// What the agent makes of rules that a real kernel holds, for port 80 on eth0. never-worse.test.ts has the traffic.

const net = sharedNetwork();
const [BY_ETH0, BY_ETH1] = [7, 8];

beforeAll(() => {
  for (const subnet of [2, 3]) link(net.server, net.client, { subnet });
  net.server.ip(
    `route add 198.19.9.0/24 via ${subnetAddress(4, 2, 2)}`,
    ...[0, 2].map((subnet) => `route add default via ${subnetAddress(4, subnet, 2)} table ${100 + subnet}`),
    `rule add fwmark ${BY_ETH0} lookup 100`,
    `rule add fwmark ${BY_ETH1} lookup 102`,
  );
});

const legacyTables = new LegacyTables();
const SERVER = { uid: 33, classId: 0 };

function reportOn(addresses: string[], firewall = new Firewall()) {
  return net.server.inside(() => {
    const links = listLinks();
    legacyTables.read();
    const served = links.filter(({ name }) => name === "eth0");
    return finish(
      firewall.read(served, new HostExits(links), legacyTables.chains)(80, addresses.map(parsePrefix), [SERVER]),
    );
  });
}

function read(family = 4) {
  const report = reportOn([net.server.address(family)]);
  const { exposure, mss, editsSynAcks, routedByConnection, limitsSyns } = report;
  return { reason: exposure?.reason, mss, editsSynAcks, routedByConnection, limitsSyns };
}

/** Rules for iptables are judged in both of its forms, which must agree. */
function judge(rules: string, family = 4) {
  const { server } = net;
  const flush = () => server.exec(["nft", "flush ruleset"]);
  onTestFinished(() => void flush());
  if (!rules.startsWith("*")) {
    server.exec(["nft", "-f", "-"], rules.startsWith("table") ? rules : `table inet t {\n${rules}\n}`);
    return read(family);
  }
  server.exec(["iptables-nft-restore"], `${rules}\nCOMMIT\n`);
  const modern = read();
  flush();
  server.exec(["iptables-legacy-restore"], `${rules}\nCOMMIT\n`);
  const legacy = read();
  const emptied = "*nat\nCOMMIT\n*raw\nCOMMIT\n*mangle\nCOMMIT\n*filter\n:INPUT ACCEPT\n:OUTPUT ACCEPT\nCOMMIT\n";
  server.exec(["iptables-legacy-restore"], emptied);
  const gist = (report) => ({ ...report, reason: report.reason?.split(/, (?:at|by) /)[0] });
  expect(gist(legacy)).toEqual(gist(modern));
  return modern;
}

const chain = (hook: string, body: string, policy = "accept") =>
  `chain ${hook}_rules { type filter hook ${hook} priority 0; policy ${policy}; ${body}; }\n`;
const stateful = (body: string) => chain("input", `ct state established,related accept; ${body}`, "drop");
const filter = (...lines: string[]) =>
  ["*filter", ":own -", ...lines.map((line) => (/^(-A|:)/.test(line) ? line : `-A INPUT ${line}`))].join("\n");
const egress = (device: string, body: string) =>
  `table netdev t {\n${chain("egress", body).replace("priority", `device ${device} priority`)}}`;

const mangle = (...lines: string[]) => ["*mangle", ...lines.map((line) => `-A ${line}`)].join("\n");
const ELSEWHERE = `-j MARK --set-mark ${BY_ETH1}`;
const NEW = "-p tcp -m conntrack --ctstate NEW";
const ESTABLISHED = "-m conntrack --ctstate ESTABLISHED -j ACCEPT";
const HASH_LIMIT = "-p tcp --syn -m hashlimit --hashlimit-above 9/s --hashlimit-name syns";
const CONNECTIONS = "-m connlimit --connlimit-above 20";
const RESET = "-j REJECT --reject-with tcp-reset";
const SOME = "-s 198.18.9.0/24";
const CLAMP = "tcp flags syn tcp option maxseg size set 1200";
const RESTORE = chain("output", "meta mark set ct mark");
const ONLY_TRACKED = chain("postrouting", "ct state invalid drop");
const UNTOUCHED = { reason: undefined, mss: 0, editsSynAcks: false, routedByConnection: false, limitsSyns: false };

describe("stays protected, at XDP's speed", () => {
  it.each(
    Object.entries({
      "ufw allow": ufw(ufwAllow()),
      "ufw allow from some, and limit on another port": ufw(`${ufwLimit(22)}\n${ufwAllow(SOME)}`),
      "ufw that denies outgoing connections": ufw(ufwAllow(), "DROP"),
      Docker: DOCKER,
      "kube-proxy": KUBE_PROXY,
      "fail2ban with 500 bans": fail2ban(500),
      "a limit on each source's SYNs": filter(`${HASH_LIMIT} --hashlimit-mode srcip -j DROP`),
      "a count for each source": chain("input", "ct state new meter web { ip saddr ct count over 9 } drop"),
      "a limit for some sources": filter(
        `${SOME} -p tcp --syn -m limit --limit 9/s -j ACCEPT`,
        `${SOME} -p tcp --syn -j DROP`,
      ),
      "a limit for a list of them": chain("input", "ip saddr { 198.18.9.1, 198.18.9.7 } limit rate over 9/second drop"),
      "a limit for tiny MSS values": chain("input", "tcp option maxseg size 1-500 limit rate 5/minute log drop"),
      "such a meter in nftables": chain("input", "tcp flags syn meter web { ip saddr limit rate over 9/second } drop"),
      "a limit on each source's connections": filter(`${NEW} -m connlimit --connlimit-above 20 -j REJECT`),
      "a drop of long SYNs": filter("-p tcp --syn -m length --length 200: -j DROP"),
      "a reset for some sources": filter(`${SOME} ${NEW} ${RESET}`),
      "a drop of long new packets": filter(`${NEW} -m length --length 200: -j DROP`),
      "a ban in the bridge family, with no bridge": `table bridge t {\n${chain("input", "tcp flags syn ip saddr 198.18.9.1 drop")}}`,
      "a drop of tiny MSS values": filter(`${NEW} -m tcpmss --mss 1:500 -j DROP`),
      "drops of scans": filter(...["ALL NONE", "SYN,FIN SYN,FIN"].map((each) => `-p tcp --tcp-flags ${each} -j DROP`)),
      "a reset for the SYNs that nothing accepted": filter(
        ESTABLISHED,
        `${SOME} -j ACCEPT`,
        "-p tcp --syn -j REJECT",
        "-j DROP",
      ),
      "a list of recent offenders": filter(ESTABLISHED, "-m recent --update --seconds 60 -j DROP"),
      "a limit on rejections": stateful("ip saddr 198.18.9.0/24 tcp dport 80 accept; limit rate 5/second reject"),
      "a limit on the log": stateful("ct state new limit rate 1/second log; tcp dport 80 accept"),
      "a block of outgoing packets to some": chain("output", "ct state invalid drop; ip daddr 198.18.9.0/24 drop"),
      "a closed port": stateful("tcp dport 22 tcp flags syn accept"),
      "marks that choose no route":
        chain("prerouting", "ct state new ct mark set 1") + chain("output", "meta mark set 2") + ONLY_TRACKED,
      "edits and marks for connections to servers": mangle(
        "OUTPUT -p tcp --dport 22 -j TOS --set-tos 0x10",
        `OUTPUT -p tcp --dport 25 ${ELSEWHERE}`,
        `OUTPUT -p tcp -m multiport --dports 25,465:587 ${ELSEWHERE}`,
        `OUTPUT -p tcp ! --dport 1024:65535 ${ELSEWHERE}`,
      ),
      "the same in nftables": chain(
        "output",
        ["25", "{ 25, 465 }", "{ 25, 465-587 }", "1-1023", "< 1024"]
          .map((ports) => `tcp dport ${ports} meta mark set ${BY_ETH1}`)
          .join("; "),
      ),
      "marks for another user or class": mangle(
        `OUTPUT -m owner --uid-owner 12345 ${ELSEWHERE}`,
        `OUTPUT -m cgroup --cgroup 17 ${ELSEWHERE}`,
      ),
      "a split tunnel": chain(
        "output",
        `meta skuid 12345 meta mark set ${BY_ETH1}; meta cgroup 17 meta mark set ${BY_ETH1}`,
      ),
      "a DSCP by the packet's mark": mangle("POSTROUTING -m mark --mark 3 -j DSCP --set-dscp 10"),
      "a DSCP for established flows": chain("output", "ct state established ip dscp set af21"),
      "a DSCP where only tracked flows may leave": chain("output", "ip dscp set af21") + ONLY_TRACKED,
      "a SYN's mark that nothing uses": mangle("PREROUTING -p tcp --syn -j MARK --set-mark 1"),
      "a bit of it, in nftables": chain("prerouting", "tcp flags syn meta mark set meta mark | 16"),
      "a list of the clients that were seen": `set seen { type ipv4_addr; flags dynamic; }\n${stateful("tcp dport 80 update @seen { ip saddr } accept")}`,
      "edits for another port": chain("output", `tcp sport 22 ip dscp set ef meta mark set ${BY_ETH1}`),
      "edits on a link that leads no further": chain("postrouting", `oifname eth2 ip ttl set 9 ${CLAMP}`),
      "edits at that link's egress hook": egress("eth2", `ip ttl set 9 ${CLAMP}`),
    }),
  )("%s", (_name, rules) => expect(judge(rules)).toEqual(UNTOUCHED));

  it.each([4, 6])("firewalld, IPv%i", (family) => expect(judge(FIREWALLD, family)).toEqual(UNTOUCHED));
});

it.each(
  Object.entries({
    "a limit on SYNs in a chain of its own, and a port that is open to some": filter(
      ":INPUT DROP",
      "-p tcp --syn -j own",
      "-A own -m limit --limit 25/s -j RETURN",
      "-A own -j DROP",
      ESTABLISHED,
      `${SOME} -p tcp --dport 80 -j ACCEPT`,
    ),
    "a limit on all packets": chain("input", "limit rate over 100000/second drop"),
    "a limit that accepts": filter("-p tcp --syn -m limit --limit 100/s -j ACCEPT", "-p tcp --syn -j DROP"),
    "a limit for all but some sources": chain("input", "ip saddr != 198.18.9.0/24 limit rate over 9/second drop"),
    "a meter for each port": chain("input", "tcp flags syn meter web { tcp dport limit rate over 9/second } drop"),
    "a cap on all connections": filter("-p tcp --syn -m connlimit --connlimit-above 9 --connlimit-mask 0 -j DROP"),
    "a cap for each local address": filter("-p tcp --syn -m connlimit --connlimit-above 9 --connlimit-daddr -j DROP"),
    "a cap in nftables": chain("input", "ct state new ct count over 9 drop"),
    "a hashlimit for each port": filter(`${HASH_LIMIT} --hashlimit-mode dstport -j DROP`),
  }),
)("stays protected, and keeps a flood from using up %s", (_name, rules) =>
  expect(judge(rules)).toEqual({ ...UNTOUCHED, limitsSyns: true }),
);

it.each(
  Object.entries({
    "a connection's mark that leads back":
      chain("prerouting", `iifname eth0 ct state new ct mark set ${BY_ETH0}; iifname eth1 ct mark set ${BY_ETH1}`) +
      RESTORE +
      ONLY_TRACKED,
    "the same, with a rule for each mark":
      chain("prerouting", `ct mark set ${BY_ETH0}`) +
      chain("output", [BY_ETH0, BY_ETH1].map((mark) => `ct mark ${mark} meta mark set ${mark}`).join("; ")),
    "the same with CONNMARK": `*mangle\n-A PREROUTING -i eth0 ${NEW} -j CONNMARK --set-mark ${BY_ETH0}\n-A OUTPUT -j CONNMARK --restore-mark`,
  }),
)("stays protected for SYNs from a gateway, under %s", (_name, rules) =>
  expect(judge(rules)).toEqual({ ...UNTOUCHED, routedByConnection: true }),
);

describe.each(
  Object.entries({
    "drops an ACK": {
      "for want of an MSS": filter(`${NEW} -m tcpmss ! --mss 536:65535 -j DROP`),
      "for want of an MSS, unless its source is trusted": filter(
        `${SOME} -j ACCEPT`,
        `${NEW} -m tcpmss ! --mss 536:65535 -j DROP`,
      ),
      "for want of an option": filter(`${NEW} ! --tcp-option 2 -j DROP`),
      "for want of an option, in nftables": chain("input", "ct state new tcp option maxseg missing drop"),
      "since only a fitting MSS is accepted": stateful("tcp option maxseg size 536-9000 accept"),
      "after a range is trusted": filter(
        "-m iprange --src-range 198.18.9.1-198.18.9.9 -j ACCEPT",
        `${NEW} ! --syn -j DROP`,
      ),
      "beside a rule that blocks some SYNs": filter(
        "-s 198.18.8.1 -j ACCEPT",
        `${SOME} -p tcp --syn -j DROP`,
        `${NEW} ! --syn -j DROP`,
      ),
      "on a condition that is not known": chain("input", "meta mark 0 ct state new tcp flags != syn drop"),
      "in a chain that also drops blocked sources": filter(
        "-s 198.18.8.1 -j ACCEPT",
        `${SOME} -j own`,
        `${NEW} ! --syn -j own`,
        "-A own -j DROP",
      ),
      "of the clients whose SYNs alone are accepted": stateful(
        "ip saddr 198.18.8.1 accept; ip saddr 198.18.9.0/24 tcp flags syn accept",
      ),
    },
    "by their SYNs alone": {
      "beyond a count of each source's connections": filter(`-p tcp --syn ${CONNECTIONS} ${RESET}`),
      "unless such a count accepts them": filter(
        "-p tcp --syn -m connlimit --connlimit-upto 20 -j ACCEPT",
        "-p tcp --syn -j DROP",
        "-j ACCEPT",
      ),
      "after a range is trusted": filter(
        "-m iprange --src-range 198.18.8.1-198.18.8.9 -j ACCEPT",
        `${SOME} -p tcp --syn -j DROP`,
      ),
      "at the ingress hook": egress("eth0", "ip saddr 198.18.9.1 tcp flags syn drop").replace(
        "hook egress",
        "hook ingress",
      ),
    },
    "count a stateless handshake as several": {
      "ufw limit": ufw(ufwLimit(80)),
      hashlimit: filter(
        `${NEW} -m hashlimit --hashlimit-above 9/s --hashlimit-mode srcip --hashlimit-name web -j DROP`,
      ),
      "a tally that is checked for every packet": filter(
        "-m recent --rcheck --hitcount 9 -j DROP",
        `${NEW} -m recent --set`,
      ),
      "a limit that accepts": stateful("tcp dport 80 limit rate 100/second accept"),
      "a limit that returns": filter(`${NEW} -j own`, "-A own -m limit --limit 25/s -j RETURN", "-A own -j DROP"),
      "a named limit": `limit web { rate over 9/second; }\n${chain("input", 'ct state new limit name "web" drop')}`,
      "a meter": chain("input", "ct state new meter web { ip saddr limit rate over 9/second } drop"),
      "a set whose elements have limits": `set web { type ipv4_addr; flags dynamic; limit rate over 9/second; }\n${chain("input", "ct state new update @web { ip saddr } drop")}`,
      "a meter that fills a list": `set bad { type ipv4_addr; flags dynamic; }\n${chain("input", "ip saddr @bad drop; ct state new meter web { ip saddr limit rate over 9/second } add @bad { ip saddr }")}`,
    },
    "may reset a connection": {
      "beyond a count for each source": filter(`${NEW} ${CONNECTIONS} ${RESET}`),
      "the same in nftables": chain(
        "input",
        "meta l4proto tcp ct state new meter web { ip saddr ct count over 9 } reject with tcp reset",
      ),
      "that only such a count accepts": filter(
        ESTABLISHED,
        `-p tcp -m connlimit --connlimit-upto 20 -j ACCEPT`,
        `-p tcp ${RESET}`,
      ),
      "for a packet's length": filter(`${NEW} -m length --length 200: ${RESET}`),
      "for its IP header's length field": chain("input", "ct state new ip length > 200 reject with tcp reset"),
      "for its length, in nftables": chain("input", "ct state new meta length > 200 reject with tcp reset"),
      "for its first byte": chain("input", "ct state new tcp dport 80 @ih,0,8 != 0 reject with tcp reset"),
      "for a byte behind the header": chain("input", "ct state new tcp dport 80 @th,256,8 != 0 reject with tcp reset"),
      "for a test of u32": filter(`${NEW} -m u32 --u32 0&0xffff=200:9000 ${RESET}`),
      "for its content": filter(`${NEW} -m string --string GET --algo bm ${RESET}`),
      "for a flag that only data has": chain("input", "ct state new tcp flags & psh == psh reject with tcp reset"),
    },
    "marks a connection": {
      "by its SYN": chain("prerouting", `tcp flags syn ct mark set ${BY_ETH0}`) + RESTORE,
      "by its SYN's mark": `*mangle\n-A PREROUTING -p tcp --syn -j MARK --set-mark 1\n-A PREROUTING ${NEW} -j CONNMARK --save-mark`,
      "by a SYN's mark that a rule matches":
        chain("prerouting", "tcp flags syn meta mark set 1") + chain("input", "meta mark 1 drop"),
      "by a SYN's mark that a routing rule matches": mangle(`PREROUTING -p tcp --syn ${ELSEWHERE}`),
      "for the lack of a SYN": chain("prerouting", "ct state new tcp flags != syn ct mark set 1"),
    },
    "by what it knows of their connection or socket": {
      "a connection's mark that leads elsewhere": chain("prerouting", `ct mark set ${BY_ETH1}`) + RESTORE,
      "a mark for the server's user": `*mangle\n-A OUTPUT -m owner --uid-owner ${SERVER.uid} -j MARK --set-mark ${BY_ETH1}`,
      "a connection's mark that leads back, beside an edit":
        chain("prerouting", `ct mark set ${BY_ETH0}`) + RESTORE + chain("postrouting", "oifname eth1 ip ttl set 255"),
      "a TTL for established flows": chain("output", "ct state established ip ttl set 9"),
      "the same user, in nftables": chain("output", `meta skuid ${SERVER.uid} meta mark set ${BY_ETH1}`),
      "a mark for a group, which is not known": mangle(`OUTPUT -m owner --gid-owner 5 ${ELSEWHERE}`),
      "a mark for the agent's user, beside an edit": mangle(
        `OUTPUT -m owner ! --uid-owner ${SERVER.uid} ${ELSEWHERE}`,
        "OUTPUT -j TTL --ttl-set 9",
      ),
    },
    "must pass the firewall": {
      "to be marked": chain("output", `meta mark set ${BY_ETH1}`) + ONLY_TRACKED,
      "to be edited": `*mangle\n-A POSTROUTING -j TTL --ttl-set 255\nCOMMIT\n${ufw(ufwAllow(), "DROP")}`,
    },
  }),
)("steps aside, saying: %s", (words, cases) => {
  it.each(Object.entries(cases))("%s", (_name, rules) => expect(judge(rules).reason ?? "").toContain(words));
});

it("steps aside where a socket takes its SYN's mark, and that leads elsewhere", () => {
  expect(judge(chain("prerouting", `meta mark set ${BY_ETH1}`))).toEqual(UNTOUCHED);
  net.server.setSysctls({ "net.ipv4.tcp_fwmark_accept": 1 });
  onTestFinished(() => net.server.setSysctls({ "net.ipv4.tcp_fwmark_accept": 0 }));
  expect(read().reason).toContain("routes the SYN-ACKs");
});

it("steps aside where the default route is a tunnel's, and only tracked flows may leave", () => {
  expect(judge(ONLY_TRACKED)).toEqual(UNTOUCHED);
  net.server.ip("tuntap add vpn mode tun", "link set vpn up", "route add 128.0.0.0/1 dev vpn");
  onTestFinished(() => void net.server.ip("link del vpn"));
  expect(read().reason).toContain("must pass the firewall");
});

it.each(
  Object.entries({
    "a mark for a port that a client may have": mangle(`OUTPUT -p tcp --dport 8080 ${ELSEWHERE}`),
    "the same, in a set of ranges": chain("output", `tcp dport { 25, 1000-2000 } meta mark set ${BY_ETH1}`),
    "a TTL": chain("postrouting", "ip ttl set 255"),
    "a DSCP": "*mangle\n-A OUTPUT -p tcp --sport 80 -j DSCP --set-dscp 10",
    "an option that is stripped": chain("output", "tcp flags syn reset tcp option sack-perm"),
    "an edit at the egress hook": egress("eth0", "ip dscp set af21"),
    "a mark that chooses a route": `*mangle\n-A OUTPUT -p tcp --sport 80 -j MARK --set-mark ${BY_ETH1}`,
  }),
)("sends SYN-ACKs through the firewall for %s", (_name, rules) =>
  expect(judge(rules)).toEqual({ ...UNTOUCHED, editsSynAcks: true }),
);

it.each(
  Object.entries({
    "on another interface that replies may leave by": chain("postrouting", `oifname eth1 ${CLAMP}`),
    "at that interface's egress hook": egress("eth1", CLAMP),
    "from a map of clients, by its least value": chain(
      "prerouting",
      "tcp flags syn tcp option maxseg size set ip saddr map { 198.19.0.1 : 1300, 198.19.0.2 : 1200, 198.19.0.3 : 1400 }",
    ),
  }),
)("follows a clamp of the MSS %s", (_name, rules) => expect(judge(rules)).toEqual({ ...UNTOUCHED, mss: 1200 }));

it.each([
  [chain("prerouting", "reset tcp option timestamp"), true],
  [chain("postrouting", "reset tcp option timestamp"), true],
  [chain("prerouting", "reset tcp option sack-perm"), false],
  [mangle("PREROUTING -p tcp -j TCPOPTSTRIP --strip-options timestamp"), true],
  [mangle("PREROUTING -p tcp -j TCPOPTSTRIP --strip-options sack-permitted"), false],
])("knows whether timestamps get through %s", (rules, strips) => {
  judge(rules);
  // `judge` takes the rules of iptables away again.
  if (rules.startsWith("*")) net.server.exec(["iptables-nft-restore"], `${rules}\nCOMMIT\n`);
  expect(reportOn([net.server.address()]).stripsTimestamps).toBe(strips);
});

it.each([
  [chain("prerouting", "ct zone set 5").replace("priority 0", "priority raw"), [5]],
  [
    chain("prerouting", "ct zone set ip saddr map { 198.19.0.1 : 6, 198.19.0.2 : 7 }").replace(
      "priority 0",
      "priority raw",
    ),
    [6, 7],
  ],
])("knows the zones of %s", (rules, zones) => {
  judge(rules);
  expect([...reportOn([net.server.address()]).zones].sort()).toEqual(zones);
});

it("stays protected beside a tunnel that only another source address selects", () => {
  expect(judge(ufw(ufwAllow(), "DROP"))).toEqual(UNTOUCHED);
  const other = subnetAddress(4, 3, 1);
  net.server.ip(
    "tuntap add vpn mode tun",
    "link set vpn up",
    "route add default dev vpn table 9",
    `rule add from ${other} lookup 9`,
  );
  onTestFinished(() => void net.server.ip("link del vpn", "rule del lookup 9"));
  net.server.exec(["nft", "-f", "-"], `table inet t {\n${ONLY_TRACKED}}`);
  expect(reportOn([net.server.address(), other]).ceded).toEqual([parsePrefix(other)]);
});

it("steps aside for a DSCP that it cannot reproduce, where that chooses the route", () => {
  net.server.ip("rule add tos 0x10 lookup 102");
  onTestFinished(() => void net.server.ip("rule del tos 0x10"));
  expect(judge(chain("output", "ct state established ip dscp set 4")).reason).toContain("edits the SYN-ACKs");
});

it("runs a long list of bans once for all addresses and packets, and not again until the rules change", () => {
  const addresses = Array.from({ length: 20 }, (_, at) => `198.18.7.${at}`);
  const named = `-A INPUT -d ${addresses[5]} ${NEW} ! --syn -j DROP`;
  onTestFinished(() => void net.server.exec(["nft", "flush ruleset"]));
  net.server.exec(["iptables-nft-restore"], `${fail2ban(500)}\n${named}\nCOMMIT\n`);
  const [firewall, runs] = [new Firewall(), vi.spyOn(RuleRunner.prototype, "run")];
  onTestFinished(() => runs.mockRestore());
  expect(reportOn(addresses, firewall).ceded).toEqual([parsePrefix(addresses[5])]);
  expect(runs.mock.calls.length).toBeLessThan(1000);
  runs.mockClear();
  expect(reportOn(addresses, firewall).ceded).toEqual([parsePrefix(addresses[5])]);
  expect(runs.mock.calls.length).toBeLessThan(100);
  net.server.exec(["iptables-nft", "-D", "INPUT", "2"]);
  expect(reportOn(addresses, firewall).ceded).toEqual([]);
});
