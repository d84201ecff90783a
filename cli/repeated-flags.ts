import type { Command } from "commander";

/** Commander keeps the last value of a flag. This refuses a second one, unless the flag gathers them in a list. */
export function refuseRepeatedFlags(command: Command): void {
  for (const option of command.options.filter(({ required }) => required)) {
    let first: string | undefined;
    command.on(`option:${option.name()}`, (value: string) => {
      first ??= value;
      if (value === first || Array.isArray(command.getOptionValue(option.attributeName()))) return;
      command.error(`error: ${option.long} takes one value, and was given both "${first}" and "${value}".`);
    });
  }
  for (const child of command.commands) refuseRepeatedFlags(child);
}
