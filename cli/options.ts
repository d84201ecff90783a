import { InvalidArgumentError, Option } from "commander";
import { DEFAULT_CONFIG_FILE, DEFAULT_CONTROL_SOCKET } from "../agent/control/defaults.js";
import { UsageError } from "../agent/control/usage-error.js";

export interface ReportOptions {
  readonly socket: string;
  readonly json?: boolean;
}

export const socketOption = (): Option =>
  new Option("--socket <path>", "the agent's control socket").default(DEFAULT_CONTROL_SOCKET);

export const jsonOption = (description = "print JSON"): Option => new Option("--json", description);

export const configOption = (): Option =>
  new Option("-c, --config <file>", `the configuration file (default: "${DEFAULT_CONFIG_FILE}")`);

/** For a command that takes the file as an argument, or with -c. */
export function oneFile(argument: string | undefined, flag: string | undefined): string | undefined {
  if (argument === undefined || flag === undefined || argument === flag) return argument ?? flag;
  throw new UsageError("TFOCTL_USAGE", `Both ${argument} and -c ${flag} were given.`, "Name one configuration file.");
}

export function wholeNumber(max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from 1 to ${max}.`);
  };
}

/** Collects the values of a flag that may be repeated. */
export const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];
