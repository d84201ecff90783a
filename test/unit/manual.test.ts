import { existsSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { FastOpenResult, XdpDrop, XdpEvent } from "../../agent/abi/counters.js";
import { KNOWN_KEYS } from "../../agent/control/config/schema.js";
import { METRICS } from "../../agent/control/metrics/catalogue.js";
import { RESTART_KEYS } from "../../agent/control/reload.js";
import { DriverDrop, DriverEvent } from "../../agent/drivers/counters.js";
import { ProxyDrop } from "../../agent/proxy/drops.js";
import { EngineDrop, EngineEvent } from "../../agent/tcp/counters.js";
import { createProgram } from "../../cli/program.js";
import { fakeEnvironment, runCommand, scratchFolder } from "../support/command.js";

const page = (name) => readFileSync(`docs/${name}.md`, "utf8");

/** The cells of each table row whose first cell is code. */
const rowsOf = (text) => [...text.matchAll(/^\| (`.*) \|$/gm)].map(([, row]) => row.split(/ ?\| ?/));
const codeIn = (text) => [...text.matchAll(/`([^`]+)`/g)].map(([, code]) => code);

test("the configuration's page has every key with its default, and its example is valid", async () => {
  const text = page("configuration");
  const folder = scratchFolder();
  folder.write("secret", "ab".repeat(32));
  const example = /```toml\n(.*?)```/s.exec(text)[1];
  expect((await runCommand(["check", "-c", folder.write("example.toml", example)])).stderr).toBe("");

  const bare = 'interface = "e"\nlistener = [{ listen = ":1", upstream = "[::1]:1", tcpct = {} }, { listen = 2 }]';
  const config = JSON.parse((await runCommand(["check", "--json", "-c", folder.write("bare.toml", bare)])).stdout);
  const defaults = {
    ...config,
    ...config.keys,
    ...config.listener[1],
    ...config.listener[0],
    ...config.listener[0].tcpct,
  };
  const rows = rowsOf(text);
  const keys = Object.values(KNOWN_KEYS)
    .flat()
    .filter((key) => !["keys", "metrics", "listener", "tcpct"].includes(key));
  expect(rows.map(([key]) => codeIn(key)[0]).sort()).toEqual(keys.sort());
  for (const [[key], [fallback], meaning] of rows.map(([key, fallback, meaning]) => [
    codeIn(key),
    codeIn(fallback),
    meaning ?? "",
  ])) {
    if (fallback) expect(JSON.parse(fallback), key).toEqual(defaults[key]);
    expect(meaning.includes("*Restart*"), key).toBe(RESTART_KEYS.includes(key));
  }
});

test("the guide's configuration is valid after each step", async () => {
  const folder = scratchFolder();
  folder.write("secret", "ab".repeat(32));
  folder.write("blocked", "198.18.7.0/24");
  const steps = [...page("guide").matchAll(/```toml\n(.*?)```/gs)].map(([, toml]) => toml);
  expect(steps.length).toBeGreaterThan(1);
  for (let count = 1; count <= steps.length; count++) {
    const file = folder.write("guide.toml", steps.slice(0, count).join(""));
    expect((await runCommand(["check", file])).stderr).toBe("");
  }
});

test("the commands' page has every command", () => {
  const namesOf = (command) =>
    command.commands.length === 0
      ? [command.name()]
      : command.commands.flatMap(namesOf).map((name) => `${command.name()} ${name}`);
  const listed = rowsOf(page("commands")).map(([first]) => codeIn(first)[0].replace(/ [A-Z:]+$/, ""));
  expect(listed).toEqual(expect.arrayContaining(namesOf(createProgram(fakeEnvironment().environment))));
});

test("every command line in the README and the guide names a real command and its flags", () => {
  const text = readFileSync("README.md", "utf8") + page("guide");
  const lines = [...text.matchAll(/^(?:\$ )?sudo tfoctl (.*)$/gm)].map(([, line]) => line);
  const unknown = lines.filter((line) => {
    const words = line.split(" ");
    let command = createProgram(fakeEnvironment().environment);
    while (command?.commands.length) {
      const name = words.shift();
      command = command.commands.find((each) => each.name() === name);
    }
    return (
      !command || words.some((word) => word.startsWith("--") && !command.options.some(({ long }) => long === word))
    );
  });
  expect(lines).not.toEqual([]);
  expect(unknown).toEqual([]);
});

test("the metrics' page has every metric with its labels, and no other", () => {
  const listed = rowsOf(page("metrics")).flatMap(([names, labels]) =>
    codeIn(names).map((name) => [name, codeIn(labels)]),
  );
  expect(listed).toEqual(METRICS.map(({ name, labels }) => [name, labels]));
});

test("the counters' page is what the source declares; `npx vitest run test/unit/manual -u` rewrites it", async () => {
  const section = (metric, label, counters) => {
    const tables = Object.entries(counters).flatMap(([where, { names, meaning }]) => [
      `| \`${label}\` | Meaning in ${where} |`,
      "| --- | --- |",
      ...names.map((name) => `| \`${name}\` | ${meaning[name]} |`),
      "",
    ]);
    return [`## \`${metric}\``, "", ...tables];
  };
  const lines = [
    "# Counters",
    "",
    "The label values of the [metrics](metrics.md). A name that is counted in two places is one series, their sum.",
    "",
    "<!-- Generated by test/unit/manual.test.ts from the counters' declarations. -->",
    "",
    ...section("tfoctl_fast_open_total", "result", { "XDP or the engine": FastOpenResult }),
    ...section("tfoctl_drops_total", "reason", {
      XDP: XdpDrop,
      "the rings": DriverDrop,
      "the engine": EngineDrop,
      "the proxy": ProxyDrop,
    }),
    ...section("tfoctl_xdp_events_total", "event", { XDP: XdpEvent }),
    ...section("tfoctl_engine_events_total", "event", { "the rings": DriverEvent, "the engine": EngineEvent }),
  ];
  await expect(lines.join("\n")).toMatchFileSnapshot("../../docs/counters.md");
});

test("every source file that the architecture's page names exists", () => {
  const paths = codeIn(page("internals/architecture").replace(/```.*?```/gs, "")).filter((code) =>
    /^(agent|bpf|cli|test)\//.test(code),
  );
  expect(paths.length).toBeGreaterThan(20);
  expect(paths.filter((path) => !existsSync(path))).toEqual([]);
});
