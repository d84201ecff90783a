// One boot takes a stock Debian 12 from installing the package to purging it. Each test starts where the last one ended.
import { execFile } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, expect, test } from "vitest";
import {
  BOTH_LISTENERS,
  beginDownloads,
  curl,
  expectFastOpen,
  expectService,
  expectServiceInFlood,
  FAMILIES,
  GuestAgent,
  PATIENCE_MS,
  PORTS,
  sharedGuest,
  startGuestNginx,
  waitFor,
} from "./lab/index.js";

const THREE_LINES = `[[listener]]\nlisten = ":${PORTS.kernel}"\nfast_open = true\n`;
const DROP_INS = "/run/systemd/system/tfoctl.service.d";
const NEWER = "99.0.0";
const CAP_SYS_PTRACE = 1n << 19n;
/** The logs and databases that any installation writes to, and the lab's own files. */
const NOT_THE_PACKAGES = "^/(tmp|var/(log|cache|lib/(apt|dpkg|nginx)))/|^/etc/(passwd|group|g?shadow|sub[ug]id)-$";

const call = promisify(execFile);
const scratch = mkdtempSync(join(tmpdir(), "tfoctl-packages-"));
/** What `make deb` builds, and the same under a newer version. The guest finds them in /usr/local/lab. */
const packages: string[] = [];
beforeAll(async () => {
  packages.push((await call("packaging/build-deb")).stdout.trim().split("\n").at(-1), join(scratch, "newer.deb"));
  const repack = `dpkg-deb --raw-extract "$0" "$1" && cd "$1" &&
    sed -i 's/^Version: .*/Version: ${NEWER}/' DEBIAN/control &&
    sed -i 's/"version": ".*"/"version": "${NEWER}"/' usr/lib/tfoctl/package.json &&
    dpkg-deb -Znone --build . "$2"`;
  await call("sh", ["-c", repack, packages[0], join(scratch, "unpacked"), packages[1]]);
});
afterAll(() => rmSync(scratch, { recursive: true }));

const net = sharedGuest({ kernel: "6.1", installed: false, files: packages });
let agent: GuestAgent;
let before: Awaited<ReturnType<typeof describeHost>>;

const apt = (words: string) => net.server.run(`DEBIAN_FRONTEND=noninteractive apt-get --yes ${words}`);
const install = (file: string) => apt(`install /usr/local/lab/${basename(file)}`);
const lines = async (script: string) => (await net.server.run(script)).trim().split("\n");
/** The Fast Open key stays by design: the kernel cannot be left with none again. */
const sysctls = () => lines("sysctl --all --pattern '^net.*tcp_' | grep -v fastopen_key");
const mainPid = async () => (await lines("systemctl show --value --property MainPID tfoctl"))[0];

async function describeHost() {
  return {
    files: await lines(`find / -xdev | grep -Ev '${NOT_THE_PACKAGES}' | sort; find /run -name '*tfoctl*'`),
    accounts: await lines("cat /etc/passwd /etc/group"),
    sysctls: await sysctls(),
    programs: await lines("bpftool net; bpftool prog | grep -o 'name tfoctl\\S*' || true"),
    units: await lines("systemctl list-units --all --no-legend '*tfoctl*.service' '*tfoctl*.socket'"),
    nginx: await lines("cat /run/nginx.pid"),
  };
}

async function fastOpens(): Promise<boolean> {
  const request = () => curl(net.client, net.server, { port: PORTS.kernel, fastOpen: true });
  net.client.ip("tcp_metrics flush all");
  expect((await request()).status).toBe(200);
  return (await request()).synDataAcked;
}

beforeAll(async () => {
  agent = new GuestAgent(net.server);
  await startGuestNginx(net.server, ["127.0.0.1:8080", "81 backlog=64", "[::]:81 backlog=64"]);
  // Emulation on a busy machine can outlast systemd's patience.
  await net.server.writeFile("/run/systemd/system/service.d/slow.conf", "[Service]\nTimeoutStartSec=300\n");
  before = await describeHost();
});

test("the host has no Node, no compiler and no Fast Open", async () => {
  expect((await net.server.attempt("command -v node nodejs cc gcc clang tfoctl")).output).toBe("");
  expect(await fastOpens()).toBe(false);
});

