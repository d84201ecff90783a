import ipaddr from "ipaddr.js";
import { describe, expect, test } from "vitest";
import { MAX_ACCESS_RULES } from "../../agent/abi/settings.js";
import { compareListeners } from "../../agent/control/reload.js";
import { setupFromObject } from "../../agent/control/setup.js";
import { inPrefix, parseAddress, parsePrefix } from "../../agent/wire/address.js";
import { accessEntries } from "../../agent/xdp/settings.js";
import { scratchFolder } from "../support/command.js";

const ENTRIES = ["198.18.0.0/15", "2001:db8::7", "198.19.0.1"];
const TEXT = `# Scanners\n${ENTRIES[0]}\n\n${ENTRIES[1]}  # one host\n${ENTRIES[2]}\n`;

function load(content, ...listeners) {
  const folder = scratchFolder();
  folder.write("list", content, 0o644);
  const listener = (listeners.length > 0 ? listeners : [{ deny_file: "list" }]).map((each, index) => ({
    listen: 80 + index,
    ...each,
  }));
  return setupFromObject({ interface: "e", listener }, { directory: folder.path });
}

describe("an address list", () => {
  test.each([
    ["UTF-8", TEXT],
    ["a byte-order mark and CRLF", `\ufeff${TEXT.replaceAll("\n", "\r\n")}`],
    ["CR alone", TEXT.replaceAll("\n", "\r")],
    ["UTF-16LE", Buffer.from(`\ufeff${TEXT}`, "utf16le")],
    ["UTF-16BE without a mark", Buffer.from(TEXT, "utf16le").swap16()],
    ["a Latin-1 comment", Buffer.from(`# Zürich\n${TEXT}`, "latin1")],
    ["pasted spaces", ENTRIES.map((each) => `\t\u00a0${each}\u200b `).join("\n")],
    ["commas and capitals", `${ENTRIES.join(", ").toUpperCase()},`],
  ])("is read with %s", async (_, content) => {
    expect((await load(content)).listeners[0].deny).toEqual(ENTRIES.map(parsePrefix));
  });

  test("adds to the list in the configuration, for either kind of listener", async () => {
    const engine = { upstream: "[::1]:1", deny_file: "list" };
    const { listeners } = await load(TEXT, { allow: ["::1"], allow_file: "list" }, engine);
    expect(listeners.map(({ allow, deny }) => [allow.length, deny.length])).toEqual([
      [4, 0],
      [0, 3],
    ]);
  });

  test.each(["198.18.0.256", "198.18.0.0/33", "198.018.0.1", "198.18.0.1 198.18.0.2", "fe80::1%eth0", "a.example"])(
    "names the line with %s",
    (entry) => expect(load(`${TEXT}${entry}\n`)).rejects.toThrow(`list:6: "${entry}" is not an address or a prefix.`),
  );

  test("does not quote a secret that was named by mistake", async () => {
    await expect(load("ab".repeat(32))).rejects.toThrow("list:1: this is not an address");
  });

  test("may be empty, unless that would let everyone in", async () => {
    expect((await load("# none\n")).listeners[0].deny).toEqual([]);
    await load("", { allow: ["::1"], allow_file: "list" });
    await expect(load("# none\n", { allow_file: "list" })).rejects.toThrow("everyone may connect");
  });

  test("holds all that XDP does, in more than a mebibyte, and no more", { timeout: 30_000 }, async () => {
    const full = Array.from({ length: MAX_ACCESS_RULES }, (_, index) => `2001:db8:${index.toString(16)}::/48 # a\n`);
    await expect(load(full.join(""), { deny_file: "list" }, { deny: ["::1"] })).rejects.toThrow("to 65537, and XDP");
  });

  test("that changed makes its listener one that changed", async () => {
    const before = await load(TEXT);
    const after = async (text) => compareListeners(before, { ...(await load(text)), config: before.config }).changed;
    expect([await after(`# new\n${TEXT}`), await after(TEXT.replace("/15", "/16"))]).toEqual([[], [":80"]]);
  });
});

test("IPv6 addresses are read as ipaddr.js reads them, wherever the :: is", () => {
  const groups = ["2001", "DB8", "0", "a", "0bc", "ffff", "1", "20"];
  const texts = [groups.join(":"), "::ffff:198.18.0.1"];
  for (let start = 0; start < 8; start++) {
    for (let end = start + 1; end <= 8; end++)
      texts.push(`${groups.slice(0, start).join(":")}::${groups.slice(end).join(":")}`);
  }
  for (const text of texts) expect([...parseAddress(text)], text).toEqual(ipaddr.parse(text).toByteArray());
  for (const text of ["", ":", "1::2::3", "1:2:3", "12345::", "g::"]) expect(parseAddress(text), text).toBeUndefined();
});

test("XDP is told of an allowed prefix unless a denied one covers it", () => {
  const prefixes = [0, 1, 64, 130, 255].flatMap((last) =>
    [0, 24, 25, 26, 31, 32].map((bits) => parsePrefix(`198.18.0.${last}/${bits}`)),
  );
  const covers = (outer, inner) => outer.bits <= inner.bits && inPrefix(inner.address, outer);
  for (const deny of prefixes.flatMap((one) => prefixes.map((other) => [one, other]))) {
    const kept = prefixes.filter((each) => !deny.some((denied) => covers(denied, each)));
    expect(accessEntries([{ slot: 0, allow: prefixes, deny }], 0).length).toBe(kept.length + 2);
  }
});
