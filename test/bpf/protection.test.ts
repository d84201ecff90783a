import { constants } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, beforeEach, describe, expect, it, onTestFinished, vi } from "vitest";
import { Ledger } from "../../agent/abi/ledger.js";
import { PICKUP_RING_BYTES } from "../../agent/abi/protection.js";
import { finish } from "../../agent/base/steps.js";
import { Protection } from "../../agent/control/protection/protection.js";
import { Detour } from "../../agent/drivers/detour.js";
import { RingBufferReader } from "../../agent/linux/bpf-ring.js";
import { listTracked } from "../../agent/linux/conntrack.js";
import { SystemError } from "../../agent/linux/libc.js";
import { findLink, listLinks } from "../../agent/linux/link.js";
import { readGeneration } from "../../agent/linux/nftables.js";
import { listLearnedMtus } from "../../agent/linux/route.js";
import { KernelView } from "../../agent/xdp/kernel-view.js";
import { teachPathMtu } from "../e2e/hosts/path-mtu.js";
import { iptables } from "../e2e/hosts/table.js";
import { CLIENT_MAC, mappedAddress } from "../kit/index.js";
import { addRules, dropAt, forgedAddress, serve, sharedNetwork, subnetAddress } from "../support/index.js";
import { ackOf, newFlow, PORT, sharedRig, syn } from "./rig.js";
import { publishHost } from "./routing.js";
import { stillTimers } from "./still-timers.js";

vi.mock("../../agent/linux/conntrack.js", { spy: true });
vi.mock("../../agent/linux/link.js", { spy: true });
vi.mock("../../agent/linux/nftables.js", { spy: true });

const net = sharedNetwork();
const rig = sharedRig(() => net.server);
const { pass, until } = stillTimers(() => net.server);
const log = { error: vi.fn(), warn: vi.fn(), info: vi.fn() };
const routes = { serve: () => true, glance: vi.fn() };
const sysctls = { set: vi.fn(), restore: () => {} };
let view: KernelView;
let protection: Protection;

beforeAll(async () => {
  net.server.ip(`neighbour replace ${subnetAddress(4, 0, 2)} lladdr ${CLIENT_MAC} dev eth0`);
  await serve(net.server, { port: PORT }, () => {});
  await publishHost(rig);
  await rig.listen({ mode: "kernel", synCookies: "always" });
  view = new KernelView(rig.front);
});

beforeEach(() => {
  const device = net.server.inside(() => findLink("eth0"));
  const interfaces = { present: [device], attached: [{ site: { device } }], faults: [] };
  const attachment = { front: rig.front, interfaces, keepIngress: () => {} };
  protection = new Protection(
    attachment as never,
    routes as never,
    new Detour(),
    sysctls as never,
    log as never,
    () => undefined,
  );
  return () => protection.resign();
});

const follow = () => net.server.inside(() => protection.follow(rig.settings.listeners));

it("has the routes' sysctls compared each second, while there is a kernel listener", () => {
  follow();
  pass(2000);
  expect(routes.glance).toHaveBeenCalledTimes(2);
  protection.follow([]);
  pass(2000);
  expect(routes.glance).toHaveBeenCalledTimes(2);
});

it("a reload drops the handshakes that were sampled before it", () => {
  follow();
  rig.run(ackOf(rig.run(syn(newFlow())).reply));
  expect(view.watches(rig.slot)).toHaveLength(1);
  protection.forgive();
  expect(view.watches(rig.slot)).toEqual([]);
});

it("a new reader of the handshakes begins where the last one stopped", () => {
  function countAfterHandshake(): number {
    rig.run(ackOf(rig.run(syn(newFlow())).reply));
    const reader = new RingBufferReader(rig.front.map("pickups"), PICKUP_RING_BYTES);
    let count = 0;
    reader.read(() => count++, Infinity);
    reader.close();
    return count;
  }
  countAfterHandshake();
  expect(countAfterHandshake()).toBe(1);
});

it("a flow whose device has gone leads to no socket, and is no error", () => {
  const local = mappedAddress(net.server.address());
  const listens = (interfaceIndex: number) =>
    net.server.inside(() => view.probeLater({ local, remote: local, localPort: PORT, remotePort: 0, interfaceIndex }));
  expect(listens(net.server.port.index).socket).not.toBe(0n);
  expect(listens(9999)).toBeUndefined();
});

it("readies the sockets for Linux's cookie before XDP turns to it", () => {
  onTestFinished(addRules(net.server, "chain nat { type nat hook postrouting priority srcnat; }"));
  const told = () => rig.front.ledger[Ledger.at.hostLosesRequests >> 2];
  const seen = [];
  sysctls.set.mockImplementation((name) => seen.push([name, told()]));
  onTestFinished(() => {
    sysctls.set.mockReset();
    view.describeHost({ hostLosesRequests: 0 });
  });
  follow();
  expect([...seen, told()]).toEqual([["net.ipv4.tcp_timestamps", 0], ["net.ipv4.tcp_syncookies", 0], 1]);
});

