import { stripVTControlCharacters } from "node:util";
import type { Environment, Output } from "./environment.js";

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

export function printWarning(environment: Environment, text: string): void {
  printLines(environment.stderr, [`${paletteFor(environment, environment.stderr).yellow("warning:")} ${text}`]);
}

export function printJson(output: Output, value: unknown): void {
  printLines(output, [JSON.stringify(value, null, 2)]);
}

/** Lines up rows in columns. `alignment` has a letter for each column, "r" for right; the rest go left. */
export function table(rows: readonly (readonly string[])[], alignment = ""): string[] {
  const widthOf = (cell: string): number => stripVTControlCharacters(cell).length;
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
