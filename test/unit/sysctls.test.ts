import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { logTo } from "../../agent/base/log.js";
import { Sysctls } from "../../agent/control/sysctls.js";

const NAME = "net.ipv4.tcp_timestamps";

function host() {
  const folder = mkdtempSync(join(tmpdir(), "tfoctl-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const state = { boot: "first", readOnly: false, values: { [NAME]: "1" } as Record<string, string> };
  const lines: string[] = [];
  const journal = join(folder, "journal");
  const store = {
    identity: () => state.boot,
    read: (name: string) => state.values[name],
    write(name: string, value: string) {
      if (state.readOnly) throw new Error("read-only file system");
      state.values[name] = value;
    },
  };
  const log = logTo((_level, { from, to }, message) => lines.push(`${message} ${from} ${to}`));
  return { state, lines, journal, startAgent: () => new Sysctls(journal, log, store) };
}

test("a change is logged once, and undone at the stop", () => {
  const { state, lines, journal, startAgent } = host();
  const sysctls = startAgent();
  sysctls.set(NAME, "2", "a test");
  sysctls.set(NAME, "2", "a test");
  expect(state.values[NAME]).toBe("2");
  sysctls.restoreAll();
  expect(lines).toEqual(["changed a sysctl 1 2", "put a sysctl back 2 1"]);
  expect([state.values[NAME], existsSync(journal)]).toEqual(["1", false]);
});

test.each([
  ["the same boot", "first", "1"],
  ["another boot", "second", "3"],
])("the agent after a killed one, in %s", (_name, boot, value) => {
  const { state, journal, startAgent } = host();
  const killed = startAgent();
  killed.set(NAME, "2", "a test");
  killed.set(NAME, "3", "a test");
  state.boot = boot;
  startAgent();
  expect([state.values[NAME], existsSync(journal)]).toEqual([value, false]);
});

test("the operator's later value stays", () => {
  const { state, startAgent } = host();
  const sysctls = startAgent();
  sysctls.set(NAME, "2", "a test");
  state.values[NAME] = "0";
  sysctls.restoreAll();
  expect(state.values[NAME]).toBe("0");
});

test("a sysctl that cannot be written is named", () => {
  const { state, startAgent } = host();
  state.readOnly = true;
  expect(() => startAgent().set(NAME, "2", "a test")).toThrow(`Cannot set ${NAME} to 2: read-only file system.`);
});

test.each(["", "null", '{"host":"first","changes":{"kernel.panic":{"found":"1","written":"0"}}}'])(
  "the journal %j changes nothing",
  (text) => {
    const { state, journal, startAgent } = host();
    state.values["kernel.panic"] = "0";
    writeFileSync(journal, text);
    startAgent();
    expect(state.values).toEqual({ [NAME]: "1", "kernel.panic": "0" });
  },
);
