import { type Log, type LogFields, type LogLevel, logTo } from "../base/log.js";

const LEVELS: readonly LogLevel[] = ["debug", "info", "warn", "error"];
export const LOG_BURST = 20;
export const LOG_WINDOW_MS = 10_000;

interface Window {
  readonly level: LogLevel;
  readonly message: string;
  readonly timer: NodeJS.Timeout;
  count: number;
}

/** Keeps a flood of events from becoming a flood of lines: each message has a burst, and the rest are only counted. */
export class LogFilter {
  readonly log: Log = logTo((level, fields, message) => this.write(level, fields, message));
  suppressed = 0;
  private readonly windows = new Map<string, Window>();

  constructor(
    private readonly output: Log,
    public level: LogLevel,
  ) {}

  /** Reports what is being held back, without waiting for its window to end. */
  flush(): void {
    for (const [key, window] of this.windows) this.endWindow(key, window);
  }

  private write(level: LogLevel, fields: LogFields, message: string): void {
    if (LEVELS.indexOf(level) < LEVELS.indexOf(this.level)) return;
    // Causes are a short list. Many listeners with no server yet must not hide the one that a firewall exposes.
    const key = `${message} ${fields.cause}`;
    const window = this.windows.get(key) ?? this.openWindow(key, message, level);
    if (++window.count <= LOG_BURST) this.output[level](fields, message);
    else this.suppressed++;
  }

  private openWindow(key: string, message: string, level: LogLevel): Window {
    const timer = setTimeout(() => this.endWindow(key, window), LOG_WINDOW_MS).unref();
    const window = { level, message, timer, count: 0 };
    this.windows.set(key, window);
    return window;
  }

  private endWindow(key: string, { level, message, timer, count }: Window): void {
    clearTimeout(timer);
    this.windows.delete(key);
    if (count > LOG_BURST) this.output[level]({ suppressed: count - LOG_BURST }, message);
  }
}
