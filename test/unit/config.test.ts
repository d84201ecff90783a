import { truncateSync } from "node:fs";
import fc from "fast-check";
import { stringify } from "smol-toml";
import { describe, expect, test } from "vitest";
import { TomlLines } from "../../agent/control/config/toml-lines.js";
import { parseBinding, parseDuration, parseSize } from "../../agent/control/config/values.js";
import { bindListeners } from "../../agent/control/plan.js";
import { setupFromObject } from "../../agent/control/setup.js";
import { formatAddress, parseAddress } from "../../agent/wire/address.js";
import { runCommand, scratchFolder } from "../support/command.js";

const MINIMAL = `interface = "eth0"

[[listener]]
listen = ":80"
upstream = "127.0.0.1:8080"
`;
const KERNEL = 'interface = "eth0"\n[[listener]]\nlisten = ":80"\nmode = "kernel"\n';

async function check(content, ...flags) {
  const folder = scratchFolder();
  const outcome = await runCommand(["check", "-c", folder.write("tfoctl.toml", content), ...flags]);
  return { ...outcome, stderr: outcome.stderr.replaceAll(`${folder.path}/`, ""), folder };
}

const checked = async (content) => JSON.parse((await check(content, "--json")).stdout);

describe("a valid configuration", () => {
  test("is printed with every default", async () => {
    expect(await checked(`${MINIMAL}[listener.tcpct]\n`)).toEqual({
      interface: "eth0",
      xdp_mode: "auto",
      zero_copy: false,
      workers: "auto",
      buffer_memory: "512MiB",
      control_socket: "/run/tfoctl/control.sock",
      drain_timeout: "30s",
      log_level: "info",
      log_format: "auto",
      keys: { rotate_every: "12h" },
      metrics: {},
      listener: [
        {
          listen: ":80",
          mode: "engine",
          upstream: "127.0.0.1:8080",
          proxy_protocol: "off",
          fast_open: false,
          cookieless: false,
          max_pending: 1024,
          max_pending_per_source: 64,
          reset_hold: "10s",
          early_response: true,
          syn_data: "deliver",
          syn_cookies: "auto",
          pressure_syn_rate: 5000,
          pressure_half_open: 512,
          max_connections: 100000,
          user_timeout: "2m",
          keep_alive: "2m",
          allow: [],
          deny: [],
          tcpct: { enabled: true, in_always: false, extend_ts: 32, syn_ack_data_limit: 0, max_transactions: 256 },
        },
      ],
    });
  });

  test("is printed as TOML that means the same", async () => {
    const content = `${MINIMAL}deny = ["192.0.2.0/24"]\n[listener.tcpct]\n[[listener]]\nlisten = ":81"\nmode = "kernel"\n`;
    expect(await checked((await check(content)).stdout)).toEqual(await checked(content));
  });

  test("has its relative paths start at the file's folder", async () => {
    const content = `control_socket = "run/c.sock"\n${MINIMAL.replace("127.0.0.1:8080", "unix:app.sock")}`;
    const { stdout, folder } = await check(content, "--json");
    expect(JSON.parse(stdout)).toMatchObject({
      control_socket: folder.at("run/c.sock"),
      listener: [{ upstream: `unix:${folder.at("app.sock")}` }],
    });
  });

  const utf16be = (text) => Buffer.from(text, "utf16le").swap16();
  test.each([
    ["a byte-order mark", `\ufeff${MINIMAL}`],
    ["CRLF", MINIMAL.replaceAll("\n", "\r\n")],
    ["CR", MINIMAL.replaceAll("\n", "\r")],
    ["UTF-16LE", Buffer.from(`\ufeff${MINIMAL.replaceAll("\n", "\r\n")}`, "utf16le")],
    ["UTF-16BE", utf16be(`\ufeff${MINIMAL}`)],
    ["UTF-16LE and no mark", Buffer.from(MINIMAL, "utf16le")],
    ["UTF-16BE and no mark", utf16be(MINIMAL)],
    ["a Latin-1 comment", Buffer.from(`# caf\u00e9\n${MINIMAL}`, "latin1")],
    ["spaces inside the quotes", `${MINIMAL.replace(/"(.*)"/g, '" $1 "')}mode = " engine"`],
    ["no-break and zero-width spaces", MINIMAL.replaceAll(" = ", "\u00a0=\u200b ")],
  ])("reads the same with %s", async (_, content) => {
    expect(await checked(content)).toEqual(await checked(MINIMAL));
  });

  test.each(["80", '"80"', '"*:80"', '" *:80 "'])('takes listen = %s for ":80"', async (listen) => {
    expect(await checked(MINIMAL.replace('":80"', listen))).toEqual(await checked(MINIMAL));
  });

  test("makes a listener with no upstream a kernel listener, which adopts its server only for Fast Open", async () => {
    const listener = [
      { listen: 1, fast_open: true, syn_data: "safe-http" },
      { listen: 2, fast_open: true, adopt: false },
      { listen: 3 },
      { listen: 4, fast_open: true, upstream: "127.0.0.1:1" },
    ];
    expect((await setupFromObject({ interface: "e", listener })).listeners).toMatchObject([
      { name: ":1", mode: "kernel", adopt: true, synData: "safe-http" },
      { name: ":2", mode: "kernel", adopt: false, synData: "deliver" },
      { name: ":3", mode: "kernel", adopt: false },
      { name: ":4", mode: "engine", adopt: false },
    ]);
  });

  test("fills a kernel listener's SYN queue unless a threshold is lowered, and prints which", async () => {
    const keys = [
      {},
      { pressure_syn_rate: 10_000, pressure_half_open: 5000 },
      { pressure_syn_rate: 9999 },
      { pressure_half_open: 32 },
      { pressure_half_open: 32, fill_syn_queue: true },
      { fill_syn_queue: false },
      { upstream: "127.0.0.1:1", pressure_half_open: 32 },
    ];
    const listener = keys.map((each, index) => ({ listen: 1 + index, ...each }));
    const first = await setupFromObject({ interface: "e", listener });
    for (const { listeners } of [first, await setupFromObject(first.config)])
      expect(listeners.map(({ fillSynQueue }) => fillSynQueue)).toEqual([true, true, false, false, true, false, false]);
  });

  test("leaves an upstream's name for the proxy to resolve", async () => {
    const { listeners } = await setupFromObject({
      interface: "e",
      listener: [{ listen: ":1", upstream: "localhost:2" }],
    });
    expect(listeners[0].service.upstream).toEqual({ kind: "tcp", host: "localhost", port: 2 });
  });
});

