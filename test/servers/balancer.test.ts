// The guest is an IPVS director with the service's address, and two of its namespaces are the servers.
//
//   client ── tap0 ── eth0  director  br0 ─┬─ native
//        └─── tap1 ── eth1 ────────────────┴─ generic        (replies)
import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { formatEndpoint } from "../../agent/wire/address.js";
import { Metrics } from "../../cli/lab/agent.js";
import {
  curl,
  FAMILIES,
  GREETING,
  makeRequests,
  SUBNET_BITS,
  sharedGuest,
  startFlood,
  subnetAddress,
  waitFor,
} from "./lab/index.js";

const net = sharedGuest({ kernel: "6.12", nics: [{ model: "virtio-net-pci" }, { model: "virtio-net-pci" }] });

/** Each is named for its XDP mode, and has this host number on the servers' subnet. */
const SERVERS = { native: 11, generic: 12 };
const NAMES = Object.keys(SERVERS);
const PORTS = { kernel: 80, engine: 81 };
const [DIRECTOR, GATEWAY, DENIED] = [1, 2, 66];
const UPLOAD = randomBytes(50_000);

const behind = (family, host) => subnetAddress(family, 2, host);
const addAddresses = (device, addressOf) =>
  FAMILIES.map((family) => `address add ${addressOf(family)} dev ${device}${family === 6 ? " nodad" : ""}`);
const onSubnet = (subnet, host) => (family) => `${subnetAddress(family, subnet, host)}/${SUBNET_BITS[family]}`;
const ip = (options, commands) => `ip ${options} -batch - <<END\n${commands.join("\n")}\nEND`;
const sysctls = (...settings) => `sysctl -qw ${settings.map((setting) => `net.ipv4.${setting}`).join(" ")}`;

function agentConfig(name) {
  const listeners = FAMILIES.flatMap((family) =>
    Object.entries(PORTS).map(
      ([mode, port]) => `[[listener]]
        listen = "${net.server.endpoint(port, family)}"
        ${mode === "engine" ? 'upstream = "127.0.0.1:8080"' : 'mode = "kernel"'}
        fast_open = true
        pressure_syn_rate = 50
        deny = ["${subnetAddress(family, 0, DENIED)}"]`,
    ),
  );
  return `interface = "eth0"
    xdp_mode = "${name}"
    keys.secret_file = "/run/secret"
    metrics.listen = "127.0.0.1:9413"
    ${listeners.join("\n")}`;
}

const nginxConfig = (name) => `user www-data; pid /run/${name}.pid; events {}
  http { server {
    listen 80 fastopen=256; listen [::]:80 fastopen=256; listen 127.0.0.1:8080;
    access_log off;
    location = / { return 200 ${JSON.stringify(GREETING)}; }
    location /files/ { root /var/lib/nginx; dav_methods PUT; }
  } }`;

async function startServer(name) {
  const guest = net.server;
  await guest.writeFile(`/run/${name}.toml`, agentConfig(name));
  await guest.writeFile(`/run/${name}.conf`, nginxConfig(name));
  await guest.run(`ip netns add ${name}
    ip link add ${name} master br0 up type veth peer name eth0 netns ${name}
    ethtool -K ${name} gro ${name === "native" ? "on tso off" : "off"}
    ip netns exec ${name} ${sysctls("tcp_fastopen=3", "conf.all.arp_ignore=1", "conf.all.arp_announce=2", "conf.all.rp_filter=0", "conf.tunl0.rp_filter=0", "conf.default.rp_filter=0")}
    ${ip(`-n ${name}`, [
      "link set lo up",
      "link set eth0 up",
      ...addAddresses("lo", (family) => guest.address(family)),
      ...addAddresses("eth0", onSubnet(2, SERVERS[name])),
      ...FAMILIES.map((family) => `route add default via ${behind(family, GATEWAY)}`),
    ])}
    ip netns exec ${name} nginx -c /run/${name}.conf >/dev/null 2>&1
    systemd-run --unit ${name} ip netns exec ${name} tfoctl run --config /run/${name}.toml --socket /run/${name}.sock`);
}

const METRICS = "curl --silent --fail http://127.0.0.1:9413/metrics";
const metricsOf = async (name) => new Metrics(await net.server.run(`ip netns exec ${name} ${METRICS}`));
const troubleOf = (name) =>
  net.server.run(`ip netns exec ${name} ${METRICS} | grep -E '^tfoctl_(drops|.*events).* [1-9]' || :`);

