import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { TFOCTL } from "../../cli/lab/agent.js";
import { scratchFolder } from "../support/command.js";

test("--help, check and keys generate load no native code, so they need neither root nor libbpf", () => {
  const folder = scratchFolder();
  const config = folder.write(
    "tfoctl.toml",
    'interface = "e"\nkeys.secret_file = "secret"\nlistener = [{ listen = ":1", mode = "kernel" }]',
  );
  const [node, main] = TFOCTL;
  for (const args of [["--help"], ["keys", "generate", folder.at("secret")], ["check", "-c", config]]) {
    expect(spawnSync(node, ["--no-addons", main, ...args]).status, args[0]).toBe(0);
  }
  expect(spawnSync(node, ["--no-addons", main, "doctor", "-c", config]).status).toBe(1);
});