test("installing starts nothing", async () => {
  await install(packages[0]);
  const { output } = await net.server.attempt("systemctl is-enabled tfoctl || systemctl is-active tfoctl");
  expect(output).toBe("disabled\ninactive\n");
});

test("with the three-line file, a running nginx has Fast Open", async () => {
  await net.server.writeFile("/etc/tfoctl/tfoctl.toml", THREE_LINES);
  await agent.systemctl("enable --now");
  await waitFor("Fast Open", fastOpens, PATIENCE_MS);
  for (const family of FAMILIES) await expectFastOpen(net, PORTS.kernel, family);
  expect(await lines("cat /run/nginx.pid")).toEqual(before.nginx);
});

test("the agent is not root, and can never hold CAP_SYS_PTRACE", async () => {
  const status = await net.server.run(`cat /proc/${await mainPid()}/status`);
  expect(status).toMatch(/^Uid:(\s+[1-9]\d*){4}$/m);
  const sets = [...status.matchAll(/^Cap\w+:\s+(\w+)$/gm)].map(([, bits]) => BigInt(`0x${bits}`) & CAP_SYS_PTRACE);
  expect(sets).toEqual(Array(5).fill(0n));
});

test("a reload adds an engine listener, and curl is served through both", async () => {
  await agent.configure(BOTH_LISTENERS.replace("adopt = false", ""));
  await agent.systemctl("reload");
  await expectService(net);
});

test("installing a newer package hands the agent over, as does a second upgrade, and connections live", async () => {
  const configuration = await lines("cat /etc/tfoctl/tfoctl.toml");
  const finish = await beginDownloads(net);
  for (const upgrade of [() => install(packages[1]), () => net.server.run("tfoctl upgrade")]) {
    const old = await mainPid();
    expect(await upgrade()).toMatch(/^Upgraded from \S+ to 99\.0\.0\. 1 connection went on/m);
    await waitFor("systemd to follow", async () => ![old, "0"].includes(await mainPid()), PATIENCE_MS);
  }
  await finish();
  expect(await lines("systemctl show --value --property NRestarts tfoctl")).toEqual(["0"]);
  expect(await lines("cat /etc/tfoctl/tfoctl.toml")).toEqual(configuration);
  expect(await agent.log()).not.toContain("could not warm up");
  await expectService(net);
});

test("both keep Fast Open in a flood", () => expectServiceInFlood(net, agent));

test("a crash undoes the adoption, and systemd starts an agent that adopts again", async () => {
  // The restart waits for this file to go, which leaves time to look.
  const hold = "/run/hold-restart";
  const wait = `[Service]\nExecStartPre=/bin/sh -c "while test -e ${hold}; do sleep 1; done"\n`;
  await net.server.writeFile(hold, "");
  await net.server.writeFile(`${DROP_INS}/hold.conf`, wait);
  await net.server.run(`systemctl daemon-reload; kill -KILL ${await mainPid()}`);
  await waitFor("the adoption to be undone", async () => !(await fastOpens()), PATIENCE_MS);
  expect(await sysctls()).toContain("net.ipv4.tcp_fastopen = 3");

  await net.server.run(`rm -r ${hold} ${DROP_INS}`);
  await agent.systemctl("start");
  expect(await lines("systemctl show --value --property NRestarts tfoctl")).toEqual(["1"]);
  await waitFor("Fast Open", fastOpens, PATIENCE_MS);
});

test("removing it puts back the sysctls from before the crash, and keeps the configuration", async () => {
  await apt("remove tfoctl");
  const { sysctls, programs, nginx } = before;
  expect(await describeHost()).toMatchObject({ sysctls, programs, nginx });
  expect(await lines("ls /etc/tfoctl")).toEqual(["tfoctl.toml"]);
  // With the kernel's bit on, only nginx's own socket decides.
  await net.server.run("sysctl net.ipv4.tcp_fastopen=3");
  expect(await fastOpens()).toBe(false);
  await net.server.run("sysctl net.ipv4.tcp_fastopen=1");
});

test("purging it leaves the host as it was", async () => {
  await apt("purge tfoctl");
  expect(await describeHost()).toEqual(before);
});

test("lintian finds no error that is not explained", async () => {
  const { stdout } = await call("lintian", ["--allow-root", "--fail-on", "none", packages[0]]);
  expect(stdout.match(/^E: .*/gm)).toBeNull();
});