beforeAll(async () => {
  const { client, server: guest } = net;
  client.setSysctls({ "net.ipv4.conf.all.rp_filter": 0, "net.ipv4.conf.tap1.rp_filter": 0 });
  client.ip(...addAddresses("tap1", onSubnet(2, GATEWAY)));
  // Deprecated, so that IPv6 takes it only when told to.
  client.ip(...addAddresses("tap0", onSubnet(0, DENIED)).map((command) => `${command} preferred_lft 0`));
  await guest.run(`modprobe -a ip_vs ipip sit ip6_tunnel
    # Else IPVS drops a client that reuses the port of a connection to a server that was taken out.
    ${sysctls("vs.expire_nodest_conn=1")}
    install -d -o www-data /var/lib/nginx/files
    (umask 077; echo ${randomBytes(32).toString("hex")} >/run/secret)
    ${ip("", ["link add br0 up type bridge mcast_snooping 0", "link set eth1 master br0", ...addAddresses("br0", onSubnet(2, DIRECTOR))])}`);
  for (const name of NAMES) await startServer(name);
  for (const name of NAMES) {
    await guest.run(`until [ -S /run/${name}.sock ] && ip netns exec ${name} ${METRICS} >/dev/null; do
      systemctl -q is-active ${name} || { journalctl --no-pager -o cat -u ${name}; exit 1; }; sleep 1; done`);
  }
});

describe.each([
  { method: "direct routing", inside: 4, outside: 4 },
  { method: "direct routing", inside: 6, outside: 6 },
  { method: "IPIP", inside: 4, outside: 4, tunnel: "tunl0" },
] as const)("IPv$inside clients by $method", ({ inside: family, outside, tunnel }) => {
  const onServers = (commands) => net.server.run(NAMES.map((name) => ip(`-n ${name}`, commands)).join("\n"));

  // The agents are running already.
  beforeAll(async () => {
    if (!tunnel) return;
    await onServers([`link set ${tunnel} up`]);
    return () => onServers([`link set ${tunnel} down`]);
  });

  describe.each(Object.entries(PORTS))("the %s listener", (_mode, port) => {
    const ask = (fastOpen, count) => makeRequests(net, { port, family, fastOpen, count, timeoutMs: 60_000 });
    const service = () => net.server.endpoint(port, family);
    const count = async (name, metric, labels) =>
      (await metricsOf(name)).sum(metric, { listener: service(), ...labels });

    function sendTo(name) {
      const real = formatEndpoint(behind(outside, SERVERS[name]), port);
      return net.server.run(`ipvsadm --clear; ipvsadm -A -t ${service()} -s rr
        ipvsadm -a -t ${service()} -r ${real} ${tunnel ? "--ipip" : "--gatewaying"}`);
    }

    test("keeps a denied client out", async () => {
      const denied = async (name) => (await metricsOf(name)).sum("tfoctl_drops_total", { reason: "denied" });
      const flags = ["--interface", subnetAddress(family, 0, DENIED), "--max-time", "1"];
      for (const name of NAMES) {
        await sendTo(name);
        const before = await denied(name);
        // The agent may not have heard of the tunnel yet.
        await waitFor(
          "a refusal",
          async () => (await curl(net.client, net.server, { port, family, flags })).status === 0,
        );
        expect(await denied(name)).toBeGreaterThan(before);
      }
    });

    test.each(NAMES)("carries a file each way in %s mode", async (name) => {
      await sendTo(name);
      const file = join(net.lab.folder, "upload");
      writeFileSync(file, UPLOAD);
      const request = { port, family, path: `/files/${net.lab.uniqueName("file")}` };
      const upload = await curl(net.client, net.server, { ...request, flags: ["--upload-file", file] });
      expect(upload).toMatchObject({ error: "", status: 201 });
      expect((await curl(net.client, net.server, request)).body.equals(UPLOAD)).toBe(true);
    });

    test("honours the other server's cookie in a flood", async () => {
      for (const [issuer, flooded] of [NAMES, NAMES.toReversed()]) {
        await sendTo(issuer);
        net.client.ip("tcp_metrics flush all");
        expect(await ask(true, 1)).toMatchObject({ answered: 1, fastOpened: 0 });

        await sendTo(flooded);
        const answered = () => count(flooded, "tfoctl_syns_total", { answered_by: "xdp" });
        const before = await answered();
        const flood = await startFlood(net, { kind: "syn", port, family, rate: 200, seconds: 120 });
        onTestFinished(() => flood.stop());
        await waitFor("the flood", async () => (await answered()) > before + 100, 60_000);
        const [fast, plain] = [await ask(true, 5), await ask(false, 5)];
        await flood.stop();
        expect([fast.answered, plain.answered], await troubleOf(flooded)).toEqual([5, 5]);
        expect(fast.fastOpened).toBe(5);
        expect(await count(flooded, "tfoctl_xdp_events_total", { event: "syn_cookie_verified" })).toBeGreaterThan(0);
      }
    });
  });
});

test("doctor names the tunnels that XDP does not look inside", async () => {
  const { output } = await net.server.attempt(`modprobe -a fou ip_gre
    ${ip("-n native", [
      "link set tunl0 up",
      `link add gre1 up type gre local ${behind(4, SERVERS.native)}`,
      "link add vxlan1 up type vxlan id 1 dstport 4789",
      "fou add port 6080 gue",
    ])}
    ip netns exec native tfoctl doctor --config /run/native.toml --socket /run/native.sock`);
  const text = output.replace(/\s+/g, " ");
  expect(text).toContain("looks inside the packets that tunl0 (ipip) takes");
  for (const other of ["gre1 (gre)", "vxlan1 (vxlan)", "FOU or GUE, on UDP port 6080"]) {
    expect(text).toContain(`does not look inside ${other}`);
  }
});
