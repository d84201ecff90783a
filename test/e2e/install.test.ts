import { execFileSync, spawnSync } from "node:child_process";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { createProgram } from "../../cli/program.js";
import { flatten, outline } from "../../packaging/outline.js";
import { fakeEnvironment, runCommand, scratchFolder } from "../support/command.js";
import { Lab } from "../support/index.js";
import { make } from "../support/installation.js";

let lab: Lab;
const at = (name) => join(lab.folder, name);
const output = ([program, ...args]: string[], cwd?) => execFileSync(program, args, { encoding: "utf8", cwd });

beforeAll(() => {
  lab = new Lab();
  make("install", { PREFIX: at("usr"), SYSCONFDIR: at("etc") });
  mkdirSync(at("files"));
  lab.writeFile("files/only.toml", "");
});
afterAll(() => lab?.close());

test("DESTDIR stages it all; neither install nor uninstall touches an existing configuration", () => {
  const stage = scratchFolder();
  const variables = { DESTDIR: stage.path, PREFIX: "/opt/fast" };
  const configuration = stage.at("etc/tfoctl/tfoctl.toml");
  mkdirSync(stage.at("etc/tfoctl"), { recursive: true });
  writeFileSync(configuration, "mine");
  expect(make("install", variables)).toContain("Kept");
  expect(output([stage.at("opt/fast/bin/tfoctl"), "--version"])).toMatch(/^\d+\.\d+/);
  expect(readFileSync(stage.at("opt/fast/lib/systemd/system/tfoctl.service"), "utf8")).toContain(
    "ExecStart=/opt/fast/bin/tfoctl run --config /etc/tfoctl/tfoctl.toml",
  );
  expect(spawnSync("grep", ["-rlF", stage.path, stage.path]).status).toBe(1);
  make("uninstall", variables);
  expect(output(["find", stage.path, "!", "-type", "d"])).toBe(`${configuration}\n`);
  expect(readFileSync(configuration, "utf8")).toBe("mine");
});

test("the example configuration is valid, also with every setting uncommented", async () => {
  const example = at("etc/tfoctl/tfoctl.toml");
  expect(output([at("usr/bin/tfoctl"), "check", "-c", example])).toContain('listen = ":80"');
  lab.writeFile("secret", "ab".repeat(32));
  const full = lab.writeFile("full.toml", readFileSync(example, "utf8").replace(/^#(?=\S)/gm, ""));
  expect(await runCommand(["check", "-c", full])).toMatchObject({ code: 0, stderr: "", stdout: /"kernel"/ });
});

test("systemd accepts the unit and its user, and rates its exposure as low", () => {
  const unit = at("usr/lib/systemd/system/tfoctl.service");
  const env = { ...process.env, MANPATH: at("usr/share/man") };
  expect(spawnSync("systemd-analyze", ["verify", unit], { env, encoding: "utf8" })).toMatchObject({
    status: 0,
    stderr: "",
  });
  expect(spawnSync("systemd-analyze", ["security", "--offline=true", "--threshold=25", unit]).status).toBe(0);
  spawnSync("systemd-sysusers", ["--root", lab.folder]);
  expect(readFileSync(at("etc/passwd"), "utf8")).toMatch(/^tfoctl:.*nologin$/m);
});

test("the man page renders without a warning, and has every command and flag", () => {
  const env = { ...process.env, MANPATH: at("usr/share/man"), MANWIDTH: "200", LC_ALL: "C" };
  const { stdout, stderr } = spawnSync("man", ["--warnings", "tfoctl"], { env, encoding: "utf8" });
  expect(stderr).toBe("");
  const sections = stdout.split(/^ {3}(?=tfoctl)/m);
  const commands = flatten(outline(createProgram(fakeEnvironment().environment)));
  for (const { path, flags, notes } of commands.filter((each) => each.commands.length === 0)) {
    const section = sections.find((text) => text.startsWith(`${path.join(" ")} `));
    const words = [...flags.flatMap(({ names }) => (names.includes("--help") ? [] : names)), notes.split("\n")[0]];
    for (const word of words) expect(section, path.join(" ")).toContain(word);
  }
});

/** Types a line and a tab into an interactive shell, and gives the line as it then is. */
function typeInto(shell: string, setUp: string, line: string): string {
  const script = `zmodload zsh/zpty; zpty shell ${shell}
    zpty -w shell "$1; tfoctl() { echo \\"<tfoctl \\$*>\\"; }; echo REA''DY"; zpty -r shell seen '*READY*'
    zpty -w shell "$2"$'\\t'; zpty -r shell seen '*<tfoctl [^$]*>*'; print -r -- $seen; zpty -d shell`;
  return /<(tfoctl [^$>]*)>/.exec(output(["timeout", "30", "zsh", "-fc", script, "zsh", setUp, line], at("files")))[1];
}

const SHELLS = {
  bash: (line) => typeInto("bash --norc +o history", `. ${at("usr/share/bash-completion/completions/tfoctl")}`, line),
  zsh: (line) => {
    const setUp = `fpath+=${at("usr/share/zsh/site-functions")}; autoload compinit; compinit -u -d ${at("zsh.dump")}`;
    return typeInto("zsh -f", setUp, line);
  },
  fish: (line) => {
    const script = `source ${at("usr/share/fish/vendor_completions.d/tfoctl.fish")}; complete -C $argv[1]`;
    const offers = output(["env", `HOME=${lab.folder}`, "fish", "--no-config", "-c", script, line], at("files"));
    return line.replace(/\S*$/, offers.replace(/\t.*/g, "").trim());
  },
};

describe.each(Object.keys(SHELLS))("%s completes", (shell) => {
  test.each([
    ["a command", "tfoctl doc", "tor"],
    ["a command's command", "tfoctl keys ro", "tate"],
    ["a flag", "tfoctl run --fast-open --ups", "tream"],
    ["a flag that may be repeated", "tfoctl run --listen :80 --lis", "ten"],
    ["a flag's word", "tfoctl run --xdp-mode n", "ative"],
    ["a flag's file", "tfoctl check -c o", "nly.toml"],
    ["an optional argument's file", "tfoctl check o", "nly.toml"],
    ["an argument's file", "tfoctl keys generate o", "nly.toml"],
  ])("%s", (_, typed, rest) => expect(SHELLS[shell](typed)).toBe(typed + rest));
});
