import { setTimeout as sleep } from "node:timers/promises";
import { type Command, InvalidArgumentError } from "commander";
import { ask } from "../../agent/control/socket/client.js";
import { type Environment, interruption } from "../environment.js";
import { jsonOption, type ReportOptions, socketOption, wholeNumber } from "../options.js";
import { clip, paletteFor, printLines } from "../terminal.js";
import { drawTop, ratesBetween } from "../top-view.js";

/** The alternate screen, with no cursor and no wrapping; and the way back. */
const ENTER_SCREEN = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE_SCREEN = "\x1b[?7h\x1b[?25h\x1b[?1049l";
/** The first view comes sooner than the rest, so that the screen does not stay blank. */
const FIRST_INTERVAL_MS = 250;

const MORE_HELP = `
Columns:
  XDP/s    SYNs that XDP answered itself, with a cookie and no state
  TFO/s    fast opens whose data was accepted
  OK       their share of the SYNs with a valid cookie
  BAD/s    wrong cookies: forged, expired, or from a host with another secret
  PENDING  fast opens that await their last ACK, and max_pending

A narrow terminal shows fewer columns.`;

interface Options extends ReportOptions {
  readonly interval: number;
  readonly count?: number;
}

interface Display {
  /** `draw` is called again when the terminal changes its size. */
  show(draw: () => readonly string[]): void;
  close(): void;
}

export function registerTop(program: Command, environment: Environment): void {
  program
    .command("top")
    .description("watch rates, the share of fast opens and the flood state, live")
    .option("-i, --interval <seconds>", "the time between views", parseInterval, 1)
    .option("-n, --count <views>", "exit after this many views", wholeNumber(Number.MAX_SAFE_INTEGER))
    .addOption(socketOption())
    .addOption(jsonOption("print a line of JSON for each view"))
    .addHelpText("after", MORE_HELP)
    .action((options: Options) => watch(options, environment));
}

function parseInterval(text: string): number {
  const seconds = Number(text.replace(/s$/, ""));
  if (seconds >= 0.1 && seconds <= 3600) return seconds;
  throw new InvalidArgumentError("Give seconds from 0.1 to 3600.");
}

async function watch({ socket, json, interval, count }: Options, environment: Environment): Promise<void> {
  const { stdout, variables } = environment;
  let before = await ask(socket, { command: "status" });
  const quit = interruption(environment);
  const { signal } = quit;
  stdout.once("error", () => quit.abort());
  const live = stdout.isTTY && variables.TERM !== "dumb" && !json && count === undefined;
  const display = live ? fullScreen(environment, quit) : scrolling(environment, json);
  try {
    for (let views = 0; views !== count; views++) {
      await sleep(Math.min(interval * 1000, live && views === 0 ? FIRST_INTERVAL_MS : Infinity), undefined, { signal });
      const status = await ask(socket, { command: "status" }, { signal });
      const rates = ratesBetween(before, status);
      const palette = paletteFor(environment, stdout);
      display.show(() =>
        json ? [JSON.stringify(rates)] : drawTop(status, rates, palette, stdout.columns || Infinity),
      );
      before = status;
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    display.close();
    quit.abort();
  }
}

function scrolling({ stdout }: Environment, json: boolean | undefined): Display {
  return { show: (draw) => printLines(stdout, json ? draw() : [...draw(), ""]), close() {} };
}

function fullScreen(environment: Environment, quit: AbortController): Display {
  const { stdin, stdout } = environment;
  // In raw mode Ctrl-C arrives as a byte, not as a signal.
  const onKeys = (keys: Buffer): void => {
    if (["q", "\x03"].some((key) => keys.includes(key))) quit.abort();
  };
  if (stdin.isTTY) stdin.on("data", onKeys).setRawMode?.(true);
  let latest = (): readonly string[] => [];
  const paint = (): void => {
    const lines = latest();
    const room = Math.max((stdout.rows || 24) - 2, 0);
    const cut = lines.length > room ? `${lines.length - room} more do not fit; ` : "";
    const footer = clip(paletteFor(environment, stdout).dim(`${cut}q quits`), stdout.columns || Infinity);
    const shown = [...lines.slice(0, room), "", footer];
    stdout.write(`\x1b[H${shown.map((line) => `\x1b[2K${line}`).join("\r\n")}\x1b[J`);
  };
  stdout.on("resize", paint).write(ENTER_SCREEN);
  return {
    show(draw) {
      latest = draw;
      paint();
    },
    close() {
      stdout.off("resize", paint);
      stdout.write(LEAVE_SCREEN);
      if (stdin.isTTY) stdin.off("data", onKeys).pause().setRawMode?.(false);
    },
  };
}
