import { fstatSync } from "node:fs";
import type { Command } from "commander";
import { TfoctlError } from "../../agent/base/error.js";
import { UsageError } from "../../agent/control/usage-error.js";
import type { Environment } from "../environment.js";

const STANDARD_INPUT = 0;

const MORE_HELP = `
You do not run this yourself: the agent starts it, or systemd does when the
agent connects. Its standard input is the connection. When that closes, it
turns Fast Open off again.`;

interface Options {
  readonly journal: string;
  readonly config?: string;
  readonly undo?: boolean;
}

export function registerAdopter(program: Command, environment: Environment): void {
  program
    .command("adopter")
    .description("turn Fast Open on in running servers, for an agent")
    .requiredOption("--journal <file>", "where to note the sockets that it has changed")
    .option("-c, --config <file>", "adopt only what this configuration allows")
    .option("--undo", "only undo what the journal holds")
    .addHelpText("after", MORE_HELP)
    .action((options: Options) => runAdopter(options, environment));
}

async function runAdopter({ journal, config, undo }: Options, environment: Environment): Promise<void> {
  if (!undo && !fstatSync(STANDARD_INPUT).isSocket()) {
    const remedy = "Run `tfoctl run`, which starts the adopter when it needs one.";
    throw new UsageError("TFOCTL_NO_AGENT", "The adopter's standard input is no connection to an agent.", remedy);
  }
  const stop = new AbortController();
  for (const signal of ["SIGTERM", "SIGINT", "SIGHUP"] as const) environment.onSignal(signal, () => stop.abort());
  const [{ Adopter }, { Journal }, { serveAgent }] = await Promise.all([
    import("../../agent/adopter/adopter.js"),
    import("../../agent/adopter/journal.js"),
    import("../../agent/adopter/serve.js"),
  ]);
  const adopter = new Adopter(new Journal(journal));
  const serving = undo
    ? undefined
    : serveAgent(adopter, { fd: STANDARD_INPUT, configFile: config, signal: stop.signal });
  // Also after a fault of our own, which is thrown once that is done.
  await serving?.catch(() => {});
  const [stuck] = await adopter.release();
  await serving;
  if (stuck) {
    const problem = `Fast Open is still on for port ${stuck.port}. ${stuck.obstacle?.reason}`;
    throw new TfoctlError("TFOCTL_STILL_ADOPTED", problem, "Restart that server.");
  }
}
