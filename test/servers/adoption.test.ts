import { beforeAll, expect, test } from "vitest";
import { type GuestAgent, makeRequests, sharedGuest, startGuestAgent, startGuestNginx } from "./lab/index.js";

// Adoption under the real units, with their sandboxes.

const net = sharedGuest({ kernel: "6.12" });
const CAP_SYS_PTRACE = 1n << 19n;
const CAP_DAC_READ_SEARCH = 1n << 2n;
const ADOPTER = "$(systemctl list-units --plain --no-legend --state=running 'tfoctl-adopter@*' | cut -d' ' -f1)";
let agent: GuestAgent;

beforeAll(async () => {
  await net.server.run("sysctl -w net.ipv4.tcp_fastopen=1");
  await startGuestNginx(net.server, ["80", "81"]);
  agent = await startGuestAgent(net.server, 'interface = "eth0"\n[[listener]]\nlisten = 80\nfast_open = true\n');
});

/** The first visit fetches a cookie. */
async function fastOpens(port: number): Promise<boolean> {
  await makeRequests(net, { port, fastOpen: true, count: 1 });
  const { answered, fastOpened } = await makeRequests(net, { port, fastOpen: true, count: 1 });
  expect(answered).toBe(1);
  return fastOpened === 1;
}

const untilFastOpens = (wanted: boolean) =>
  expect.poll(() => fastOpens(80), { timeout: 120_000, interval: 1000 }).toBe(wanted);

async function boundingSetOf(unit: string): Promise<bigint> {
  const status = await net.server.run(`cat /proc/$(systemctl show --value -p MainPID ${unit})/status`);
  return BigInt(`0x${/CapBnd:\s+(\w+)/.exec(status)[1]}`);
}

test("a running nginx gets Fast Open on the configured port alone, and only the adopter may reach it", async () => {
  await untilFastOpens(true);
  expect(await fastOpens(81)).toBe(false);
  expect((await agent.status()).listeners[0].server).toMatchObject({ names: ["nginx"], fastOpen: "adopted" });
  expect((await boundingSetOf("tfoctl")) & CAP_SYS_PTRACE).toBe(0n);
  expect(await boundingSetOf(ADOPTER)).toBe(CAP_SYS_PTRACE | CAP_DAC_READ_SEARCH);
});

test("the service may list legacy iptables' tables, also when their module is loaded after its start", async () => {
  const list = (file) =>
    net.server.attempt(`setpriv --reuid=tfoctl --regid=tfoctl --clear-groups cat /proc/net/${file}`);
  // systemd loads ip_tables at boot, before there is such a group.
  expect((await list("ip_tables_names")).output).toBe("");
  expect((await list("ip6_tables_names")).output).toMatch(/No such file/);
  await net.server.run("udevadm control --reload && modprobe ip6_tables && udevadm settle");
  expect((await list("ip6_tables_names")).output).toBe("");
});

test("journalctl -p warning has a failed reload, and no line of a lower level", async () => {
  await net.server.run("cd /etc/tfoctl; echo 'fast_opne = true' >>tfoctl.toml; ! systemctl reload tfoctl");
  await net.server.run("sed -i /fast_opne/d /etc/tfoctl/tfoctl.toml; journalctl --sync");
  const warnings = await net.server.run("journalctl --no-pager -o cat -p warning -u tfoctl");
  expect(warnings).toContain("reload failed; nothing was changed");
  expect(warnings).not.toContain('"serving"');
});

test("a failed upgrade changes nothing, and after a good one a stop is still orderly", async () => {
  const show = async (name) => (await net.server.run(`systemctl show --value -p ${name} tfoctl`)).trim();
  const old = await show("MainPID");
  await net.server.run("echo 'fast_opne = true' >>/etc/tfoctl/tfoctl.toml");
  expect((await net.server.attempt("tfoctl upgrade")).output).toMatch(/did not take over.*fast_opne/s);
  await net.server.run("sed -i /fast_opne/d /etc/tfoctl/tfoctl.toml");
  expect(await show("MainPID")).toBe(old);

  const { pid } = JSON.parse(await net.server.run("tfoctl upgrade --json"));
  await expect.poll(() => show("MainPID"), { timeout: 120_000, interval: 1000 }).toBe(String(pid));
  expect(await fastOpens(80)).toBe(true);
  await net.server.run("systemctl stop tfoctl");
  expect([await show("Result"), (await net.server.run("sysctl -n net.ipv4.tcp_fastopen")).trim()]).toEqual([
    "success",
    "1",
  ]);
  await agent.systemctl("start");
  await untilFastOpens(true);
});

test("it is undone when the agent and the adopter are both killed", async () => {
  await net.server.writeFile("/etc/systemd/system/tfoctl.service.d/once.conf", "[Service]\nRestart=no\n");
  await net.server.run("systemctl daemon-reload");
  await net.server.run(`kill -KILL $(systemctl show --value -p MainPID tfoctl ${ADOPTER})`);
  await untilFastOpens(false);
  // The server bit stays until the next agent starts, so it is the socket that has changed.
  expect(await net.server.run("sysctl -n net.ipv4.tcp_fastopen")).toMatch(/^3/);
});
