import { execFileSync } from "node:child_process";
import { cpSync, existsSync, readdirSync, realpathSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { packageRoot } from "../../agent/base/package.js";
import { BpfObject } from "../../agent/linux/libbpf.js";
import { findLink } from "../../agent/linux/link.js";
import { compileBpf } from "../../agent/xdp/compile.js";
import { Agent, sharedNetwork, TFOCTL, testNetwork } from "../support/index.js";
import { ECHO_LISTENER, expectEcho, openEcho, serveEchoUpstream, startEchoAgent } from "./echo.js";

const PROGRAM_HEAD = "#include <linux/bpf.h>\n#include <bpf/bpf_helpers.h>\n";
const attachedTo = (host) => host.inside(() => findLink("eth0").xdpProgram);

function expectRefusal(outcome, ...patterns) {
  expect(outcome.code).toBe(1);
  expect(outcome.stdout).toBe("");
  for (const pattern of patterns) expect(outcome.stderr).toMatch(pattern);
  expect(outcome.stderr).not.toMatch(/^\s+at |node:internal/m);
}

describe("a start that cannot work names the cause and the remedy", () => {
  const net = sharedNetwork();
  const run = (options = {}) => new Agent(net.server, { toml: ECHO_LISTENER, ...options }).process.exited;
  const runOn = (name, command = TFOCTL, env = {}) => {
    const listener = ["--listen", ":80", "--upstream", "127.0.0.1:8080", "--socket", join(net.lab.folder, "run.sock")];
    return net.server.run([...command, "run", "--interface", name, ...listener], { env });
  };

  /** An installed copy that has no compiled object. */
  function copyPackage() {
    const root = join(net.lab.folder, net.lab.uniqueName("package"));
    for (const part of ["dist/agent", "dist/cli", "bpf", "package.json"]) {
      cpSync(join(packageRoot, part), join(root, part), { recursive: true });
    }
    symlinkSync(join(packageRoot, "node_modules"), join(root, "node_modules"));
    return { root, command: [process.execPath, join(root, "dist/cli/main.js")] };
  }

  test("without privileges", async () => {
    const wrapper = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"];
    expectRefusal(await run({ wrapper }), /lacks CAP_NET_ADMIN/, /sudo/);
  });

  test("without libbpf", async () => {
    const library = realpathSync(/libbpf\.so\.1 .*=> (.*)/.exec(execFileSync("ldconfig", ["-p"]).toString())[1]);
    const wrapper = ["unshare", "--mount", "sh", "-c", 'mount --bind /dev/null "$0" && exec "$@"', library];
    expectRefusal(await run({ wrapper }), /libbpf\.so\.1/, /apt-get install libbpf1/);
  });

  test("with no such interface", async () => {
    expectRefusal(await runOn("eth7"), /no interface named "eth7"/, /one of: eth0/);
  });

  test("on an interface that is not Ethernet", async () => {
    expectRefusal(await runOn("lo"), /lo is not an Ethernet interface/);
  });

  test("with nothing compiled and no compiler", async () => {
    const outcome = await runOn("eth0", copyPackage().command, { CLANG: "no-such-clang" });
    expectRefusal(outcome, /clang was not found/, /apt-get install clang/);
  });

  test("when the verifier refuses what was compiled on demand", async () => {
    const { root, command } = copyPackage();
    const unchecked = 'SEC("xdp") int tfoctl_front(struct xdp_md *c) { return *(char *)(long)c->data; }\n';
    writeFileSync(join(root, "bpf/front.c"), PROGRAM_HEAD + unchecked);
    expect(existsSync(join(root, "dist/bpf"))).toBe(false);
    expectRefusal(await runOn("eth0", command), /verifier/, /invalid access to packet/, /tfoctl doctor/);
    expect(readdirSync(join(root, "dist/bpf"))).toHaveLength(3);
  });

  test.each(["native", "generic"])("when another XDP program is attached in %s mode, which stays", async (mode) => {
    const source = `${PROGRAM_HEAD}SEC("xdp") int their_filter(struct xdp_md *c) { return XDP_PASS; }\n`;
    const path = net.lab.writeFile("theirs.c", source);
    await compileBpf(path, `${path}.o`);
    const object = BpfObject.load(`${path}.o`);
    const program = object.program("their_filter");
    const link = net.server.inside(() => program.attachXdp(net.server.port.index, mode));
    try {
      expectRefusal(await run(), new RegExp(`"their_filter" \\(id ${program.id}, ${mode} mode\\)`), /never replaces/);
      expect(attachedTo(net.server)).toEqual({ id: program.id, mode });
    } finally {
      link.close();
      object.close();
    }
  });

  test("when another agent has the interface", async () => {
    const first = await startEchoAgent(net.server);
    expectRefusal(await run(), /Another tfoctl serves this interface/);
    expect((await first.command("status")).code).toBe(0);
    await first.stop();
  });
});

describe("a driver that refuses native mode", () => {
  /** A veth wants a receive queue for each transmit queue of its peer. */
  async function tooFewQueues() {
    const net = await testNetwork({ queues: 2 });
    net.server.exec(["ethtool", "-L", "eth0", "rx", "1"]);
    return net;
  }

  test("is refused with a remedy that works", async () => {
    const { server, client } = await tooFewQueues();
    const outcome = await new Agent(server, { toml: `xdp_mode = "native"\n${ECHO_LISTENER}` }).process.exited;
    expectRefusal(outcome, /fewer receive queues/, /ethtool -L PEER tx 1/, /xdp_mode = "generic"/);
    expect(attachedTo(server)).toBeUndefined();
    client.exec(["ethtool", "-L", "eth0", "tx", "1"]);
    await startEchoAgent(server, 'xdp_mode = "native"');
    expect(attachedTo(server).mode).toBe("native");
  });

  test("is quoted with the MTU and the channel counts, where only trying could tell", async () => {
    const { server, client } = await testNetwork();
    client.ip("link set eth0 mtu 9000");
    const outcome = await new Agent(server, { toml: `xdp_mode = "native"\n${ECHO_LISTENER}` }).process.exited;
    expectRefusal(outcome, /Peer MTU is too large/, /MTU 1500/, /1 rx, 1 tx/, /xdp_mode = "generic"/);
    expect(attachedTo(server)).toBeUndefined();
  });

  test.each([
    [/Peer MTU is too large/, (net) => net.client.ip("link set eth0 mtu 9000")],
    [/peer cannot receive/, (net) => net.client.exec(["ethtool", "-K", "eth0", "gro", "off"])],
  ])("leads auto to generic mode, with the reason and the cost (%s)", async (reason, obstruct) => {
    const net = await testNetwork();
    obstruct(net);
    await serveEchoUpstream(net.server);
    const agent = await startEchoAgent(net.server, "", 'syn_cookies = "always"');
    expect(agent.log).toMatch(reason);
    expect(agent.log).toMatch(/slows the device's other traffic/);
    expect(attachedTo(net.server).mode).toBe("generic");
    await expectEcho(await openEcho(net), 1 << 20);
  });
});
