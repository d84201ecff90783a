import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { Server } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { connect, createServer, enableFastOpen } from "../../agent/index.js";
// The package loads this at the first `connect`, which would count against that test's time.
import "../../agent/library/connect.js";
import { loadCookies, saveCookies } from "../../agent/library/cookie-file.js";
import { serverConfigOf } from "../../agent/library/server-config.js";

const SERVER = { interface: "eth0", listen: ":80" };

test("camelCase options reach the configuration's keys", () => {
  const options = {
    ...SERVER,
    maxPendingPerSource: 3,
    keys: { rotateEvery: "1h" },
    tcpct: { extendTs: 64 },
    deny: undefined,
  };
  expect(serverConfigOf(options, () => {}).config).toMatchObject({
    workers: 1,
    keys: { rotate_every: "1h" },
    listener: [{ max_pending_per_source: 3, fast_open: false, tcpct: { enabled: true, extend_ts: 64 } }],
  });
});

test.each([
  [{ ...SERVER, fastOpne: true }, /fastOpne is not a known key. Did you mean fastOpen\?/],
  [{ ...SERVER, maxPending: 0 }, /maxPending cannot be 0/],
  [{ ...SERVER, drainTimeout: 30 }, /drainTimeout cannot be 30.*with its unit/],
  [{ ...SERVER, upstream: "127.0.0.1:1" }, /upstream does not apply.*tfoctl run/],
  [{ ...SERVER, workers: 2 }, /workers does not apply/],
  [{ ...SERVER, interface: [] }, /interface cannot be/],
  [undefined, /listen is missing/],
])("createServer refuses %o", (options, message) => {
  expect(() => createServer(options)).toThrow(message);
});

test.each([
  [{ port: 0 }, /cannot use this port/],
  [{ fastopen: true }, /Did you mean fastOpen\?/],
  [{ fastOpen: true, tcpct: true }, /both fastOpen and tcpct/],
  [{ tcpct: { cookieBytes: 9 } }, /tcpct.cookieBytes/],
  [{ data: 5 }, /string or bytes/],
])("connect refuses %o", async (options, message) => {
  await expect(connect({ host: "198.18.0.1", port: 80, ...options })).rejects.toThrow(message);
});

test.each([{ listen: "127.0.0.1:80" }, { listen: "127.9.9.9:80" }, { listen: "[0::1]:80" }, { interface: "lo" }])(
  "createServer with %o points to enableFastOpen",
  (options) => expect(createServer({ ...SERVER, ...options }).listen()).rejects.toThrow(/enableFastOpen/),
);

test("createServer refuses a handler that it does not know", () => {
  expect(() => createServer(SERVER, { server: new Server() })).toThrow(/cannot hand connections.*app.server/);
});

test.each([
  [() => {}, {}, /takes a net.Server.*app.listen/],
  [new Server(), { queueLength: 0 }, /queueLength 0/],
  [new Server(), { queueLength: "5" }, /whole number/],
  [new Server(), { backlog: 5 }, /no option backlog/],
])("enableFastOpen refuses bad arguments (%#)", (server, options, message) =>
  expect(enableFastOpen(server, options)).rejects.toThrow(message),
);

function cookieFile() {
  const folder = mkdtempSync(join(tmpdir(), "tfoctl-cookies-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return join(folder, "cookies.json");
}

test("the cookie file gives back what was saved", async () => {
  const file = cookieFile();
  const path = { localAddress: "198.18.0.2", remoteAddress: "198.18.0.1", remotePort: 80 };
  const { cookies, damaged } = await loadCookies(file);
  cookies.learn(path, Uint8Array.of(1, 2, 3, 4), 1400);
  await saveCookies(file, cookies);
  const advice = (await loadCookies(file)).cookies.advise(path);
  expect([damaged, advice]).toEqual([false, { disabled: false, cookie: Uint8Array.of(1, 2, 3, 4), mss: 1400 }]);
});

test.each([
  ["empty", ""],
  ["null", "null"],
  ["binary", "\0\0\x01"],
  ["of another version", '{"version":2,"paths":[]}'],
  ["of another shape", '{"version":1,"paths":[{"local":1}]}'],
  ["huge", " ".repeat(2 << 20)],
])("a cookie file that is %s counts as damaged", async (_, content) => {
  const file = cookieFile();
  writeFileSync(file, content);
  const { cookies, damaged } = await loadCookies(file);
  expect([damaged, cookies.export()]).toEqual([true, []]);
});
