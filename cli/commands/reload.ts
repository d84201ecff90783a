import type { Command } from "commander";
import { ask } from "../../agent/control/socket/client.js";
import type { Environment } from "../environment.js";
import { jsonOption, type ReportOptions, socketOption } from "../options.js";
import { printJson, printLines, printWarning } from "../terminal.js";

export function registerReload(program: Command, environment: Environment): void {
  program
    .command("reload")
    .description("make a running agent read its configuration and keys again")
    .addOption(socketOption())
    .addOption(jsonOption())
    .addHelpText("after", "\nIt applies whole or not at all, and breaks no connection. SIGHUP does the same.")
    .action(async ({ socket, json }: ReportOptions) => {
      const report = await ask(socket, { command: "reload" });
      for (const warning of report.warnings) printWarning(environment, warning);
      if (json) return printJson(environment.stdout, report);
      const changes = (["added", "changed", "removed"] as const)
        .filter((kind) => report[kind].length > 0)
        .map((kind) => `${kind} ${report[kind].join(", ")}`);
      printLines(environment.stdout, [`Reloaded: ${changes.join("; ") || "no listener changed"}.`]);
    });
}
