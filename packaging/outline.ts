import type { Argument, Command, Option } from "commander";
import { repeated } from "../cli/options.js";

/** What a shell can offer for a flag's value or a command's argument. */
export type Value = "file" | "interface" | readonly string[];

export interface Flag {
  /** Such as ["-c", "--config"]. */
  readonly names: readonly string[];
  readonly valueName?: string;
  readonly value?: Value;
  readonly repeatable?: boolean;
  readonly description: string;
}

/** One command, as its help describes it. The manual and the completions are all made from this. */
export interface Outline {
  /** Such as ["tfoctl", "keys", "show"]. */
  readonly path: readonly string[];
  readonly name: string;
  readonly usage: string;
  readonly description: string;
  readonly flags: readonly Flag[];
  readonly operands: readonly { readonly name: string; readonly description: string; readonly value: Value }[];
  /** The text after the flags, with its own layout. */
  readonly notes: string;
  readonly commands: readonly Outline[];
}

/** The help quotes the words that a flag takes, as in '"text" or "json"'. */
function valueFor(name: string, { description }: Option | Argument): Value {
  if (name === "file" || name === "path") return "file";
  return [...new Set(description.match(/(?<=")[a-z]\w+(?=")/g))];
}

function flagOf(option: Option, description: string): Flag {
  const names = [option.short, option.long].filter((name) => name !== undefined);
  const valueName = /<(.*)>/.exec(option.flags)?.[1];
  if (valueName === undefined) return { names, description };
  const value = option.long === "--interface" ? "interface" : valueFor(valueName, option);
  return { names, valueName, value, description, repeatable: option.parseArg === repeated };
}

function notesOf(command: Command): string {
  let help = "";
  const writeOut = (text: string): void => {
    help += text;
  };
  command.configureOutput({ writeOut }).outputHelp();
  return help.slice(command.helpInformation().length).trim();
}

export function outline(command: Command, parents: readonly string[] = []): Outline {
  const help = command.createHelp();
  const path = [...parents, command.name()];
  return {
    path,
    name: command.name(),
    usage: command.usage(),
    description: command.description(),
    flags: help.visibleOptions(command).map((option) => flagOf(option, help.optionDescription(option))),
    operands: command.registeredArguments.map((argument) => ({
      name: argument.name(),
      description: argument.description,
      value: valueFor(argument.name(), argument),
    })),
    notes: notesOf(command),
    commands: command.commands.map((child) => outline(child, path)),
  };
}

/** A command and all those below it. */
export function flatten(command: Outline): Outline[] {
  return [command, ...command.commands.flatMap(flatten)];
}
