import { createServer } from "node:net";
import { describe, expect, test } from "vitest";
import { deriveKey, epochAt } from "../../agent/control/keys/derive.js";
import { formatKernelKey } from "../../agent/control/keys/kernel-format.js";
import { bind, check, SOCK_CLOEXEC, socket } from "../../agent/linux/libc.js";
import { AF_INET, SOCK_STREAM } from "../../agent/linux/socket.js";
import { listenerToml, reloadWith, skewedClock, tell } from "../support/control.js";
import { answerRequest, makeRequests, serve, startAgent, TFOCTL, testNetwork } from "../support/index.js";
import { ECHO_LISTENER, serveEchoUpstream } from "./echo.js";

const KEY_SYSCTL = "net.ipv4.tcp_fastopen_key";
const LEAST_PRIVILEGE = ["setpriv", "--bounding-set=-all,+bpf,+net_admin,+net_raw,+perfmon,+ipc_lock"];
const KERNEL_LISTENER = '[[listener]]\nlisten = ":443"\nmode = "kernel"\nfast_open = true\n';

/** Gives each check's findings as text that begins with the level. */
async function doctor({ server, lab }, toml, { wrapper = [], flags = [] } = {}) {
  const file = lab.writeFile("doctor.toml", `interface = "eth0"\ncontrol_socket = "none.sock"\n${toml}`);
  const { code, stdout } = await server.run([...wrapper, ...TFOCTL, "doctor", "--json", "-c", file, ...flags]);
  const report = { code };
  for (const { check, level, summary, remedy } of JSON.parse(stdout)) {
    if (level !== "ok") expect(remedy, summary).toBeTruthy();
    report[check] = `${report[check] ?? ""}${level}: ${summary} ${remedy ?? ""}\n`;
  }
  return report;
}

describe("doctor", () => {
  test("passes a sound host, tells what an engine listener bypasses, and knows our agent from a stranger", async () => {
    const network = await testNetwork();
    await serveEchoUpstream(network.server);
    const toml = ECHO_LISTENER;
    const report = await doctor(network, toml);
    const checks = ["kernel", "capabilities", "libbpf", "programs", "af_xdp", "interface", "xdp hook", "driver mode"];
    for (const check of [...checks, "queues", "mtu", "offloads", "address", "upstream", "firewall"]) {
      expect(report[check], check).toMatch(/^ok: /);
    }
    expect(report).toMatchObject({ code: 0, clock: expect.stringContaining("synchronised") });
    expect(report.bypass + report.replies + report.addresses).toMatch(
      /firewall and tcpdump.*routes say.*proxy_protocol/s,
    );

    const agent = await startAgent(network.server, { toml });
    expect((await doctor(network, toml, { flags: ["--socket", agent.socket] }))["xdp hook"]).toMatch(
      /^ok: The running agent/,
    );
    expect((await doctor(network, toml))["xdp hook"]).toMatch(/^fail: The XDP program "tfoctl_front" \(id \d+/);
  });

  test("names each fault of a host, with its remedy", async () => {
    const network = await testNetwork({ xdp: "generic", mtu: 9000 });
    network.server.exec(
      ["nft", "-f", "-"],
      `table inet guard {
        chain input {
          type filter hook input priority 0; policy drop;
          iif lo accept
          ct state invalid drop
          tcp flags & (fin | syn | rst | ack) != syn ct state new drop
          tcp dport { 22, 70-90 } ip saddr 198.18.5.0/24 accept
          tcp dport { 25, 443 } accept
        }
      }`,
    );
    network.server.setSysctls({
      "net.ipv4.tcp_fastopen": 1,
      "net.ipv4.tcp_syncookies": 0,
      "net.netfilter.nf_conntrack_tcp_loose": 0,
    });
    const elsewhere = listenerToml(80, 8080).replace(":80", "198.18.9.9:80");
    const report = await doctor(network, `workers = 4\n${elsewhere}${KERNEL_LISTENER}`);
    expect(report).toMatchObject({
      code: 1,
      "driver mode": expect.stringMatching(/^warn: XDP will be generic.*gro on/),
      queues: expect.stringMatching(/^warn: .*of the 4 workers/),
      mtu: expect.stringMatching(/^note: The MTU is 9000/),
      address: expect.stringMatching(/^warn: No interface has 198\.18\.9\.9/),
      upstream: expect.stringMatching(/^fail: 127\.0\.0\.1:8080.*connection refused/),
      tcp_fastopen: expect.stringMatching(/^ok: The server bit is off.*The agent turns it on/),
      tcp_syncookies: expect.stringMatching(/^fail: .*tcp_syncookies=1/),
      conntrack: expect.stringMatching(/^warn: .*nf_conntrack_tcp_loose=1/),
      server: expect.stringMatching(/^fail: Nobody listens on :443/),
      firewall: expect.stringMatching(/^warn: .*inet guard input \(policy drop\).*70-90/),
      protection: expect.stringMatching(/^warn: :443 is not protected.*drops an ACK.*inet guard input/),
    });
    expect(report.firewall).not.toContain("25, 443");
  });

  test("knows which of the kernel's sockets can serve a kernel listener", async () => {
    const network = await testNetwork();
    await serve(network.server, { port: 1 }, answerRequest);
    await serve(network.server, { port: 2, address: "127.0.0.1" }, answerRequest);
    await serve(network.server, { port: 3, address: "0.0.0.0" }, answerRequest);
    const IPPROTO_MPTCP = 262;
    const mptcp = network.server.inside(() =>
      check("socket", socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, IPPROTO_MPTCP)),
    );
    check("bind", bind(mptcp, Buffer.concat([Buffer.of(AF_INET, 0, 0, 4)], 16), 16));
    const server = createServer().listen({ fd: mptcp });
    network.lab.defer(() => server.close());
    const listens = ["198.18.0.1:1", ":2", "198.18.0.1:3", "[2001:db8::1]:3", ":4"];
    const report = await doctor(network, listens.map((listen) => KERNEL_LISTENER.replace(":443", listen)).join(""));
    expect(report.server).toMatch(/^ok: .*\nfail: Nobody.*\nok: .*\nfail: Nobody.*\nok: /);
  });

  test("goes by capabilities and not by the user, and carries on without them", async () => {
    const wrapper = ["setpriv", "--bounding-set=-all"];
    const report = await doctor(await testNetwork(), KERNEL_LISTENER, { wrapper, flags: ["--interface", "eth9"] });
    expect(report.capabilities).toMatch(/^fail: This process lacks CAP_NET_ADMIN/);
    expect(report.interface).toMatch(/^fail: There is no interface named "eth9"\. Name one of: eth0/);
    expect(report.firewall).toMatch(/^note: .*not read/);
  });
});

