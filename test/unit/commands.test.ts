import { readFileSync } from "node:fs";
import { createServer } from "node:net";
import { describe, expect, onTestFinished, test } from "vitest";
import { formatCount, formatSeconds } from "../../cli/format.js";
import { createProgram } from "../../cli/program.js";
import { ratesBetween } from "../../cli/top-view.js";
import { fakeEnvironment, runCommand, scratchFolder } from "../support/command.js";

const LISTENER = ["--interface", "absent0", "--listen", ":80"];

describe("bad usage exits 2, with the reason on standard error", () => {
  test.each([
    [[], "Usage: tfoctl"],
    [["stauts"], "Did you mean status?"],
    [["conns", "--limit", "0"], "whole number from 1"],
    [["top", "--interval", "soon"], "seconds from 0.1"],
    [["keys", "generate"], "missing required argument"],
    [["run", "-c", "/nonexistent/tfoctl.toml"], "Cannot read the configuration file /nonexistent/tfoctl.toml"],
    [["run", "-c", "a.toml", "--fast-open"], "cannot be used with"],
    [["run", ...LISTENER, "--mode", "engine"], "error: --upstream is missing."],
    [["run", ...LISTENER, "--listen", "http"], 'error: --listen cannot be "http".'],
    [["run", ...LISTENER, "--listen", "80"], 'error: --listen ":80" is already served'],
    [["run", ...LISTENER, "--listen", "81", "--syn-data", "safe"], 'error: --syn-data cannot be "safe".'],
    [["run", ...LISTENER, "--upstream", "8080"], 'error: --upstream cannot be "8080".'],
    [["run", ...LISTENER, "--mode", "kernel", "--tcpct"], "error: --tcpct is for engine listeners only"],
    [["run", "--fast-open"], "--listen is missing."],
  ])("%j", async (args, reason) => {
    expect(await runCommand(args)).toEqual({ code: 2, stdout: "", stderr: expect.stringContaining(reason) });
  });
});

test.each(["status", "conns", "metrics", "top", "trace", "reload", "upgrade", "stop", "keys show", "keys rotate"])(
  "%s exits 1 and says so when no agent is running",
  async (command) => {
    const socket = scratchFolder().at("control.sock");
    const stderr = expect.stringContaining(`error: No agent is running at ${socket}.\n`);
    expect(await runCommand([...command.split(" "), "--socket", socket])).toEqual({ code: 1, stdout: "", stderr });
  },
);

test("upgrade tells of an agent that is too old to hand over", async () => {
  // What version 0.1.0 answers to a command that it lacks.
  const problem = "The agent does not understand the request.";
  const answer = { error: { code: "TFOCTL_REFUSED", problem, remedy: "Use the same version of tfoctl as the agent." } };
  const socket = scratchFolder().at("control.sock");
  const server = createServer((client) => client.once("data", () => client.end(`${JSON.stringify(answer)}\n`)));
  server.listen(socket);
  onTestFinished(() => void server.close());
  const stderr = expect.stringContaining("systemctl restart tfoctl");
  expect(await runCommand(["upgrade", "--socket", socket])).toEqual({ code: 1, stdout: "", stderr });
});

test("trace leaves an earlier capture alone when it cannot reach the agent", async () => {
  const folder = scratchFolder();
  await runCommand(["trace", "--socket", folder.at("none"), "--pcap", folder.write("old.pcap", "precious")]);
  expect(readFileSync(folder.at("old.pcap"), "utf8")).toBe("precious");
});

test("every command has help on standard output, within 80 columns", async () => {
  for (const command of createProgram(fakeEnvironment().environment).commands) {
    const { code, stdout, stderr } = await runCommand([command.name(), "--help"]);
    expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
    expect(stdout).toContain(`Usage: tfoctl ${command.name()}`);
    expect(stdout.split("\n").filter((line) => line.length > 80)).toEqual([]);
  }
});

test("top's rates are per second, and its share leaves out first visits and wrong cookies", () => {
  const at = (uptimeSeconds, fastOpen) => ({
    uptimeSeconds,
    drops: {},
    listeners: [{ name: ":80", syns: {}, fastOpen }],
  });
  const before = at(10, { accepted: 100, over_limit: 0, cookie_requested: 0 });
  const [rates] = ratesBetween(
    before,
    at(12, { accepted: 160, over_limit: 20, cookie_requested: 500, invalid_cookie: 9000 }),
  ).listeners;
  expect(rates).toMatchObject({ fastOpen: { accepted: 30, over_limit: 10 }, fastOpenShare: 0.75 });
  expect(ratesBetween(before, { ...before, uptimeSeconds: 11 }).listeners[0].fastOpenShare).toBeNull();
});

test("counts and times are short", () => {
  expect([0, 999, 1000, 12_345, 999_999].map(formatCount)).toEqual(["0", "999", "1k", "12.3k", "1M"]);
  expect([0.42, 59.6, 725, 43_200, 273_900].map(formatSeconds)).toEqual(["0.4s", "1m", "12m 5s", "12h", "3d 4h"]);
});
