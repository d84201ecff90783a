import type { Command } from "commander";
import { ask } from "../../agent/control/socket/client.js";
import type { Environment } from "../environment.js";
import { plural } from "../format.js";
import { jsonOption, type ReportOptions, socketOption } from "../options.js";
import { printJson, printLines } from "../terminal.js";

export function registerStop(program: Command, environment: Environment): void {
  program
    .command("stop")
    .description("drain a running agent, and wait until it has detached")
    .option("--now", "reset its connections without waiting for drain_timeout")
    .addOption(socketOption())
    .addOption(jsonOption())
    .action(async ({ socket, json, now = false }: ReportOptions & { now?: boolean }) => {
      const report = await ask(socket, { command: "stop", now });
      if (json) return printJson(environment.stdout, report);
      const outcome =
        report.reset === 0 ? "every connection had finished" : `reset ${plural(report.reset, "connection")}`;
      printLines(environment.stdout, [`Stopped: ${outcome}.`]);
    });
}
