import { readFileSync } from "node:fs";
import { parse } from "smol-toml";
import { expect, test } from "vitest";
import { readFixedKeys, readSecrets } from "../../agent/control/keys/files.js";
import { loadCookies } from "../../agent/library/cookie-file.js";
import { runCommand, scratchFolder } from "../support/command.js";

// Users have files like those in released/, so a sample is never edited: a new format adds its own.

const sample = (name) => readFileSync(`test/unit/released/${name}`, "utf8");
const privateCopy = (name, folder = scratchFolder()) => folder.write(name, sample(name));
const hex = (list) => list.map((bytes) => Buffer.from(bytes).toString("hex"));

test("the first release's configuration keeps every value, and its modes", async () => {
  const folder = scratchFolder();
  const secret = privateCopy("secret", folder);
  const { stdout, stderr } = await runCommand(["check", "--json", "-c", privateCopy("tfoctl.toml", folder)]);
  expect(stderr).toBe("");
  const [written, read] = [parse(sample("tfoctl.toml")), JSON.parse(stdout)];
  expect(read).toMatchObject({ ...written, keys: { ...written.keys, secret_file: secret } });
  expect(read.listener.map(({ mode }) => mode)).toEqual(["engine", "engine", "kernel"]);
});

test("its configuration with a key file is read too", async () => {
  const folder = scratchFolder();
  const keys = privateCopy("keys", folder);
  const { stdout } = await runCommand(["check", "--json", privateCopy("fixed-keys.toml", folder)]);
  expect(JSON.parse(stdout).keys.key_file).toBe(keys);
});

test("its secret file and key file give the same bytes", async () => {
  expect(hex(await readSecrets(privateCopy("secret")))).toEqual(["0123456789abcdef".repeat(4), "fe".repeat(32)]);
  expect(hex(await readFixedKeys(privateCopy("keys")))).toEqual([
    "3322110077665544bbaa9988ffeeddcc",
    "01000000020000000300000004000000",
  ]);
});

test("its cookies.json gives its cookie and MSS", async () => {
  const { cookies, damaged } = await loadCookies(privateCopy("cookies.json"));
  const advice = cookies.advise({ localAddress: "192.0.2.1", remoteAddress: "192.0.2.10", remotePort: 80 });
  expect([damaged, hex([advice.cookie]), advice.mss]).toEqual([false, ["0011223344556677"], 1460]);
});
