import { hkdfSync } from "node:crypto";
import { chmodSync, existsSync, readFileSync, statSync, symlinkSync } from "node:fs";
import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { logTo } from "../../agent/base/log.js";
import { readFixedKeys, readSecrets } from "../../agent/control/keys/files.js";
import { formatKernelKey, parseKernelKey } from "../../agent/control/keys/kernel-format.js";
import { keysAt, reportKeys, rotateNow } from "../../agent/control/keys/schedule.js";
import { Publisher, RECHECK_MS } from "../../agent/control/publisher.js";
import { setupFromObject } from "../../agent/control/setup.js";
import { parseAddress } from "../../agent/wire/address.js";
import { runCommand, scratchFolder } from "../support/command.js";

const HOUR = 3_600_000;
const [FIRST, SECOND] = ["0123456789abcdef".repeat(4), "fe".repeat(32)];
const KEY = "00112233-44556677-8899aabb-ccddeeff";

const hex = (bytes) => Buffer.from(bytes).toString("hex");
const fleet = (...secrets) => ({
  kind: "secret_file",
  periodMs: HOUR,
  secrets: secrets.map((each) => Buffer.from(each, "hex")),
});

/** By OpenSSL's HKDF, which shares no code with ours. */
function expectedKey(secret, epoch) {
  const info = Buffer.concat([Buffer.from("tfoctl tfo v1"), Buffer.from(epoch.toString(16).padStart(16, "0"), "hex")]);
  return hex(hkdfSync("sha256", Buffer.from(secret, "hex"), "", info, 16));
}

describe("keys from a secret", () => {
  test.each([
    [0, [0, -1, 1]],
    [HOUR / 2 - 1, [0, -1, 1]],
    [HOUR / 2, [0, 1, -1]],
    [HOUR - 1, [0, 1, -1]],
  ])("%i ms into an epoch are its own, the nearer neighbour's and the other's", (offset, steps) => {
    const { keys } = keysAt(fleet(FIRST), 490_000 * HOUR + offset);
    expect(keys.map(({ bytes }) => hex(bytes))).toEqual(steps.map((step) => expectedKey(FIRST, 490_000 + step)));
  });

  test("issue by the first line and verify by all, so a staged change voids no cookie", () => {
    const [before, after] = [fleet(FIRST, SECOND), fleet(SECOND, FIRST)].map((source) =>
      keysAt(source, 7 * HOUR).keys.map(({ bytes }) => hex(bytes)),
    );
    expect([before[0], after[0]]).toEqual([expectedKey(FIRST, 7), expectedKey(SECOND, 7)]);
    expect(before.toSorted()).toEqual(after.toSorted());
  });

  test("are reported by fingerprint and time, and not rotated by hand", () => {
    const state = keysAt(fleet(FIRST), 7.75 * HOUR);
    const report = reportKeys(state);
    expect(report.nextRotation).toBe("1970-01-01T08:00:00.000Z");
    expect(report.keys.map((key) => `${key.role} ${key.verifiesUntil.slice(11, 16)}`)).toEqual([
      "current 09:00",
      "next 10:00",
      "previous 08:00",
    ]);
    for (const text of [FIRST, ...state.keys.map(({ bytes }) => hex(bytes))]) {
      expect(JSON.stringify(report)).not.toContain(text.slice(0, 8));
    }
    expect(() => rotateNow(state, 0)).toThrow(/add a new one as the last line/);
  });
});

describe("random keys", () => {
  const random = () => ({ kind: "random", periodMs: HOUR });

  test("keep the previous key valid, whether time or a command rotates them", () => {
    const first = keysAt(random(), 0);
    const second = keysAt(first.source, HOUR, first);
    const third = rotateNow(second, HOUR + 1);
    expect(second.keys[1].bytes).toBe(first.keys[0].bytes);
    expect(third.keys.map(({ bytes }) => bytes)).toEqual([expect.any(Uint8Array), second.keys[0].bytes]);
    expect(new Set([first, second, third].map(({ keys }) => hex(keys[0].bytes))).size).toBe(3);
  });

  test("outlast a reload, and rotate within a period of a step back", () => {
    const state = keysAt(random(), 100 * HOUR);
    expect(keysAt(random(), 100.5 * HOUR, state)).toMatchObject({ keys: state.keys, until: 101 * HOUR });
    expect(keysAt(state.source, 5 * HOUR, state)).toMatchObject({ keys: state.keys, until: 6 * HOUR });
  });
});

