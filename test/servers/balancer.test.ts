// The guest is an IPVS director with the service's address, and two of its namespaces are the servers.
//
//   client ── tap0 ── eth0  director  br0 ─┬─ native
//        └─── tap1 ── eth1 ────────────────┴─ generic        (replies)
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { formatEndpoint } from "../../agent/wire/address.js";
import { Metrics } from "../../cli/lab/agent.js";
import {
  curl,
  FAMILIES,
  GREETING,
  makeRequests,
  PATIENCE_MS,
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
const UPLOAD = randomBytes(20_000);
const METRICS_PORT = 9413;
const CURL_TIMED_OUT = 28;
/** SYNs a second. Emulation makes each one dear, so the listeners take very few for a flood. */
const [PRESSURE_RATE, FLOOD_RATE] = [10, 50];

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
        pressure_syn_rate = ${PRESSURE_RATE}
        deny = ["${subnetAddress(family, 0, DENIED)}"]`,
    ),
  );
  return `interface = "eth0"
    xdp_mode = "${name}"
    keys.secret_file = "/run/secret"
    metrics.listen = "${behind(4, SERVERS[name])}:${METRICS_PORT}"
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
    ip netns exec ${name} nginx -c /run/${name}.conf >/dev/null 2>&1`);
}

async function startAgents() {
  const start = (
    name,
  ) => `TFOCTL_WARM_UP=0 ip netns exec ${name} tfoctl run --config /run/${name}.toml --socket /run/${name}.sock \\
    >/run/${name}.log 2>&1 & ${name}=$!`;
  const wait = (name) => `until grep -qs '"msg":"serving"' /run/${name}.log; do
    kill -0 $${name} || { cat /run/${name}.log; exit 1; }; sleep 3; done`;
  await net.server.run([...NAMES.map(start), ...NAMES.map(wait)].join("\n"));
  for (const name of NAMES) await scrape(name);
}

/** Asked for from outside, past the director: a process is slow to start in the guest. */
async function scrape(name) {
  const url = `http://${behind(4, SERVERS[name])}:${METRICS_PORT}/metrics`;
  const patience = ["--retry", "30", "--retry-delay", "2", "--retry-all-errors"];
  const { code, stdout, stderr } = await net.client.run(["curl", "-q", "-fsS", "--noproxy", "*", ...patience, url]);
  if (code !== 0) throw new Error(`${url} did not answer. ${stderr}`);
  return stdout;
}

const count = async (name, metric, labels) => new Metrics(await scrape(name)).sum(metric, labels);
const troubleOf = async (name) => (await scrape(name)).match(/^tfoctl_(drops|.*events).* [1-9].*/gm)?.join("\n");

beforeAll(async () => {
  const { client, server: guest } = net;
  client.setSysctls({ "net.ipv4.conf.all.rp_filter": 0, "net.ipv4.conf.tap1.rp_filter": 0 });
  client.ip(...addAddresses("tap1", onSubnet(2, GATEWAY)));
  // Deprecated, so that IPv6 takes it only when told to.
  client.ip(...addAddresses("tap0", onSubnet(0, DENIED)).map((command) => `${command} preferred_lft 0`));
  await guest.run(`modprobe -a ip_vs ipip ip6_tunnel
    # Else IPVS drops a client that reuses the port of a connection to a server that was taken out.
    ${sysctls("vs.expire_nodest_conn=1")}
    install -d -o www-data /var/lib/nginx/files
    (umask 077; echo ${randomBytes(32).toString("hex")} >/run/secret)
    ${ip("", ["link add br0 up type bridge mcast_snooping 0", "link set eth1 master br0", ...addAddresses("br0", onSubnet(2, DIRECTOR))])}`);
  for (const name of NAMES) await startServer(name);
  await startAgents();
});

