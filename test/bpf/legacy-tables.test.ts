import { readFileSync } from "node:fs";
import { constants } from "node:os";
import { gunzipSync } from "node:zlib";
import { expect, it, vi } from "vitest";
import { LegacyTables } from "../../agent/control/protection/firewall/legacy.js";
import { SystemError } from "../../agent/linux/libc.js";
import { dumpLegacyTable, listLegacyTables, readOutline } from "../../agent/linux/xtables.js";

// Not among the unit tests, which share their modules and so cannot mock one.
vi.mock("../../agent/linux/xtables.js", { spy: true });

const [table] = JSON.parse(readFileSync("test/unit/recorded/legacy-iptables.json", "utf8"));
const dump = {
  ...table,
  outline: Buffer.from(table.outline, "base64"),
  entries: gunzipSync(Buffer.from(table.entries, "base64")),
};

it.each([
  ["ENOMEM", true],
  ["EMFILE", true],
  ["ENOENT", false],
  ["EPERM", false],
])("after %s, a legacy table's rules are kept: %s", (code, kept) => {
  vi.mocked(listLegacyTables).mockReturnValue([dump]);
  vi.mocked(dumpLegacyTable).mockReturnValue(dump);
  const tables = new LegacyTables();
  tables.read();
  const { chains } = tables;
  expect(chains).not.toEqual([]);
  for (const call of [dumpLegacyTable, readOutline]) {
    vi.mocked(call).mockImplementation(() => {
      throw new SystemError("getsockopt", constants.errno[code]);
    });
  }
  expect([tables.looksChanged(), tables.read(), tables.chains]).toEqual([!kept, !kept, kept ? chains : []]);
});
