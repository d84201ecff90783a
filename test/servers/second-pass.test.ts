// Hosts on which a packet comes in twice. Generic XDP meets one of an IPsec tunnel as ESP, and again once the kernel
// has decrypted it. Inbound shaping sends one through an IFB device, behind the TC program.
import { beforeAll, expect, test } from "vitest";
import { FAMILIES, GREETING, SUBNET_BITS, sharedGuest, subnetAddress } from "./lab/index.js";

const net = sharedGuest({ kernel: "6.12" });
const [SERVER, TUNNELLED, CLEAR] = [1, 2, 3];
const KEY = `aead 'rfc4106(gcm(aes))' 0x${"ab".repeat(20)} 128`;

const address = (family, host) => subnetAddress(family, 2, host);
const addAddress = (family, host) =>
  `address add ${address(family, host)}/${SUBNET_BITS[family]} dev eth0${family === 6 ? " nodad" : ""}`;

function tunnel(family, from, to, direction) {
  const ends = `src ${address(family, from)} dst ${address(family, to)}`;
  return [
    `xfrm state add ${ends} proto esp spi ${256 + from} mode tunnel ${KEY}`,
    `xfrm policy add ${ends} dir ${direction} tmpl ${ends} proto esp mode tunnel`,
  ];
}

function setUp(name, [own, ...others], peer) {
  const commands = FAMILIES.flatMap((family) => [
    ...[own, ...others].map((host) => addAddress(family, host)),
    ...tunnel(family, own, peer, "out"),
    ...tunnel(family, peer, own, "in"),
  ]);
  return ["link set lo up", "link set eth0 up", ...commands].map((command) => `ip -n ${name} ${command}`).join("\n");
}

beforeAll(async () => {
  const guest = net.server;
  await guest.writeFile(
    "/run/agent.toml",
    `interface = "eth0"
    xdp_mode = "generic"
    listener = [{ listen = 80, mode = "kernel", syn_cookies = "always" }]`,
  );
  await guest.writeFile(
    "/run/nginx.conf",
    `pid /run/ipsec.pid; events {}
    http { server { listen 80; listen [::]:80; access_log off; return 200 ${JSON.stringify(GREETING)}; } }`,
  );
  await guest.run(`ip netns add server; ip netns add client
    ip -n server link add eth0 type veth peer name eth0 netns client
    ${setUp("server", [SERVER], TUNNELLED)}
    ${setUp("client", [TUNNELLED, CLEAR], SERVER)}
    ip netns exec server nginx -c /run/nginx.conf >/dev/null 2>&1
    TFOCTL_WARM_UP=0 ip netns exec server tfoctl run --config /run/agent.toml --socket /run/agent.sock >/run/agent.log 2>&1 &
    until grep -qs '"msg":"serving"' /run/agent.log; do kill -0 $! || { cat /run/agent.log; exit 1; }; sleep 1; done`);
});

async function fetchFrom(family, source): Promise<string> {
  const host = family === 6 ? `[${address(6, SERVER)}]` : address(4, SERVER);
  const curl = `curl -qs --noproxy '*' --max-time 20 --interface ${address(family, source)} http://${host}/`;
  return (await net.server.attempt(`ip netns exec client ${curl}`)).output.trim();
}

const listener = async () =>
  JSON.parse(await net.server.run("ip netns exec server tfoctl status --json --socket /run/agent.sock")).listeners[0];

test("a client in an IPsec tunnel gets the kernel's answer, and one outside it XDP's", async () => {
  const answers = [];
  for (const family of FAMILIES) for (const source of [TUNNELLED, CLEAR]) answers.push(await fetchFrom(family, source));
  expect(answers).toEqual(Array(4).fill(GREETING.trim()));
  expect(await listener()).toMatchObject({ protected: true, events: { syn_cookie_verified: 2 } });
});

// Linux 7.3 loses the TC program's request on that way, and 6.12 does not.
test("behind inbound shaping XDP answers with Linux's own cookie, and clients connect", async () => {
  const timestamps = async () =>
    (await net.server.run("ip netns exec server sysctl -n net.ipv4.tcp_timestamps")).trim();
  expect(await timestamps()).toBe("1");
  await net.server.run(`ip -n server link add shaper up type ifb
    tc -n server qdisc add dev eth0 ingress
    tc -n server filter add dev eth0 ingress u32 match u32 0 0 action mirred egress redirect dev shaper`);
  // Asking has the agent look at the host.
  const before = (await listener()).events.syn_cookie_verified;
  for (const family of FAMILIES) expect(await fetchFrom(family, CLEAR)).toBe(GREETING.trim());
  expect(await timestamps()).toBe("2");
  const after = await listener();
  expect([after.protected, after.events.syn_cookie_verified >= before + 2]).toEqual([true, true]);
});
