import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync, statSync } from "node:fs";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test, vi } from "vitest";
import { CLIENT_DEADLINE_MS, MAX_CLIENTS, noRefusals } from "../../agent/control/client-limit.js";
import { ask } from "../../agent/control/socket/client.js";
import { ControlServer } from "../../agent/control/socket/server.js";
import { UsageError } from "../../agent/control/usage-error.js";
import { waitFor } from "../../cli/lab/wait.js";
import { scratchFolder } from "../support/command.js";

const STATUS = { command: "status" };
const TRACE = { command: "trace", every: 1, frames: false };

async function listening(
  answer = async ({ command }, _caller) => command,
  path = scratchFolder().at("run/control.sock"),
) {
  const refusals = noRefusals();
  const server = new ControlServer(answer, refusals);
  await server.listen(path);
  onTestFinished(() => server.close());
  return { path, refusals, server };
}

async function idleClient(path) {
  const socket = connect(path).on("error", () => {});
  onTestFinished(() => void socket.destroy());
  await once(socket, "connect");
  return socket;
}

test("the socket is its owner's alone, and goes with the server", async () => {
  const { path, server } = await listening();
  expect(statSync(path).mode & 0o777).toBe(0o600);
  expect(await ask(path, STATUS)).toBe("status");
  server.close();
  expect(existsSync(path)).toBe(false);
  await expect(ask(path, STATUS)).rejects.toMatchObject({ code: "TFOCTL_NO_AGENT" });
});

test("a killed agent's socket is replaced", async () => {
  const path = scratchFolder().at("control.sock");
  const script = 'require("net").createServer().listen(process.argv[1], () => process.kill(process.pid, "SIGKILL"))';
  await once(spawn(process.execPath, ["-e", script, path]), "exit");
  expect(statSync(path).isSocket()).toBe(true);
  await listening(undefined, path);
  expect(await ask(path, STATUS)).toBe("status");
});

test("a second agent is refused, and leaves the first its socket", async () => {
  const { path } = await listening();
  const second = new ControlServer(async () => "second", noRefusals());
  await expect(second.listen(path)).rejects.toMatchObject({ code: "TFOCTL_ALREADY_RUNNING" });
  second.close();
  expect(await ask(path, STATUS)).toBe("status");
});

test("a file in the socket's place is left alone", async () => {
  const file = scratchFolder().write("notes", "precious");
  await expect(listening(undefined, file)).rejects.toThrow("is not a socket");
  expect(readFileSync(file, "utf8")).toBe("precious");
});

test("an error crosses with its code, its remedy and its kind", async () => {
  const { path } = await listening(() => Promise.reject(new UsageError("TFOCTL_BAD_CONFIG", "Wrong.", "Mend it.")));
  const error = await ask(path, STATUS).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UsageError);
  expect(error).toMatchObject({ code: "TFOCTL_BAD_CONFIG", problem: "Wrong.", remedy: "Mend it." });
});

test.each([
  ["not JSON", "status\n"],
  ["null", "null\n"],
  ["an unknown command", '{"command":"dance"}\n'],
  ["out of range", '{"command":"conns","limit":1e9}\n'],
  ["a line without end", "x".repeat(5000)],
  ["a long line", `{"command":"status"${" ".repeat(5000)}}\n`],
])("a request that is %s is refused and counted", async (_, request) => {
  const { path, refusals } = await listening();
  const client = await idleClient(path);
  client.write(request);
  expect(await text(client)).toContain("does not understand");
  expect([refusals.bad_request, await ask(path, STATUS)]).toEqual([1, "status"]);
});

test("a request in pieces, from a client that then half-closes, is answered", async () => {
  const client = await idleClient((await listening()).path);
  await new Promise((resolve) => client.write('{"command":', resolve));
  expect(await text(client.end('"keys"}\n'))).toBe('{"result":"keys"}\n');
});

test("ten times too many idle clients are counted, and lock nobody out", async () => {
  const { path, refusals } = await listening();
  for (let count = 0; count < 10 * MAX_CLIENTS; count++) await idleClient(path);
  expect(await ask(path, STATUS)).toBe("status");
  expect(refusals.too_many).toBe(9 * MAX_CLIENTS + 1);
});

test("a client is told when every place is taken by one that is being served", async () => {
  let served = 0;
  const { path, server } = await listening((_, caller) => ++served && caller.gone);
  const traces = Array.from({ length: MAX_CLIENTS }, () => ask(path, TRACE));
  await waitFor("every trace", () => served === MAX_CLIENTS);
  expect(await text(await idleClient(path))).toContain(`${MAX_CLIENTS} other control clients`);
  server.close();
  expect(await Promise.all(traces)).toEqual(Array(MAX_CLIENTS).fill(null));
});

test("a client that says nothing is dropped at its deadline", async () => {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
  const { path, refusals } = await listening();
  const client = await idleClient(path);
  await ask(path, STATUS);
  vi.advanceTimersByTime(CLIENT_DEADLINE_MS);
  expect([await text(client), refusals.too_slow]).toEqual([expect.stringContaining("in time"), 1]);
});

test("events that outrun their reader are left out, and it is told how many", async () => {
  const total = 2000;
  const { path } = await listening(async (_, caller) => {
    for (let count = 0; count < total; count++) caller.send(() => ({ frame: { base64: "x".repeat(10_000) } }));
    await caller.gone;
  });
  const hangUp = new AbortController();
  const seen = { frames: 0, lost: 0 };
  const onEvent = (event) => {
    if (event.frame) seen.frames++;
    else seen.lost += event.lost;
    if (seen.lost > 0) hangUp.abort();
  };
  await expect(ask(path, TRACE, { signal: hangUp.signal, onEvent })).rejects.toThrow();
  expect(seen.frames + seen.lost).toBe(total);
  expect(seen.frames).toBeLessThan(total / 2);
});
