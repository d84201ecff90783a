// systemd does not run in the lab, so these tests read the installed unit and do as it says.
import { execFileSync } from "node:child_process";
import { chmodSync, chownSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { listenerToml } from "../support/control.js";
import { answerRequest, FAMILIES, makeRequests, serve, sharedNetwork } from "../support/index.js";
import { make } from "../support/installation.js";
import { iptables, NEW_WITHOUT_SYN } from "./hosts/table.js";

const USER = 65534;
const [ENGINE, KERNEL] = [80, 443];
const CONFIGURATION = `interface = "eth0"
  workers = 2
  keys.secret_file = "secret"
  metrics.listen = "[::1]:9413"
  ${listenerToml(ENGINE, 8080).replace("127.0.0.1", "localhost")}
  [[listener]]
  listen = ":${KERNEL}"
  mode = "kernel"
  fast_open = true
  syn_cookies = "always"\n`;
/** ProtectSystem=strict with RuntimeDirectory, ProtectProc, and systemd's limit on locked memory. */
const SANDBOX = `mount --bind "$0" "$0" && mount -o remount,bind,ro / && mount -t proc -o hidepid=invisible proc /proc &&
  ulimit -l 8192 && exec "$@"`;
/** Hides what is missing from the agent's own check, so that the kernel gives the verdict. */
const CLAIM_EVERY_CAPABILITY = `import fs from "node:fs"; import { syncBuiltinESMExports } from "node:module";
  const read = fs.readFileSync;
  fs.readFileSync = (path, ...rest) => (path === "/proc/self/status" ? "CapEff: ffffffffff" : read(path, ...rest));
  syncBuiltinESMExports();`;
const HEAR_NOTIFICATION = `from socket import *
s = socket(AF_UNIX, SOCK_DGRAM); s.bind("\\0systemd"); print("bound"); print(s.recv(4096))`;

const network = sharedNetwork({ queues: 2 });
const at = (name) => join(network.lab.folder, name);
const configure = (text) => writeFileSync(at("etc/tfoctl/tfoctl.toml"), text);
let unit: string;

const settings = (key) => [...unit.matchAll(new RegExp(`^${key}=(.*)`, "gm"))].map(([, value]) => value);
const words = (key) =>
  settings(key)[0]
    .match(/'.*'|\S+/g)
    .map((word) => word.replaceAll("'", ""));

function asService(
  command: string[],
  capabilities = words("AmbientCapabilities"),
  bounds = words("CapabilityBoundingSet"),
) {
  const set = (names) => ["-all", ...names.map((name) => name.replace("CAP_", "+").toLowerCase())].join();
  return [
    ...["unshare", "--mount", "sh", "-c", SANDBOX, at("run")],
    ...["setpriv", `--reuid=${USER}`, `--regid=${USER}`, "--clear-groups", "--no-new-privs"],
    ...[`--bounding-set=${set(bounds)}`, `--inh-caps=${set(capabilities)}`],
    ...[`--ambient-caps=${set(capabilities)}`, ...command],
  ];
}

const execute = (key) => network.server.run(asService(words(key)));
const tfoctl = (...args) => [at("usr/bin/tfoctl"), ...args, "--socket", at("run/control.sock")];

async function startService(tracer: string[] = [], environment = {}) {
  const systemd = network.server.spawn(["python3", "-uc", HEAR_NOTIFICATION]);
  await systemd.untilOutput(/bound/);
  const env = { NOTIFY_SOCKET: "@systemd", ...environment };
  const agent = network.server.spawn(asService([...tracer, ...words("ExecStart")]), { env });
  await Promise.race([systemd.exited, agent.exited]);
  const { stdout } = await systemd.stop("SIGKILL");
  return { agent, ready: stdout.includes("READY=1") };
}

function allowedCalls(): Set<string> {
  const groups = execFileSync("systemd-analyze", ["syscall-filter"], { encoding: "utf8", stdio: "pipe" }).split("\n\n");
  const expand = (name) =>
    name.startsWith("@")
      ? groups
          .find((group) => group.startsWith(`${name}\n`))
          .match(/(?<=^ +)[@\w-]+$/gm)
          .flatMap(expand)
      : [name];
  const allowed = new Set<string>();
  for (const line of settings("SystemCallFilter")) {
    for (const call of line.match(/[@\w-]+/g).flatMap(expand)) allowed[line.startsWith("~") ? "delete" : "add"](call);
  }
  return allowed;
}

async function expectFastOpens() {
  for (const port of [ENGINE, KERNEL]) {
    for (const family of FAMILIES) {
      expect(await makeRequests(network, { port, family, fastOpen: true, count: 1 })).toMatchObject({ answered: 1 });
      expect(await makeRequests(network, { port, family, fastOpen: true, count: 2 })).toMatchObject({ fastOpened: 2 });
    }
  }
}

beforeAll(async () => {
  make("install", { PREFIX: at("usr"), SYSCONFDIR: at("etc") });
  unit = readFileSync(at("usr/lib/systemd/system/tfoctl.service"), "utf8");
  unit = unit.replaceAll(`/run/${settings("RuntimeDirectory")}/`, at("run/"));
  mkdirSync(at("run"));
  chownSync(at("run"), USER, USER);
  execFileSync(at("usr/bin/tfoctl"), ["keys", "generate", at("etc/tfoctl/secret")], { stdio: "pipe" });
  chownSync(at("etc/tfoctl/secret"), 0, USER);
  chmodSync(at("etc/tfoctl/secret"), 0o640);
  await serve(network.server, { address: "127.0.0.1", port: 8080 }, answerRequest);
  await serve(network.server, { port: KERNEL, fastOpenQueue: 16 }, answerRequest);
});

test("an ordinary user serves, reloads and traces, within the unit's capabilities, calls and sockets", async () => {
  const { server } = network;
  configure(CONFIGURATION);
  const { agent, ready } = await startService(["strace", "--follow-forks", "--output", at("run/calls")]);
  expect(ready, agent.stderr).toBe(true);
  const { pid } = JSON.parse((await server.run(tfoctl("status", "--json"))).stdout);
  expect(readFileSync(`/proc/${pid}/status`, "utf8")).toMatch(new RegExp(`^Uid:(\\s+${USER}){4}$`, "m"));

  const trace = server.spawn(asService(tfoctl("trace"), []));
  await trace.untilOutput(/Tracing/);
  await expectFastOpens();
  for (const port of [ENGINE, KERNEL]) await trace.untilOutput(new RegExp(`:${port} .*fast_open=accepted`));
  const scrape = await server.run(["curl", "--silent", "--noproxy", "*", "http://[::1]:9413/metrics"]);
  expect(scrape.stdout).toContain("tfoctl_serving 1");

  const oldKey = server.sysctl("net.ipv4.tcp_fastopen_key");
  writeFileSync(at("etc/tfoctl/secret"), "5e".repeat(32));
  expect(await execute("ExecReload")).toMatchObject({ code: 0 });
  expect(server.sysctl("net.ipv4.tcp_fastopen_key")).not.toBe(oldKey);
  configure(`${CONFIGURATION}fast_opne = true`);
  expect(await execute("ExecReload")).toMatchObject({ code: 2, stderr: expect.stringContaining("fast_opne") });
  await expectFastOpens();
  process.kill(pid, "SIGTERM");
  expect((await agent.exited).code).toBe(0);

  const calls = readFileSync(at("run/calls"), "utf8");
  const used = (pattern) => [...new Set(calls.match(pattern))].sort();
  const allowed = allowedCalls();
  expect(used(/(?<=^\d+ +)\w+(?=\()/gm).filter((call) => !allowed.has(call))).toEqual([]);
  expect(used(/(?<= socket(pair)?\()\w+/g)).toEqual(words("RestrictAddressFamilies").sort());
});

test("a service that may not list legacy iptables' tables learns them from its adopter", async () => {
  const { server } = network;
  configure(CONFIGURATION);
  iptables(server, "filter", [NEW_WITHOUT_SYN], "iptables-legacy");
  expect((await server.run(asService(["cat", "/proc/net/ip_tables_names"]))).stderr).toMatch(/Permission denied/);
  const socket = at("run/adopter.sock");
  const adopter = asService(
    [at("usr/bin/tfoctl"), "adopter", "--journal", at("run/adopted")],
    ["CAP_DAC_READ_SEARCH"],
    ["CAP_DAC_READ_SEARCH"],
  );
  const activator = server.spawn(["systemd-socket-activate", "--accept", "--inetd", "-l", socket, ...adopter]);
  await activator.untilOutput(/Listening/);
  chownSync(socket, USER, USER);
  const { agent } = await startService([], { TFOCTL_ADOPTER_SOCKET: socket });
  await agent.untilOutput(/rule 1 of chain INPUT in iptables-legacy -t filter/);
  await agent.stop();
  await activator.stop();
});

test("the unit lets the service list those tables, also with no adopter", async () => {
  const { server } = network;
  configure(`${CONFIGURATION}adopt = false`);
  iptables(server, "filter", [NEW_WITHOUT_SYN], "iptables-legacy");
  for (const line of settings("ExecStartPre")) {
    expect(line, "runs as root, and may fail").toMatch(/^-\+/);
    server.exec(
      line
        .slice(2)
        .replace(` ${settings("Group")} `, ` ${USER} `)
        .split(" "),
    );
  }
  const { agent } = await startService();
  const { listeners } = JSON.parse((await server.run(tfoctl("status", "--json"))).stdout);
  await agent.stop();
  expect(listeners[1].whyUnprotected?.reason).toMatch(/of chain INPUT in iptables-legacy -t filter/);
  expect(server.exec(["cat", "/proc/net/ip_tables_names", "/proc/net/ip6_tables_names"])).toBe("filter\n");
});

test("a bad configuration fails the start, with the status that prevents a restart", async () => {
  configure("interface = 7");
  const { agent, ready } = await startService();
  expect(ready).toBe(false);
  expect([`${(await agent.exited).code}`]).toEqual(words("RestartPreventExitStatus"));
});

test("the kernel refuses the agent without any one of the capabilities", async () => {
  configure(CONFIGURATION);
  const all = words("AmbientCapabilities");
  expect(words("CapabilityBoundingSet")).toEqual(all);
  const env = { NODE_OPTIONS: `--import=${network.lab.writeFile("claim.mjs", CLAIM_EVERY_CAPABILITY, 0o644)}` };
  for (const missing of all) {
    const rest = all.filter((name) => name !== missing);
    const agent = network.server.spawn(asService(words("ExecStart"), rest), { env });
    await agent.untilOutput(/^error: |"serving"/m);
    expect(agent.stderr, missing).toMatch(/not permitted|permission denied|no buffer space/i);
    if (missing === "CAP_PERFMON") expect(agent.stderr).toMatch(/lacks CAP_PERFMON\.\s.*grant it/);
    await agent.exited;
  }
});

test("the agent's own check names the capability that is missing, and the remedy", async () => {
  configure(CONFIGURATION);
  const rest = words("AmbientCapabilities").filter((name) => name !== "CAP_PERFMON");
  expect(await network.server.run(asService(words("ExecStart"), rest))).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^error: This process lacks CAP_PERFMON\.\s.*grant it/),
  });
});
