import { stripVTControlCharacters } from "node:util";
import type { LogLevel } from "../agent/base/log.js";
import type { Environment, Output } from "./environment.js";
import { withPriority } from "./journal.js";

const CODES = { bold: [1, 22], dim: [2, 22], red: [31, 39], green: [32, 39], yellow: [33, 39], cyan: [36, 39] };

export type Palette = Record<keyof typeof CODES, (text: string) => string>;

/** Colours for `output`. They leave text as it is unless that is a terminal and NO_COLOR is unset. */
export function paletteFor(environment: Environment, output: Output): Palette {
  const { NO_COLOR, TERM } = environment.variables;
  const coloured = output.isTTY === true && !NO_COLOR && TERM !== "dumb";
  const painters = Object.entries(CODES).map(([name, [on, off]]) => [
    name,
    (text: string) => (coloured ? `\x1b[${on}m${text}\x1b[${off}m` : text),
  ]);
  return Object.fromEntries(painters);
}

export function printLines(output: Output, lines: readonly string[]): void {
  output.write(lines.map((line) => `${line}\n`).join(""));
}

/** Text for standard error, marked so that `journalctl -p` can select it. */
export function atLevel({ inJournal }: Environment, level: LogLevel, text: string): string {
  return inJournal ? withPriority(level, text) : text;
}

export function printWarning(environment: Environment, text: string): void {
  const label = paletteFor(environment, environment.stderr).yellow("warning:");
  environment.stderr.write(atLevel(environment, "warn", `${label} ${text}\n`));
}

export function printError(environment: Environment, text: string): void {
  const label = paletteFor(environment, environment.stderr).red("error:");
  environment.stderr.write(atLevel(environment, "error", `${label} ${text}\n`));
}

export function printJson(output: Output, value: unknown): void {
  printLines(output, [JSON.stringify(value, null, 2)]);
}

export const widthOf = (text: string): number => stripVTControlCharacters(text).length;

/** A line that has to be cut loses its colours, and ends in "~". */
export function clip(line: string, columns: number): string {
  return widthOf(line) <= columns ? line : `${stripVTControlCharacters(line).slice(0, columns - 1)}~`;
}

/** Lines up rows in columns. `alignment` has a letter for each column, "r" for right; the rest go left. */
export function table(rows: readonly (readonly string[])[], alignment = ""): string[] {
  const widths: number[] = [];
  for (const row of rows) {
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, widthOf(cell));
  }
  const pad = (cell: string, column: number): string => {
    const padding = " ".repeat(widths[column] - widthOf(cell));
    return alignment[column] === "r" ? padding + cell : cell + padding;
  };
  return rows.map((row) => row.map(pad).join("  ").trimEnd());
}