describe("the publisher", () => {
  beforeEach(() => vi.useFakeTimers({ now: 1000 * HOUR }));
  afterEach(() => vi.useRealTimers());

  async function publishing() {
    const plane = {
      available: ["192.0.2.1"],
      plans: [],
      addresses: () => plane.available.map(parseAddress),
      apply: vi.fn(async (plan) => void plane.plans.push(plan)),
    };
    const errors = [];
    const log = logTo((level, _, message) => level === "error" && errors.push(message));
    const listener = [{ listen: ":80", upstream: "127.0.0.1:1" }];
    const setup = { ...(await setupFromObject({ interface: "e", listener })), keys: fleet(FIRST) };
    const publisher = await Publisher.start(plane, setup, log);
    return { plane, publisher, setup, errors, issuing: () => hex(plane.plans.at(-1).keys[0]) };
  }

  test("publishes at each half period exactly, and at no other time", async () => {
    const { plane, publisher, issuing } = await publishing();
    await vi.advanceTimersByTimeAsync(HOUR - 1);
    expect(plane.plans.map(({ newerKeys }) => newerKeys)).toEqual([0b100, 0b010]);
    await vi.advanceTimersByTimeAsync(1);
    expect([plane.plans.length, publisher.rotations, issuing()]).toEqual([3, 1, expectedKey(FIRST, 1001)]);
  });

  test.each([5000, 3])("follows a step of the clock to hour %i", async (hour) => {
    const { issuing } = await publishing();
    vi.setSystemTime(hour * HOUR);
    await vi.advanceTimersByTimeAsync(RECHECK_MS);
    expect(issuing()).toBe(expectedKey(FIRST, hour));
  });

  test("keeps the old setup when a new one will not apply", async () => {
    const { plane, publisher, setup } = await publishing();
    plane.apply.mockRejectedValueOnce(new Error("no room"));
    await expect(publisher.replace({ ...setup, keys: fleet(SECOND) })).rejects.toThrow("no room");
    expect(publisher.current.setup).toBe(setup);
  });

  test("tries a failed rotation again, once a second", async () => {
    const { plane, errors, issuing } = await publishing();
    await vi.advanceTimersByTimeAsync(HOUR - 1);
    for (let failure = 0; failure < 3; failure++) plane.apply.mockRejectedValueOnce(new Error("no room"));
    await vi.advanceTimersByTimeAsync(3000);
    expect([errors.length, issuing()]).toEqual([3, expectedKey(FIRST, 1000)]);
    await vi.advanceTimersByTimeAsync(1);
    expect(issuing()).toBe(expectedKey(FIRST, 1001));
  });

  test("does not bring a drained listener back with the next key or address", async () => {
    const { plane, publisher, issuing } = await publishing();
    await publisher.stopAccepting();
    plane.available.push("192.0.2.2");
    await vi.advanceTimersByTimeAsync(HOUR);
    expect([plane.plans.at(-1).listeners, issuing()]).toEqual([[], expectedKey(FIRST, 1001)]);
  });
});

