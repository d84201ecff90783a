import { existsSync } from "node:fs";
import type { Command } from "commander";
import { DEFAULT_CONFIG_FILE, DEFAULT_CONTROL_SOCKET } from "../../agent/control/defaults.js";
import type { Finding } from "../../agent/control/doctor/finding.js";
import { type Environment, EXIT_FAILURE } from "../environment.js";
import { plural } from "../format.js";
import { configOption, jsonOption, oneFile, repeated } from "../options.js";
import { readForInspection } from "../read-setup.js";
import { type Palette, paletteFor, printJson, printLines, table } from "../terminal.js";

const COLOURS = { ok: "green", note: "cyan", warn: "yellow", fail: "red" } as const;

const MORE_HELP = `
With no configuration, it also lists the servers that listen on this host, and
prints a file that would protect them. It attaches nothing and changes no
setting. It exits 1 if a check fails.`;

interface Options {
  readonly config?: string;
  readonly interface?: string[];
  readonly socket?: string;
  readonly json?: boolean;
}

export function registerDoctor(program: Command, environment: Environment): void {
  program
    .command("doctor")
    .description("check the host, and say how to mend what is wrong")
    .argument("[file]", "the configuration file, as with -c")
    .addOption(configOption())
    .option("--interface <name>", "check this one, in place of those configured; may be repeated", repeated)
    .option("--socket <path>", "the control socket of an agent that already runs there")
    .addOption(jsonOption())
    .addHelpText("after", MORE_HELP)
    .action(async (argument: string | undefined, options: Options) => {
      const file =
        oneFile(argument, options.config) ?? (existsSync(DEFAULT_CONFIG_FILE) ? DEFAULT_CONFIG_FILE : undefined);
      const setup = file === undefined ? undefined : await readForInspection(file, environment);
      const { examine } = await import("../../agent/control/doctor/examine.js");
      const findings = await examine({
        setup,
        interface: options.interface ?? setup?.config.interface,
        controlSocket: options.socket ?? setup?.config.control_socket ?? DEFAULT_CONTROL_SOCKET,
      });
      if (options.json) printJson(environment.stdout, findings);
      else printLines(environment.stdout, describe(findings, paletteFor(environment, environment.stdout)));
      if (findings.some(({ level }) => level === "fail")) environment.setExitStatus(EXIT_FAILURE);
    });
}

function describe(findings: readonly Finding[], palette: Palette): string[] {
  const rows = findings.flatMap(({ level, check, summary, remedy }) => [
    [palette[COLOURS[level]](level), check, summary.trim()],
    ...(remedy ? [["", "", palette.dim(remedy)]] : []),
  ]);
  const count = (level: Finding["level"]): number => findings.filter((finding) => finding.level === level).length;
  // Outside the table, so that it can be copied as it stands.
  const files = findings.flatMap(({ file }) => file?.split("\n") ?? []);
  return [...table(rows), "", ...files, `${plural(count("fail"), "failure")}, ${plural(count("warn"), "warning")}.`];
}
