import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { enableGro } from "../../agent/linux/ethtool.js";
import { listenerToml, reloadWith } from "../support/control.js";
import {
  answerRequest,
  FAMILIES,
  link,
  makeRequests,
  serve,
  startAgent,
  TFOCTL,
  testNetwork,
} from "../support/index.js";
import { ECHO_LISTENER, expectEcho, openEcho, serveEchoUpstream } from "./echo.js";
import { kernelListener } from "./kernel-listener.js";

const statusOf = async (agent) => JSON.parse((await agent.command("status", "--json")).stdout);

test("kernel listeners alone pin no frames and hold no queue, until a reload adds an engine listener", async () => {
  const net = await testNetwork({ queues: 4 });
  await serveEchoUpstream(net.server);
  const agent = await startAgent(net.server, { toml: kernelListener(443) });
  const xdpSockets = () => {
    const folder = `/proc/${agent.process.pid}/fd`;
    const kinds = `import os, sys\nfor fd in sys.argv[1:]:\n  try: print(os.getxattr(fd, "system.sockprotoname"))\n  except OSError: pass`;
    const paths = readdirSync(folder).map((fd) => `${folder}/${fd}`);
    return net.server.exec(["python3", "-c", kinds, ...paths]).match(/XDP/g)?.length ?? 0;
  };
  expect([xdpSockets(), (await statusOf(agent)).workers]).toEqual([0, 0]);
  expect(readFileSync(`/proc/${agent.process.pid}/status`, "utf8")).toMatch(/^VmPin:\s+0 kB/m);
  net.client.exec(["ethtool", "-L", "eth0", "tx", "2"]);
  net.server.exec(["ethtool", "-L", "eth0", "rx", "2"]);

  await reloadWith(agent, kernelListener(443) + ECHO_LISTENER);
  await expectEcho(await openEcho(net), 100_000);
  expect(xdpSockets()).toBe(2);
});

test("one agent serves a list of interfaces in their own modes, and outlives one of them", async () => {
  const net = await testNetwork();
  const { lab, server } = net;
  const other = lab.addHost("other");
  const [port] = link(server, other, { subnet: 2 });
  await serve(server, { address: "127.0.0.1", port: 8080 }, answerRequest);
  await serve(server, { port: 443, fastOpenQueue: 16 }, answerRequest);
  const toml = listenerToml(80, 8080) + kernelListener(443, 'syn_cookies = "always"');
  const agent = await startAgent(server, { toml, interfaces: ["eth0", "eth1"] });
  expect((await statusOf(agent)).interfaces).toMatchObject([
    { name: "eth0", xdpMode: "native" },
    { name: "eth1", xdpMode: "generic" },
  ]);

  const second = { client: other, server: { address: (family) => port.address[family] } };
  for (const way of [net, second]) {
    for (const target of [80, 443].flatMap((port) => FAMILIES.map((family) => ({ port, family })))) {
      way.client.ip("tcp_metrics flush all");
      const results = await makeRequests(way, { ...target, fastOpen: true, count: 3 });
      expect(results, JSON.stringify(target)).toMatchObject({ answered: 3, fastOpened: 2 });
    }
  }
  expect(await agent.metric("tfoctl_fast_open_total", { result: "accepted" })).toBe(16);

  server.ip("link del eth1");
  await agent.process.untilOutput(/an interface is gone/);
  expect(await makeRequests(net, { port: 80, fastOpen: true, count: 1 })).toMatchObject({ answered: 1 });
});

test("with no interface named, those of the default routes are served", async () => {
  const { lab, server } = await testNetwork();
  const [, far] = link(server, lab.addHost("other"), { subnet: 2 });
  far.host.inside(() => enableGro(far.name));
  server.ip(`route add default via ${far.address[6]}`);
  const agent = await startAgent(server, { toml: kernelListener(443), interfaces: [] });
  expect(await statusOf(agent)).toMatchObject({ interface: "eth1", xdpMode: "native" });
});

test.each([
  ["a name that is not there", 'interface = ["eth0", "eth9"]'],
  ["an interface that is not Ethernet", 'interface = ["eth0", "lo"]'],
  ["no name and no default route", ""],
  ["native mode on a device that has none", 'interface = ["eth0", "br0"]\nxdp_mode = "native"'],
])("doctor and run refuse %s in the same words", async (_, settings) => {
  const { lab, server } = await testNetwork();
  server.ip("link add br0 up type bridge");
  await serve(server, { port: 443, fastOpenQueue: 16 }, answerRequest);
  const file = lab.writeFile("tfoctl.toml", `${settings}\ncontrol_socket = "control.sock"\n${kernelListener(443)}`);
  const [run, doctor] = await Promise.all([
    server.run([...TFOCTL, "run", "-c", file]),
    server.run([...TFOCTL, "doctor", "--json", "-c", file]),
  ]);
  const failures = JSON.parse(doctor.stdout).filter(({ level }) => level === "fail");
  expect([run.code, doctor.code, failures]).toEqual([1, 1, [expect.anything()]]);
  expect(run.stderr).toContain(failures[0].summary);
  expect(run.stderr).toContain(failures[0].remedy);
  expect(server.ip("link show eth0")).not.toContain("xdp");
});