describe("key files", () => {
  const secretsOf = async (content, mode?) =>
    (await readSecrets(scratchFolder().write("secret", content, mode))).map(hex);
  const keysOf = async (content) => (await readFixedKeys(scratchFolder().write("key", content))).map(formatKernelKey);

  test("hold little-endian words, as the sysctl does", () => {
    expect(hex(parseKernelKey(KEY))).toBe("3322110077665544bbaa9988ffeeddcc");
    expect(formatKernelKey(parseKernelKey(KEY))).toBe(KEY);
  });

  test.each([
    ["as they are", (text) => text],
    ["with a byte-order mark and CRLF", (text) => `\ufeff${text.replaceAll("\n", "\r\n")}`],
    ["in UTF-16", (text) => Buffer.from(`\ufeff${text}`, "utf16le")],
    ["in upper case", (text) => text.toUpperCase()],
    ["with stray spaces", (text) => `\n \t${text.replace(/[\n,]/g, " $&\u00a0")}`],
    ["with comments", (text) => `# fleet\n${text.replace("\n", " # new\n")}`],
  ])("are read %s", async (_, saved) => {
    const backup = KEY.replace("00", "ab");
    expect(await secretsOf(saved(`${FIRST}\n${SECOND}\n`))).toEqual([FIRST, SECOND]);
    expect(await keysOf(saved(`${KEY},${backup}\n`))).toEqual([KEY, backup]);
  });

  test.each([
    [secretsOf, "", /holds no secret/],
    [secretsOf, `${SECOND}\n${FIRST.slice(1)}`, /secret:2: the secret has 63 hex digits/],
    [secretsOf, `${FIRST.slice(1)}g`, /secret:1: the secret is not all hex/],
    [secretsOf, `${FIRST}\n`.repeat(5), /holds 5 secrets, and 4 can be live/],
    [secretsOf, KEY, /Name the file as key_file/],
    [secretsOf, FIRST.padEnd(2 ** 20 + 1), /over 1 MiB/],
    [keysOf, FIRST, /Name the file as secret_file/],
    [keysOf, KEY.slice(0, -1), /key:1: this is not a Fast Open key/],
    [keysOf, `${KEY},${KEY},${KEY}`, /holds 3 keys/],
    [keysOf, KEY.replace(/\w/g, "0"), /all zeros/],
  ])("are refused, without being quoted, when malformed: %#", async (read, content, message) => {
    const error = await read(content).catch((thrown) => thrown);
    expect(error.message).toMatch(message);
    expect(error.message).not.toMatch(/456789|445566|fefe/);
  });

  test.each([0o644, 0o640, 0o604, 0o620])("are refused with mode %d, which lets others in", async (mode) => {
    const file = scratchFolder().write("secret", FIRST);
    chmodSync(file, mode);
    await expect(readSecrets(file)).rejects.toThrow(`chmod 600 ${file}`);
  });
});

describe("keys generate", () => {
  test("writes a new secret with mode 0600, and prints only its fingerprint", async () => {
    const folder = scratchFolder();
    const made = await runCommand(["keys", "generate", folder.at("secret"), "--json"]);
    const text = readFileSync(folder.at("secret"), "utf8");
    expect(text).toMatch(/^[\da-f]{64}\n$/);
    expect(statSync(folder.at("secret")).mode & 0o777).toBe(0o600);
    expect(made.stdout + made.stderr).not.toContain(text.slice(0, 12));
    const config = 'interface = "e"\nkeys.secret_file = "secret"\nlistener = [{ listen = ":1", mode = "kernel" }]';
    const shown = await runCommand(["keys", "show", "-c", folder.write("tfoctl.toml", config)]);
    expect(shown.stdout).toMatch(new RegExp(`current +issues .* ${JSON.parse(made.stdout).fingerprint}`));
  });

  test("never overwrites a file, or writes through a link", async () => {
    const folder = scratchFolder();
    symlinkSync(folder.at("elsewhere"), folder.at("link"));
    for (const file of [folder.write("secret", "precious"), folder.at("link")]) {
      expect(await runCommand(["keys", "generate", file])).toMatchObject({
        code: 1,
        stderr: expect.stringContaining("exists"),
      });
    }
    expect([readFileSync(folder.at("secret"), "utf8"), existsSync(folder.at("elsewhere"))]).toEqual([
      "precious",
      false,
    ]);
  });
});
