import { pino } from "pino";
import { type Log, type LogFields, type LogLevel, logTo } from "../agent/base/log.js";
import type { Environment } from "./environment.js";
import { formatClock } from "./format.js";
import { atLevel, type Palette, paletteFor } from "./terminal.js";

/** How far a reader of the log may fall behind before lines are dropped. */
const MAX_QUEUED_BYTES = 1 << 20;
const LEVEL_COLOURS = { debug: "dim", info: "cyan", warn: "yellow", error: "red" } as const;

/** The agent's log on standard error. A full disk or a stalled reader costs lines, which are counted, never traffic. */
export class LogOutput {
  readonly log: Log;
  unwritten = 0;

  constructor(
    private readonly environment: Environment,
    format: "auto" | "text" | "json",
  ) {
    if (format === "text" || (format === "auto" && environment.stderr.isTTY)) {
      const palette = paletteFor(environment, environment.stderr);
      this.log = logTo((level, fields, message) => this.write(level, textLine(level, fields, message, palette)));
    } else {
      const formatters = { level: (level: string) => ({ level }) };
      let level: LogLevel = "info";
      const options = { level: "debug", base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters };
      const json = pino(options, { write: (line) => this.write(level, line) });
      this.log = logTo((given, fields, message) => {
        level = given;
        json[level](fields, message);
      });
    }
  }

  private write(level: LogLevel, line: string): void {
    const { stderr } = this.environment;
    if (stderr.writableLength > MAX_QUEUED_BYTES) {
      this.unwritten++;
      return;
    }
    stderr.write(atLevel(this.environment, level, line), (error) => {
      if (error) this.unwritten++;
    });
  }
}

function textLine(level: LogLevel, fields: LogFields, message: string, palette: Palette): string {
  const details = Object.entries(fields).flatMap(([name, value]) => {
    if (value === undefined) return [];
    return `${palette.dim(`${name}=`)}${/^[!#-~]+$/.test(String(value)) ? value : JSON.stringify(value)}`;
  });
  const label = palette[LEVEL_COLOURS[level]](level.toUpperCase().padEnd(5));
  return `${[palette.dim(formatClock(Date.now())), label, message, ...details].join(" ")}\n`;
}
