import type { Command } from "commander";
import { ask } from "../../agent/control/socket/client.js";
import type { Environment } from "../environment.js";
import { jsonOption, type ReportOptions, socketOption } from "../options.js";
import { printJson } from "../terminal.js";

export function registerMetrics(program: Command, environment: Environment): void {
  program
    .command("metrics")
    .description("print a running agent's metrics, as Prometheus text")
    .addOption(socketOption())
    .addOption(jsonOption())
    .action(async ({ socket, json }: ReportOptions) => {
      if (json) printJson(environment.stdout, await ask(socket, { command: "samples" }));
      else environment.stdout.write(await ask(socket, { command: "metrics" }));
    });
}
