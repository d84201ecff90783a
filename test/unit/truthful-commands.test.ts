import { fstatSync } from "node:fs";
import { parse } from "smol-toml";
import { describe, expect, test } from "vitest";
import { addressFaultOf } from "../../agent/control/reach.js";
import { checkConfig } from "../../agent/control/setup.js";
import { parseTarget } from "../../cli/client/target.js";
import { idleFlags } from "../../cli/idle-flags.js";
import { isJournal } from "../../cli/journal.js";
import { LogOutput } from "../../cli/log-output.js";
import { createProgram, runProgram } from "../../cli/program.js";
import { withFlags } from "../../cli/run-flags.js";
import { paletteFor, printWarning, widthOf } from "../../cli/terminal.js";
import { drawTop, ratesBetween } from "../../cli/top-view.js";
import { fakeEnvironment, runCommand, scratchFolder } from "../support/command.js";

const leavesOf = (command, path = []) =>
  command.commands.length === 0
    ? [{ command, path }]
    : command.commands.flatMap((child) => leavesOf(child, [...path, child.name()]));

describe("no flag is dropped without a word", () => {
  const flags = leavesOf(createProgram(fakeEnvironment().environment)).flatMap(({ command, path }) =>
    command.options.filter(({ required }) => required).map((option) => [path.join(" "), option.long, option]),
  );

  test.each(flags)("%s %s, given twice, keeps both values or is refused", (path, flag, option) => {
    const values = flag === "--from" ? ["198.18.0.1", "198.18.0.2"] : ["1", "2"];
    const { environment, outcome } = fakeEnvironment();
    const { command } = leavesOf(createProgram(environment)).find((leaf) => leaf.path.join(" ") === path);
    const give = () => command.parseOptions(values.flatMap((value) => [flag, value]));
    if (option.description.includes("repeated")) {
      give();
      expect(command.getOptionValue(option.attributeName())).toEqual(values);
    } else {
      expect(give).toThrow();
      expect(outcome.stderr).toContain(
        `${flag} takes one value, and was given both "${values[0]}" and "${values[1]}".`,
      );
    }
  });

  test("a short and a long spelling are one flag, and the same value twice loses nothing", async () => {
    expect(await runCommand(["check", "-c", "a", "--config=b"])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("one value"),
    });
    const file = scratchFolder().write("a.toml", 'interface = "e"\nlistener = [{ listen = 80 }]');
    expect((await runCommand(["check", "-c", file, "-c", file])).code).toBe(0);
  });

  test.each([
    [{ synData: "safe-http", secretFile: "s", workers: 2 }, ["--syn-data", "--secret-file", "--workers"]],
    [{ keyFile: "k", workers: 2, upstream: "[::1]:1" }, ["--key-file"]],
    [{ synData: "safe-http", keyFile: "k", fastOpen: true }, []],
  ])("run with %j names %j as idle", (given, idle) => {
    const values = { interface: "e", listen: [":80"], ...given };
    const { document, origin } = withFlags(values);
    expect(idleFlags(values, checkConfig(document, origin)).map(({ flag }) => flag)).toEqual(idle);
  });

  test("trace --json beside --pcap -", async () => {
    const { stderr } = await runCommand(["trace", "--json", "--pcap", "-", "--socket", scratchFolder().at("none")]);
    expect(stderr).toContain("warning: --json has no effect");
  });

  test("-4 beside an IPv6 address", () => {
    const { environment, outcome } = fakeEnvironment();
    parseTarget("198.18.0.1:80", { ipv4: true, timeout: "1s" }, environment);
    parseTarget("[2001:db8::1]:80", { ipv4: true, timeout: "1s" }, environment);
    expect(outcome.stderr).toBe("warning: -4 has no effect: 2001:db8::1 is an IPv6 address.\n");
  });
});

test.each([
  ["start", "`tfoctl run`"],
  ["restart", "`tfoctl reload`"],
  ["logs", "journalctl"],
  ["version", "--version"],
])("tfoctl %s points to %s", async (word, remedy) => {
  const { code, stderr } = await runCommand([word, "-c", "a.toml"]);
  expect([code, stderr]).toEqual([2, expect.stringContaining(remedy)]);
  expect(stderr).not.toContain("status");
});