describe("a fault", () => {
  const second = (lines) => `${MINIMAL}[[listener]]\n${lines}\n`;
  test.each([
    [`${MINIMAL}fastopen = true`, ":6: fastopen is not a known key.\nDid you mean fast_open?"],
    [`${MINIMAL}maxPendng = 1`, ":6: maxPendng is not a known key.\nDid you mean max_pending?"],
    [`${MINIMAL}colour = 1`, ":6: colour is not a known key.\nThe keys here are listen, mode,"],
    [MINIMAL.replace("interface", "interfce"), ":1: interfce is not a known key.\nDid you mean interface?"],
    [MINIMAL.replace("listener", "listeners"), ":3: listeners is not a known key.\nDid you mean listener?"],
    [`${MINIMAL}drain_timeout = "1s"`, ":6: drain_timeout is in the wrong table.\nMove it to the top"],
    [`fast_open = true\n${MINIMAL}`, ":1: fast_open is in the wrong table.\nMove it under [[listener]]."],
    [MINIMAL.replace("[[listener]]", "[listener]"), ":3: listener cannot be a table."],
    [MINIMAL.replace('"eth0"', "[]"), ":1: interface cannot be"],
    [second('listen = ":81"\nmode = "engine"'), ":6: upstream is missing."],
    [second('listen = ":81"\nupstrem = "[::1]:1"'), ":8: upstrem is not a known key.\nDid you mean upstream?"],
    [second('listen = ":81"\ncookieless = true'), ":8: cookieless is for engine listeners only"],
    [second("listen = 80"), ':7: listen ":80" is already served by the listener ":80"'],
    [second("listen = 65536"), ":7: listen cannot be 65536.\nWrite a port from 1 to 65535"],
    [second("listen = [81]"), ":7: listen cannot be a list of 1."],
    [`${MINIMAL}adopt = false`, ":6: adopt is for kernel listeners only"],
    [
      second('upstream = "[::1]:1"\nlisten = "0.0.0.0:80"'),
      ':8: listen "0.0.0.0:80" is already served by the listener ":80"',
    ],
    [`${MINIMAL}fast_open = "true"`, ':6: fast_open cannot be "true".\nWrite true or false'],
    [`${MINIMAL}max_pending = 0`, ":6: max_pending cannot be 0.\nWrite a whole number from 1"],
    [`${MINIMAL}max_pending = 1.5`, ":6: max_pending cannot be 1.5."],
    [`${MINIMAL}reset_hold = 10`, ":6: reset_hold cannot be 10.\nWrite a duration"],
    [`${MINIMAL}mode = "xdp"`, ':6: mode cannot be "xdp".\nWrite "engine" or "kernel".'],
    [`${MINIMAL}cookieless = true`, ":6: cookieless needs Fast Open, which is off."],
    [`${MINIMAL}deny = [\n "192.0.2.0/24", # fine\n "192.0.2.0/33",\n]`, ':8: deny cannot hold "192.0.2.0/33".'],
    [`${MINIMAL}[listener.tcpct]\nsyn_ack_data_limit = 1221`, ":7: syn_ack_data_limit cannot be 1221."],
    [`${MINIMAL}tcpct = { extend_ts = 48 }`, ":6: extend_ts cannot be 48."],
    [`${MINIMAL}[keys]\nrotate_every = "500ms"`, ':7: rotate_every cannot be "500ms".'],
    [`${MINIMAL}[keys]\nsecret_file = "a"\nkey_file = "b"`, ":8: key_file cannot be used together with secret_file."],
    [`workers = 0\n${MINIMAL}`, ":1: workers cannot be 0."],
    [`control_socket = "/${"x".repeat(108)}"\n${MINIMAL}`, ":1: control_socket is longer than the 107 bytes"],
    [`${MINIMAL}reset_hold = 10s`, ":6: reset_hold is not valid TOML"],
    [`${MINIMAL}listen = ":81"`, ":6: listen is not valid TOML"],
    [`${MINIMAL}mode = \u201cengine\u201d`, ":6: mode is not valid TOML: invalid value.\nReplace the curly quotes"],
  ])("is named with its file, line and key: %#", async (content, message) => {
    const { code, stdout, stderr } = await check(content);
    expect(stderr).toContain(`error: tfoctl.toml${message}`);
    expect({ code, stdout }).toEqual({ code: 2, stdout: "" });
  });

  test.each([
    'upstream = "127.0.0.1:1"',
    'proxy_protocol = "v2"',
    "cookieless = true",
    'reset_hold = "1s"',
    "early_response = false",
    "max_connections = 5",
    'user_timeout = "1m"',
    'keep_alive = "1m"',
    "tcpct = {}",
  ])("in a kernel listener is refused by name: %s", async (line) => {
    expect((await check(KERNEL + line)).stderr).toContain(`:5: ${line.split(" ")[0]} is for engine listeners only`);
  });

  test("does not hide the others", async () => {
    const { stderr } = await check(`workers = "many"\n${MINIMAL}syn_data = "safe"`);
    expect(stderr).toMatch(/2 faults.*:1: workers.*:7: syn_data/s);
  });

  test("never repeats a secret that was put in the wrong place", async () => {
    const secret = "5a".repeat(32);
    for (const content of [secret, `${MINIMAL}[keys]\nsecret_file = "${secret}"`, `${MINIMAL}mode = "${secret}"`]) {
      const { code, stderr } = await check(content);
      expect(code).toBe(2);
      expect(stderr).not.toContain("5a5a");
    }
  });

  test("is a file over 1 MiB, however large, or a device without end", async () => {
    const huge = scratchFolder().write("huge.toml", "");
    truncateSync(huge, 2 ** 36);
    for (const file of [huge, "/dev/zero"]) {
      expect(await runCommand(["check", "-c", file])).toMatchObject({
        code: 2,
        stderr: expect.stringContaining("over 1 MiB"),
      });
    }
    expect((await check(MINIMAL.padEnd(2 ** 20, "#"))).code).toBe(0);
  });

  test("is more prefixes than XDP holds", async () => {
    const { stderr } = await check(`${MINIMAL}deny = [${'"::1",'.repeat(65537)}]`);
    expect(stderr).toContain(":6: deny brings the prefixes of all listeners to 65537");
  });

  test("in a plain object is named in its author's spelling", async () => {
    const document = { interface: "e", listener: [{ listen: ":1", upstream: () => {}, max_pending: -1 }] };
    await expect(setupFromObject(document, { spell: (key) => key.toUpperCase() })).rejects.toThrow(
      /^MAX_PENDING cannot be -1/,
    );
  });
});

