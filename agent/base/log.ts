export type LogLevel = "debug" | "info" | "warn" | "error";
export type LogFields = Record<string, string | number | boolean | undefined>;

/** Messages are constant and the details go in `fields`, because repeats of one message are rate-limited. */
export type Log = Record<LogLevel, (fields: LogFields, message: string) => void>;

export function logTo(write: (level: LogLevel, fields: LogFields, message: string) => void): Log {
  return {
    debug: (fields, message) => write("debug", fields, message),
    info: (fields, message) => write("info", fields, message),
    warn: (fields, message) => write("warn", fields, message),
    error: (fields, message) => write("error", fields, message),
  };
}
