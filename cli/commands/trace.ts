import { once } from "node:events";
import { createWriteStream } from "node:fs";
import type { Writable } from "node:stream";
import { finished } from "node:stream/promises";
import type { Command } from "commander";
import { TfoctlError } from "../../agent/base/error.js";
import { reasonOf } from "../../agent/control/os-error.js";
import { ask } from "../../agent/control/socket/client.js";
import { MAX_TRACE_SAMPLING, type Request, type TraceEvent, type Where } from "../../agent/control/socket/protocol.js";
import type { TracedHandshake } from "../../agent/workers/contract.js";
import { type Environment, interruption } from "../environment.js";
import { formatClock, plural } from "../format.js";
import { jsonOption, type ReportOptions, socketOption, wholeNumber } from "../options.js";
import { pcapHeader, pcapRecord } from "../pcap.js";
import { fromOption, listenersAt, noListenerAt, portOption, whereOf } from "../selection.js";
import { isAccepted } from "../status-view.js";
import { type Palette, paletteFor, printLines, printWarning } from "../terminal.js";

const MORE_HELP = `
tcpdump cannot see an engine listener's traffic, or what XDP answers. --pcap
records all of the engine's frames, and those of the handshakes shown.

Examples:
  tfoctl trace --sample 1000              during a flood
  tfoctl trace --from 192.0.2.7           one client, with its frames if --pcap
  tfoctl trace --pcap - | tcpdump -nr -   frames in place of verdicts`;

interface Options extends ReportOptions, Where {
  readonly sample: number;
  readonly count?: number;
  readonly pcap?: string;
}

export function registerTrace(program: Command, environment: Environment): void {
  program
    .command("trace")
    .description("show each handshake's verdict and its reason, until Ctrl-C")
    .option("-s, --sample <n>", "show one handshake in this many", wholeNumber(MAX_TRACE_SAMPLING), 1)
    .option("-n, --count <handshakes>", "exit after this many", wholeNumber(Number.MAX_SAFE_INTEGER))
    .option("-w, --pcap <file>", 'also write frames to this file; "-" is standard output')
    .addOption(portOption())
    .addOption(fromOption())
    .addOption(socketOption())
    .addOption(jsonOption("print a line of JSON for each handshake"))
    .addHelpText("after", MORE_HELP)
    .action((options: Options) => new Trace(options, environment).run());
}

class Trace {
  private readonly quit: AbortController;
  private readonly palette: Palette;
  private capture: Writable | undefined;
  private handshakes = 0;
  private frames = 0;
  private lost = 0;

  constructor(
    private readonly options: Options,
    private readonly environment: Environment,
  ) {
    this.quit = interruption(environment);
    this.palette = paletteFor(environment, environment.stdout);
    environment.stdout.once("error", () => this.quit.abort());
  }

  async run(): Promise<void> {
    const { socket, sample, pcap } = this.options;
    const { signal } = this.quit;
    if (this.options.json && pcap === "-")
      printWarning(this.environment, "--json has no effect: with --pcap -, standard output carries only frames.");
    try {
      const where = whereOf(this.options);
      if (where && listenersAt(await ask(socket, { command: "status" }, { signal }), where).length === 0)
        printWarning(this.environment, noListenerAt(where));
      const settings = { every: sample, frames: pcap !== undefined };
      const request: Request = where
        ? { command: "trace_where", where, ...settings }
        : { command: "trace", ...settings };
      await ask(socket, request, { signal, onEvent: (event) => this.handle(event) });
      printLines(this.environment.stderr, ["The agent has stopped."]);
    } catch (error) {
      if (!signal.aborted) throw error;
    } finally {
      this.quit.abort();
      await this.closeCapture();
    }
    const frames = pcap === undefined ? "" : `, ${plural(this.frames, "frame")}`;
    printLines(this.environment.stderr, [`${plural(this.handshakes, "handshake")}${frames}.`]);
    if (this.lost > 0) printWarning(this.environment, `${this.lost} events came too fast to keep. Raise --sample.`);
  }

  private async handle(event: TraceEvent): Promise<void> {
    if (this.quit.signal.aborted) return;
    if ("tracing" in event) return this.begin();
    if ("lost" in event) {
      this.lost += event.lost;
    } else if ("frame" in event && this.capture) {
      this.frames++;
      const { time, length, base64 } = event.frame;
      await this.write(this.capture, pcapRecord(time, length, Buffer.from(base64, "base64")));
    } else if ("handshake" in event) {
      const line = this.options.json ? JSON.stringify(event.handshake) : describe(event.handshake, this.palette);
      if (this.options.pcap !== "-") await this.write(this.environment.stdout, `${line}\n`);
      if (++this.handshakes === this.options.count) this.quit.abort();
    }
  }

  /** The file is opened only once the agent has answered, so that a failed run does not empty an earlier capture. */
  private async begin(): Promise<void> {
    const { pcap } = this.options;
    if (pcap !== undefined) {
      // Frames hold other people's data.
      this.capture = pcap === "-" ? this.environment.stdout : createWriteStream(pcap, { mode: 0o600 });
      this.capture.once("error", () => this.quit.abort());
      await new Promise((resolve) => this.capture?.write(pcapHeader(), resolve));
    }
    if (!this.capture?.errored) printLines(this.environment.stderr, ["Tracing; Ctrl-C ends it."]);
  }

  /** Waiting here makes the agent leave events out, where we would otherwise queue them without bound. */
  private async write(output: Writable, data: string | Buffer): Promise<void> {
    if (!output.write(data)) await once(output, "drain", { signal: this.quit.signal });
  }

  private async closeCapture(): Promise<void> {
    if (!this.capture || this.options.pcap === "-") return;
    await finished(this.capture.end()).catch((error) => {
      const problem = `Cannot write ${this.options.pcap}: ${reasonOf(error)}.`;
      throw new TfoctlError("TFOCTL_FILE_UNWRITABLE", problem, "Choose a folder that exists and has room.");
    });
  }
}

function describe({ time, by, local, remote, action, reason, fastOpen }: TracedHandshake, palette: Palette): string {
  const words = [palette.dim(formatClock(time)), `${remote} > ${local}`, `${by}:`];
  words.push(action === "dropped" ? palette.red(action) : palette.bold(action));
  if (reason && reason !== "none") words.push(`reason=${reason}`);
  if (fastOpen) {
    const paint = isAccepted(fastOpen) ? palette.green : fastOpen === "cookie_requested" ? String : palette.yellow;
    words.push(`fast_open=${paint(fastOpen)}`);
  }
  return words.join(" ");
}
