import type { Command } from "commander";
import { DEFAULT_CONFIG_FILE } from "../../agent/control/defaults.js";
import type { Environment } from "../environment.js";
import { configOption, jsonOption } from "../options.js";
import { readForInspection } from "../read-setup.js";
import { printJson } from "../terminal.js";

export function registerCheck(program: Command, environment: Environment): void {
  program
    .command("check")
    .description("validate a configuration and print it with its defaults")
    .addOption(configOption())
    .addOption(jsonOption("print JSON in place of TOML"))
    .action(async (options: { config?: string; json?: boolean }) => {
      const { config } = await readForInspection(options.config ?? DEFAULT_CONFIG_FILE, environment);
      if (options.json) printJson(environment.stdout, config);
      else environment.stdout.write((await import("smol-toml")).stringify(config));
    });
}
