import type { Command } from "commander";
import { TfoctlError } from "../../agent/base/error.js";
import { ask } from "../../agent/control/socket/client.js";
import type { Environment } from "../environment.js";
import { plural } from "../format.js";
import { jsonOption, type ReportOptions, socketOption } from "../options.js";
import { printJson, printLines } from "../terminal.js";

const MORE_HELP = `
Connections, keys and counters carry over, and protection never lapses.
If the new version cannot take over, the old one serves on.`;

/** An agent that lacks a command answers as it does to any line that it cannot read. */
function explainOldAgent(error: unknown): never {
  if (!(error instanceof TfoctlError && error.problem.includes("does not understand"))) throw error;
  const problem = "The running agent is from before `tfoctl upgrade`, and cannot hand over.";
  throw new TfoctlError("TFOCTL_NEEDS_RESTART", problem, "Restart it this once: systemctl restart tfoctl.");
}

export function registerUpgrade(program: Command, environment: Environment): void {
  program
    .command("upgrade")
    .description("hand a running agent over to the installed version")
    .addOption(socketOption())
    .addOption(jsonOption())
    .addHelpText("after", MORE_HELP)
    .action(async ({ socket, json }: ReportOptions) => {
      const report = await ask(socket, { command: "upgrade" }).catch(explainOldAgent);
      if (json) return printJson(environment.stdout, report);
      const { from, to, connections, pauseMs } = report;
      const carried =
        connections > 0 ? ` ${plural(connections, "connection")} went on after a pause of ${pauseMs} ms.` : "";
      printLines(environment.stdout, [`Upgraded from ${from} to ${to}.${carried}`]);
    });
}