test("every key of any valid TOML is found on its own line", () => {
  const key = fc.stringMatching(/^[a-c .=[#]{1,3}$/);
  const scalar = fc.oneof(fc.string(), fc.integer(), fc.double({ noNaN: true }), fc.constant("]\n# \"'"));
  const flat = fc.dictionary(key, fc.oneof(scalar, fc.array(scalar)), { maxKeys: 3 });
  const property = fc.property(flat, fc.array(flat, { minLength: 1, maxLength: 3 }), (top, tables) => {
    const text = stringify({ ...top, list: tables.map((table, index) => ({ ...table, [`mark${index}`]: 1 })) });
    const lines = new TomlLines(text);
    for (const index of tables.keys()) {
      expect(text.split("\n")[lines.lineOf(["list", index, `mark${index}`]) - 1]).toBe(`mark${index} = 1`);
    }
  });
  fc.assert(property, { seed: 4 });
});

test("durations and sizes need a unit", () => {
  const durations = ["0", "250ms", "1.5s", "1h30m", "2 d", "", "10", "-1s", "1x", "s", "1h 2"].map(parseDuration);
  expect(durations).toEqual([0, 250, 1500, 5_400_000, 172_800_000, ...Array(6).fill(undefined)]);
  expect(["512MiB", "2 gb", "512", "1M"].map(parseSize)).toEqual([2 ** 29, 2e9, undefined, undefined]);
});

test.each([
  "80",
  ":0",
  ":65536",
  "example.com:80",
  "::1:80",
  "[::1]",
  "192.0.2:80",
  "224.0.0.1:80",
  "[fe80::1%eth0]:80",
])("%s is no address to listen on", (text) => expect(parseBinding(text)).toBeUndefined());

test("a wildcard takes the interface's addresses of its family that no other listener names", async () => {
  const listens = [":80", "192.0.2.1:80", "0.0.0.0:81", "[::]:81", "198.51.100.9:82"];
  const { listeners } = await setupFromObject({
    interface: "e",
    listener: listens.map((listen) => ({ listen, mode: "kernel" })),
  });
  const bound = bindListeners(listeners, ["192.0.2.1", "192.0.2.2", "192.0.2.2", "2001:db8::1"].map(parseAddress));
  expect(bound.map(({ addresses }) => addresses.map(formatAddress))).toEqual([
    ["192.0.2.2", "2001:db8::1"],
    ["192.0.2.1"],
    ["192.0.2.1", "192.0.2.2"],
    ["2001:db8::1"],
    ["198.51.100.9"],
  ]);
});
