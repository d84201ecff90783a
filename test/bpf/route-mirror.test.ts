import { constants } from "node:os";
import { beforeAll, beforeEach, expect, it, onTestFinished, vi } from "vitest";
import { SystemError } from "../../agent/linux/libc.js";
import { subscribe } from "../../agent/linux/netlink.js";
import { RouteMirror } from "../../agent/routing/mirror.js";
import { CLIENT_MAC } from "../kit/index.js";
import { FAMILIES, FORGED_RANGE, serve, sharedNetwork, subnetAddress } from "../support/index.js";
import { newFlow, PORT, sharedRig, syn } from "./rig.js";
import { stillTimers } from "./still-timers.js";

vi.mock("../../agent/linux/netlink.js", { spy: true });

const net = sharedNetwork();
const rig = sharedRig(() => net.server);
const { pass, until } = stillTimers(() => net.server);
const log = { error: vi.fn(), warn: vi.fn() };
const inlets = vi.fn();
const answer = () => rig.run(syn(newFlow(6)));

beforeAll(async () => {
  for (const family of FAMILIES) {
    net.server.ip(`neighbour replace ${subnetAddress(family, 0, 2)} lladdr ${CLIENT_MAC} dev eth0`);
  }
  await serve(net.server, { port: PORT }, () => {});
  await rig.listen({ mode: "kernel", synCookies: "always" });
});

let mirror: RouteMirror;
const glance = () => net.server.inside(() => mirror.glance());

async function start({ generic = false } = {}) {
  inlets.mockReturnValue([{ index: net.server.port.index, generic }]);
  const started = net.server.inside(() => mirror.start());
  const settled = vi.fn();
  started.then(settled, settled);
  await until("the first survey", () => settled.mock.calls.length);
  return started;
}

beforeEach(() => {
  mirror = net.server.inside(() => new RouteMirror(rig.front, inlets, log as never));
  return () => mirror.close();
});

it.each([
  ["hop_limit", 200, ({ ttl }) => ttl === 200],
  ["mtu", 1300, ({ mss }) => mss === 1240],
])("a new IPv6 %s reaches XDP with the next glance", async (key, value, follows) => {
  await start();
  const name = `net.ipv6.conf.eth0.${key}` as const;
  const before = net.server.sysctl(name);
  expect(follows(answer().reply)).toBe(false);
  net.server.setSysctls({ [name]: value });
  onTestFinished(() => net.server.setSysctls({ [name]: before }));
  glance();
  await until("XDP to follow", () => follows(answer().reply));
});

it("an IPv6 gateway that has failed is not tried ahead of need, since Linux would use it meanwhile", async () => {
  const [dead, untried] = [77, 78].map((host) => subnetAddress(6, 0, host));
  const route = `2001:db8:77::/48 nexthop via ${dead} dev eth0 nexthop via ${untried} dev eth0`;
  net.server.ip(`route add ${route}`, `neighbour replace ${dead} dev eth0 nud failed`);
  onTestFinished(() => void net.server.ip(`route del ${route}`));
  await start();
  const stateOf = (gateway: string) => net.server.exec(["ip", "neighbour", "show", gateway]).trim().split(" ").at(-1);
  expect([dead, untried].map(stateOf)).toEqual(["FAILED", "INCOMPLETE"]);
});

it("an IPsec policy reaches XDP as it comes and goes", async () => {
  await start({ generic: true });
  expect(answer().outcome).toBe("reply");
  net.server.ip(`xfrm policy add src ${subnetAddress(6, 0, 1)} dst ${FORGED_RANGE[6]} dir out tmpl proto esp`);
  onTestFinished(() => void net.server.ip("xfrm policy flush"));
  await until("the SYN to go to the kernel", () => answer().outcome === "pass");
  net.server.ip("xfrm policy flush");
  await until("XDP to answer again", () => answer().outcome === "reply");
});

it("a kernel without IPsec is no error", async () => {
  vi.mocked(subscribe)
    .mockClear()
    .mockImplementationOnce(() => {
      throw new SystemError("socket(AF_NETLINK)", constants.errno.EPROTONOSUPPORT);
    });
  await start({ generic: true });
  expect(subscribe).toHaveBeenCalledOnce();
});

it("a look at settings that are unchanged begins no survey", async () => {
  await start();
  pass(1000);
  inlets.mockClear();
  glance();
  pass(3000);
  expect(inlets).not.toHaveBeenCalled();
});

it("a first survey that fails makes the start fail", async () => {
  inlets.mockImplementationOnce(() => {
    throw new Error("no inlets");
  });
  await expect(start()).rejects.toThrow("no inlets");
});
