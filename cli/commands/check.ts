import type { Command } from "commander";
import { DEFAULT_CONFIG_FILE } from "../../agent/control/defaults.js";
import type { Environment } from "../environment.js";
import { plural } from "../format.js";
import { configOption, jsonOption, oneFile } from "../options.js";
import { type Inspection, readForInspection } from "../read-setup.js";
import { printJson, printLines, printWarning } from "../terminal.js";

export function registerCheck(program: Command, environment: Environment): void {
  program
    .command("check")
    .description("validate a configuration and print it with its defaults")
    .argument("[file]", "the configuration file, as with -c")
    .addOption(configOption())
    .addOption(jsonOption("print JSON in place of TOML"))
    .action(async (argument: string | undefined, { config, json }: { config?: string; json?: boolean }) => {
      const { stdout, stderr } = environment;
      const setup = await readForInspection(oneFile(argument, config) ?? DEFAULT_CONFIG_FILE, environment);
      const { unresolvedUpstreams } = await import("../../agent/control/doctor/upstream.js");
      for (const warning of await unresolvedUpstreams(setup.listeners)) printWarning(environment, warning);
      // Programs parse standard output, and take anything on standard error for trouble. A comment disturbs neither.
      if (json) printJson(stdout, setup.config);
      else printLines(stdout, [(await import("smol-toml")).stringify(setup.config), `# ${verdictOn(setup)}`]);
      if (stderr.isTTY && (json || !stdout.isTTY)) printLines(stderr, [verdictOn(setup)]);
    });
}

function verdictOn({ listeners, whole }: Inspection): string {
  const rules = listeners.reduce((sum, { allow, deny }) => sum + allow.length + deny.length, 0);
  const counts = [plural(listeners.length, "listener"), ...(rules > 0 ? [plural(rules, "access rule")] : [])];
  return `The configuration is valid${whole ? "" : ", as far as this user may read it"}: ${counts.join(", ")}.`;
}
