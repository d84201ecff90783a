import { inspect } from "node:util";
import { Command, CommanderError } from "commander";
import { TfoctlError } from "../agent/base/error.js";
import { UsageError } from "../agent/control/usage-error.js";
import { registerAdopter } from "./commands/adopter.js";
import { registerBuild } from "./commands/build.js";
import { registerCheck } from "./commands/check.js";
import { registerConnect } from "./commands/connect.js";
import { registerConns } from "./commands/conns.js";
import { registerDemo } from "./commands/demo.js";
import { registerDoctor } from "./commands/doctor.js";
import { registerKeys } from "./commands/keys.js";
import { registerMetrics } from "./commands/metrics.js";
import { registerProbe } from "./commands/probe.js";
import { registerReload } from "./commands/reload.js";
import { registerRun } from "./commands/run.js";
import { registerStatus } from "./commands/status.js";
import { registerStop } from "./commands/stop.js";
import { registerTop } from "./commands/top.js";
import { registerTrace } from "./commands/trace.js";
import { registerUpgrade } from "./commands/upgrade.js";
import { type Environment, EXIT_FAILURE, EXIT_USAGE } from "./environment.js";
import { refuseOtherWords } from "./other-words.js";
import { refuseRepeatedFlags } from "./repeated-flags.js";
import { atLevel, printError } from "./terminal.js";

/** Adds one command. Every command's file is loaded at each start, so it imports heavy modules inside its action. */
type Register = (program: Command, environment: Environment) => void;

const COMMANDS: readonly Register[] = [
  registerRun,
  registerDemo,
  registerCheck,
  registerDoctor,
  registerBuild,
  registerStatus,
  registerConns,
  registerMetrics,
  registerTop,
  registerTrace,
  registerReload,
  registerUpgrade,
  registerStop,
  registerKeys,
  registerProbe,
  registerConnect,
  registerAdopter,
];

export function createProgram(environment: Environment): Command {
  const program = new Command("tfoctl")
    .description("TCP Fast Open for any service, on a whole fleet, that stays on under a SYN flood.")
    .version(environment.version, "-V, --version", "print the version")
    .helpOption("-h, --help", "print this help")
    .helpCommand("help [command]", "print the help for a command")
    .exitOverride()
    .showHelpAfterError("Add --help to see the usage.")
    .configureOutput({
      writeOut: (text) => environment.stdout.write(text),
      writeErr: (text) => environment.stderr.write(atLevel(environment, "error", text)),
    });
  for (const register of COMMANDS) register(program, environment);
  refuseRepeatedFlags(program);
  return program;
}

export async function runProgram(args: readonly string[], environment: Environment): Promise<void> {
  try {
    refuseOtherWords(args[0]);
    await createProgram(environment).parseAsync(args, { from: "user" });
  } catch (error) {
    if (error instanceof CommanderError) environment.setExitStatus(error.exitCode === 0 ? 0 : EXIT_USAGE);
    else report(error, environment);
  }
}

export function report(error: unknown, environment: Environment): void {
  // Anything but our own errors is a bug of ours, and its report needs the stack.
  printError(environment, error instanceof TfoctlError ? `${error.problem}\n${error.remedy}` : inspect(error));
  environment.setExitStatus(error instanceof UsageError ? EXIT_USAGE : EXIT_FAILURE);
}