describe.each([
  { method: "direct routing", family: 4 },
  { method: "direct routing", family: 6 },
  { method: "IPIP", family: 4, tunnel: "tunl0" },
  { method: "IP6IP6", family: 6, tunnel: "ip6tnl0" },
] as const)("IPv$family clients by $method", ({ family, tunnel }) => {
  const onServers = (command) => net.server.run(NAMES.map((name) => `ip -n ${name} ${command}`).join("\n"));
  const ask = (port, fastOpen, count) => makeRequests(net, { port, family, fastOpen, count, timeoutMs: PATIENCE_MS });

  function sendTo(name) {
    const rules = Object.values(PORTS).flatMap((port) => {
      const [service, real] = [net.server.endpoint(port, family), formatEndpoint(behind(family, SERVERS[name]), port)];
      return [`-A -t ${service} -s rr`, `-a -t ${service} -r ${real} ${tunnel ? "--ipip" : "--gatewaying"}`];
    });
    return net.server.run(`ipvsadm --restore <<END\n--clear\n${rules.join("\n")}\nEND`);
  }

  // The agents are running already. An engine listener answers once its agent has heard of the tunnel.
  beforeAll(async () => {
    if (tunnel) await onServers(`link set ${tunnel} up`);
    for (const name of NAMES) {
      await sendTo(name);
      await waitFor(`an answer from ${name}`, async () => (await ask(PORTS.engine, false, 1)).answered, PATIENCE_MS);
    }
    return () => tunnel && onServers(`link set ${tunnel} down`);
  });

  describe.each(Object.entries(PORTS).flatMap(([mode, port]) => NAMES.map((name) => ({ mode, port, name }))))(
    "the $mode listener in $name mode",
    ({ port, name }) => {
      const request = (options) => curl(net.client, net.server, { port, family, ...options });

      async function expectFileEachWay() {
        const path = `/files/${net.lab.uniqueName("file")}`;
        const upload = await request({ path, flags: ["--upload-file", net.lab.writeFile("upload", UPLOAD)] });
        expect(upload).toMatchObject({ error: "", status: 201 });
        expect((await request({ path })).body.equals(UPLOAD)).toBe(true);
      }

      /** The result waits for the counter to pass its present value by `rise`. */
      async function watch(metric, labels, rise = 1) {
        const goal = (await count(name, metric, labels)) + rise;
        const reached = () => sleep(300).then(async () => (await count(name, metric, labels)) >= goal);
        return () => waitFor(`${metric} ${JSON.stringify(labels)} to reach ${goal}`, reached, PATIENCE_MS);
      }

      test("serves a client, and keeps a denied one out", async () => {
        await sendTo(name);
        await expectFileEachWay();
        const untilDenied = await watch("tfoctl_drops_total", { reason: "denied" });
        const flags = ["--interface", subnetAddress(family, 0, DENIED), "--max-time", "0.5"];
        expect(await request({ flags })).toMatchObject({ exitCode: CURL_TIMED_OUT, status: 0 });
        await untilDenied();
      });

      test("honours the other server's cookie in a flood", async () => {
        await sendTo(NAMES.find((other) => other !== name));
        net.client.ip("tcp_metrics flush all");
        expect(await ask(port, true, 1)).toMatchObject({ answered: 1, fastOpened: 0 });

        await sendTo(name);
        const listener = net.server.endpoint(port, family);
        const untilFlooded = await watch("tfoctl_syns_total", { listener, answered_by: "xdp" }, PRESSURE_RATE);
        const untilVerified = await watch("tfoctl_xdp_events_total", { listener, event: "syn_cookie_verified" });
        const flood = await startFlood(net, { kind: "syn", port, family, rate: FLOOD_RATE, seconds: 300 });
        onTestFinished(() => flood.stop());
        await untilFlooded();
        const [fast, plain] = [await ask(port, true, 3), await ask(port, false, 3)];
        expect({ fast, plain }, await troubleOf(name)).toMatchObject({
          fast: { answered: 3, fastOpened: 3 },
          plain: { answered: 3 },
        });
        await expectFileEachWay();
        await untilVerified();
      });
    },
  );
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
