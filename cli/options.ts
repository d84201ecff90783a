import { InvalidArgumentError, Option } from "commander";
import { DEFAULT_CONFIG_FILE, DEFAULT_CONTROL_SOCKET } from "../agent/control/defaults.js";

export interface ReportOptions {
  readonly socket: string;
  readonly json?: boolean;
}

export const socketOption = (): Option =>
  new Option("--socket <path>", "the agent's control socket").default(DEFAULT_CONTROL_SOCKET);

export const jsonOption = (description = "print JSON"): Option => new Option("--json", description);

export const configOption = (): Option =>
  new Option("-c, --config <file>", `the configuration file (default: "${DEFAULT_CONFIG_FILE}")`);

export function wholeNumber(max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from 1 to ${max}.`);
  };
}