it("a client that an outgoing rule bars gets no cookie while the rule is there, and the kernel judges its repeat", async () => {
  const flowFrom = (source: number) => syn(newFlow(4, source));
  const remove = dropAt(net.server, "output", `ip daddr ${forgedAddress(4, 7)}`);
  follow();
  const first = flowFrom(7);
  expect([first, first, flowFrom(8)].map((each) => rig.outcome(each))).toEqual(["drop: barred", "pass", "reply"]);
  // The rules were not judged for such a port.
  expect(rig.outcome({ ...flowFrom(7), sport: 1023 })).toBe("pass");
  remove();
  await until("its end", () => !rig.gauge("barredPrefixes"));
  expect(rig.outcome(flowFrom(7))).toBe("reply");
});

describe("a list that the client's own SYN writes does not bar it, but another list does", () => {
  const banned = forgedAddress(4, 7);
  function expectBarred(): void {
    follow();
    expect([7, 9].map((source) => rig.outcome(syn(newFlow(4, source))))).toEqual(["drop: barred", "reply"]);
  }

  it("in nftables", () => {
    const rules = `set seen { type ipv4_addr; flags dynamic; }
      set bad { type ipv4_addr; flags timeout; elements = { ${banned} }; }
      chain in { type filter hook input priority 0; meta l4proto tcp add @seen { ip saddr }; }
      chain out { type filter hook output priority 0; ip daddr @bad drop; meta l4proto tcp ip daddr != @seen drop; }`;
    onTestFinished(addRules(net.server, rules));
    expectBarred();
  });

  it("with ipsets", () => {
    net.server.exec(["ipset", "restore"], `create bad hash:ip\ncreate seen hash:ip\nadd bad ${banned}\n`);
    iptables(net.server, "filter", [
      "-A INPUT -p tcp -j SET --add-set seen src",
      "-A OUTPUT -m set --match-set bad dst -j DROP",
      "-A OUTPUT -p tcp -m set ! --match-set seen dst -j DROP",
    ]);
    expectBarred();
  });
});

it("finds a learned MTU behind those that many routes share", async () => {
  const routes = Array.from(
    { length: 64 },
    (_, at) => `198.19.${64 + at}.0/24 via ${net.neighbour.address[4]} table 9`,
  );
  const lines = [...routes.map((route) => `route VERB ${route}`), "rule VERB to 198.19.64.0/18 lookup 9"];
  const ip = (verb: string) => void net.server.ip(...lines.map((line) => line.replace("VERB", verb)));
  ip("add");
  onTestFinished(() => ip("del"));
  const clients = ["198.19.64.1", "198.19.64.2", net.client.address()];
  for (const client of clients) await teachPathMtu(net, client, 1300);
  const learned = net.server.inside(() => finish(listLearnedMtus(false, 8)));
  expect(learned.map(({ address }) => address.slice(12).join(".")).sort()).toEqual(clients.sort());
});

it("follows the path MTUs that the kernel learns and forgets", async () => {
  const offered = () => {
    pass(1000);
    return [20, 21].map((source) => rig.run(syn(newFlow(4, source))).reply.mss).join();
  };
  follow();
  await teachPathMtu(net, forgedAddress(4, 20), 1300);
  await until("the lower MSS", () => offered() === "1260,1460");
  net.server.ip("route flush cache");
  await until("the usual one", () => offered() === "1460,1460");
});

it("a reload puts TC egress on trial again", () => {
  const tc = (command: string) => void net.server.exec(["tc", ...command.split(" ")]);
  tc("qdisc add dev eth0 clsact");
  onTestFinished(() => tc("qdisc del dev eth0 clsact"));
  tc("filter add dev eth0 egress u32 match u8 0 0");
  follow();
  view.resetEgress("needed", 0);
  protection.forgive();
  expect(view.egressState).toBe("on_trial");
});

it.each([
  ["the rules", readGeneration],
  ["the links", listLinks],
])("a failed reading of %s is tried again each second, until one succeeds", async (_name, read) => {
  const nft = (command: string) => void net.server.exec(["nft", command]);
  const cause = () => protection.exposures[0]?.cause;
  follow();
  const reading = vi.mocked(read).mockClear();
  reading.mockImplementation(() => {
    throw new SystemError("socket", constants.errno.EMFILE);
  });
  onTestFinished(() => void reading.mockReset());
  nft("table inet t { chain c { type filter hook input priority 0; tcp flags != syn ct state new drop; }; }");
  onTestFinished(() => nft("flush ruleset"));
  await until("the announcement", () => reading.mock.calls.length);
  for (let second = 0; second < 3; second++) {
    reading.mockClear();
    pass(1000);
    await until("another try", () => reading.mock.calls.length);
  }
  expect(cause()).toBeUndefined();

  reading.mockReset();
  pass(1000);
  await until("the rule to be seen", () => cause() === "firewall");
});

it("a listener that waits long for conntrack's flows says so", async () => {
  onTestFinished(addRules(net.server, "chain input { type filter hook input priority 0; ct state new counter; }"));
  net.server.exec("conntrack -I -p tcp -s 198.19.0.9 -d 198.18.0.1 --sport 9 --dport 9 --state CLOSE -t 99".split(" "));
  let isRead = false;
  vi.mocked(listTracked).mockImplementationOnce(function* () {
    while (!isRead) yield [undefined, { state: 0 }];
  } as never);
  follow();
  const cause = () => protection.exposures[0]?.cause;
  expect(cause()).toBeUndefined();
  await sleep(400);
  net.server.inside(() => protection.forgive());
  expect(cause()).toBe("starting");
  isRead = true;
  await until("the end of the reading", () => !cause());
});