test.each([
  [":80", [], "no address"],
  [":80", ["fe80::1", "169.254.7.7"], "link-local only"],
  ["[::]:80", ["febf::1"], "link-local only"],
  [":80", ["fe80::1", "198.18.0.1"], undefined],
  [":80", ["fe8::1"], undefined],
  ["[fe80::1]:80", ["fe80::1"], undefined],
  ["127.8.0.1:80", ["127.8.0.1"], "loopback"],
  ["[::1]:80", ["::1"], "loopback"],
])("a listener on %s with %j has the fault %s", (name, addresses, fault) => {
  expect(addressFaultOf({ name, addresses })).toBe(fault);
});

describe("check", () => {
  const sample = () => scratchFolder().write("a.toml", 'interface = "e"\nlistener = [{ listen = 80 }]');

  test("takes the file as an argument, and says in a comment that all is well", async () => {
    const file = sample();
    const { code, stdout, stderr } = await runCommand(["check", file]);
    expect([code, stderr]).toEqual([0, ""]);
    expect(stdout).toMatch(/\n# The configuration is valid: 1 listener\.\n$/);
    expect(parse(stdout)).toEqual(JSON.parse((await runCommand(["check", "--json", "-c", file])).stdout));
  });

  test("with --json says so only to a terminal", async () => {
    expect((await runCommand(["check", "--json", sample()])).stderr).toBe("");
    expect((await runCommand(["check", "--json", sample()], { terminal: true })).stderr).toContain("is valid");
  });

  test("refuses two files", async () => {
    expect((await runCommand(["check", "a", "-c", "b"])).stderr).toContain("Both a and -c b were given");
    expect((await runCommand(["check", "a", "b"])).stderr).toContain("too many arguments");
  });
});

describe("in the journal", () => {
  const inJournal = () => {
    const { environment, outcome } = fakeEnvironment();
    return { environment: { ...environment, inJournal: true }, outcome };
  };

  test.each(["json", "text"])("each line of a %s log has its priority", (format) => {
    const { environment, outcome } = inJournal();
    const { log } = new LogOutput(environment, format);
    for (const level of ["debug", "info", "warn", "error"]) log[level]({}, "said");
    printWarning(environment, "two\nlines");
    expect(outcome.stderr.match(/^.../gm)).toEqual(["<7>", "<6>", "<4>", "<3>", "<4>", "<4>"]);
  });

  test.each([[["run", "-c", "/nonexistent/a.toml"]], [["run", "--bogus"]]])(
    "%j is an error on every line",
    async (args) => {
      const { environment, outcome } = inJournal();
      await runProgram(args, environment);
      expect(outcome.stderr).toMatch(/^<3>error: .*\n(<3>.*\n)+$/);
    },
  );

  test("a variable that was inherited for another stream marks nothing", () => {
    const { dev, ino } = fstatSync(2, { bigint: true });
    const streams = [`${dev}:${ino}`, `${dev}:${ino + 1n}`, undefined];
    expect(streams.map((stream) => isJournal(2, stream))).toEqual([true, false, false]);
  });
});

describe("top", () => {
  const statusAt = (uptimeSeconds, count) => ({
    ...{ interface: "enp129s0f1np1", state: "serving", xdpMode: "generic", queues: 64, workers: 8, uptimeSeconds },
    drops: { bad_syn_cookie: 3 * count, malformed: 2 * count, denied: count, over_connection_limit: count },
    listeners: [":80", "[2001:db8:1234:5678:9abc:def0:1234:5678]:8443"].map((name) => ({
      ...{ name, mode: "engine", addresses: ["198.18.0.1"], fastOpenEnabled: true, maxPending: 1024 },
      ...{ pending: 1000, connections: 12_345, underPressure: true },
      syns: { xdp: count },
      fastOpen: { accepted: count, invalid_cookie: count, over_limit: count },
    })),
  });
  const draw = (columns) => {
    const { environment } = fakeEnvironment({ terminal: true });
    const after = statusAt(11, 123_000);
    return drawTop(after, ratesBetween(statusAt(10, 0), after), paletteFor(environment, environment.stdout), columns);
  };

  test("fits every width, and from 30 columns keeps the port, the rate and the state", () => {
    for (let columns = 1; columns <= 130; columns++) {
      const lines = draw(columns);
      expect(Math.max(...lines.map(widthOf)), `${columns}`).toBeLessThanOrEqual(columns);
      if (columns >= 30) expect(lines.at(-1)).toMatch(/:8443 +123k .*FLOOD/);
    }
  });

  test("says how many drops it left out, and shows everything where there is room", () => {
    expect(draw(60)[2]).toBe("Drops/s      bad_syn_cookie 369k, malformed 246k, +2");
    expect(draw(130)).toEqual(draw(Infinity));
  });
});