describe("for a kernel listener, the agent", () => {
  test("names an empty port, and refuses tcp_syncookies = 0", async () => {
    const { server } = await testNetwork();
    const agent = await startAgent(server, { toml: KERNEL_LISTENER });
    for (const said of [agent.log, (await tell(agent, "reload")).stderr]) {
      expect(said).toContain("Nobody listens on :443");
    }
    server.setSysctls({ "net.ipv4.tcp_syncookies": 0 });
    expect(await tell(agent, "reload")).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("tcp_syncookies is 0"),
    });
    await agent.stop();
    await expect(startAgent(server, { toml: KERNEL_LISTENER })).rejects.toThrow("tcp_syncookies is 0");
  });

  test("keeps the kernel's key in step, and leaves it there", async () => {
    const network = await testNetwork();
    const { server, lab } = network;
    const [secret, period] = [Buffer.alloc(32, 7), 86_400_000];
    const epoch = epochAt(Date.now(), period);
    const keysOf = (...steps) => steps.map((step) => formatKernelKey(deriveKey(secret, epoch + step))).join();
    const clockAt = (epochs) => skewedClock((epoch + epochs) * period - Date.now());
    const fleet = `keys = { secret_file = "${lab.writeFile("secret", secret.toString("hex"))}", rotate_every = "1d" }\n`;
    const visit = async () => (await makeRequests(network, { port: 443, fastOpen: true, count: 1 })).fastOpened;
    await serve(server, { port: 443, fastOpenQueue: 64 }, answerRequest);

    const own = server.sysctl(KEY_SYSCTL);
    const early = await startAgent(server, { toml: fleet + listenerToml(80, 8080), env: clockAt(0.25) });
    expect(server.sysctl(KEY_SYSCTL)).toBe(own);
    expect(await reloadWith(early, fleet + KERNEL_LISTENER)).toMatchObject({ code: 0, stderr: "" });
    expect(server.sysctl(KEY_SYSCTL)).toBe(keysOf(0, -1));
    expect([await visit(), await visit()]).toEqual([0, 1]);
    await early.stop();
    expect([server.sysctl(KEY_SYSCTL), await visit()]).toEqual([keysOf(0, -1), 1]);

    const later = await startAgent(server, {
      toml: fleet + KERNEL_LISTENER,
      env: clockAt(1.25),
      wrapper: LEAST_PRIVILEGE,
    });
    expect([server.sysctl(KEY_SYSCTL), await visit()]).toEqual([keysOf(1, 0), 1]);
    server.setSysctls({ [KEY_SYSCTL]: own });
    server.ip("address add 198.18.7.1/32 dev eth0");
    await later.process.until("the key was put back", () => server.sysctl(KEY_SYSCTL) === keysOf(1, 0));
  });
});
