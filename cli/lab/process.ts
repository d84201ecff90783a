import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { packageRoot } from "../../agent/base/package.js";
import { waitFor } from "./wait.js";

const KEPT_OUTPUT_CHARACTERS = 4 << 20;
const STOP_GRACE_MS = 10_000;

export interface SpawnOptions {
  /** Pin it to this core. */
  readonly cpu?: number;
  readonly env?: Record<string, string>;
  readonly cwd?: string;
}

export interface Outcome {
  readonly code: number | null;
  readonly signal: NodeJS.Signals | null;
  readonly stdout: string;
  readonly stderr: string;
}

/** The command line that runs a compiled module, named from the package's root, such as "cli/main.js". */
export function nodeCommand(module: string): string[] {
  return [process.execPath, join(packageRoot, "dist", module)];
}

/** Signals a process, or a group by its negated id, that may have ended already. */
export function signalIfAlive(id: number, signal: NodeJS.Signals): void {
  try {
    process.kill(id, signal);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ESRCH") throw error;
  }
}

/** A child in a process group of its own, so that Ctrl-C reaches only the lab, which ends things in order. */
export class LabProcess {
  readonly child: ChildProcessWithoutNullStreams;
  readonly exited: Promise<Outcome>;
  stdout = "";
  stderr = "";
  running = true;

  constructor(
    readonly command: readonly string[],
    { cpu, env, cwd }: SpawnOptions = {},
  ) {
    const [program, ...args] = cpu === undefined ? command : ["taskset", "-c", String(cpu), ...command];
    this.child = spawn(program, args, { detached: true, cwd, env: { ...process.env, ...env } });
    for (const stream of ["stdout", "stderr"] as const) {
      this.child[stream].setEncoding("utf8").on("data", (text: string) => {
        this[stream] = (this[stream] + text).slice(-KEPT_OUTPUT_CHARACTERS);
      });
    }
    // A child may end without reading its input; its outcome tells the rest.
    this.child.stdin.on("error", () => {});
    this.child.on("error", (error) => {
      this.stderr += error.message;
    });
    this.exited = new Promise((resolve) => {
      this.child.on("close", (code, signal) => {
        this.running = false;
        resolve({ code, signal, stdout: this.stdout, stderr: this.stderr });
      });
    });
  }

  get pid(): number {
    if (this.child.pid === undefined) throw new Error(`Could not start ${this.command.join(" ")}.`);
    return this.child.pid;
  }

  signal(signal: NodeJS.Signals): void {
    this.child.kill(signal);
  }

  /** Resolves once every thread has stopped, which is some time after the signal. SIGCONT undoes it. */
  freeze(): Promise<void> {
    this.signal("SIGSTOP");
    const threads = `/proc/${this.pid}/task`;
    const hasStopped = (id: string): boolean => /^State:\s+T/m.test(readFileSync(`${threads}/${id}/status`, "utf8"));
    return this.until("it stopped", () => readdirSync(threads).every(hasStopped));
  }

  /** Ends it and its children at once. */
  kill(): void {
    if (this.running && this.child.pid) signalIfAlive(-this.child.pid, "SIGKILL");
  }

  /** Asks it to end, and kills it if it will not. */
  async stop(signal: NodeJS.Signals = "SIGTERM"): Promise<Outcome> {
    this.signal(signal);
    const insist = setTimeout(() => this.kill(), STOP_GRACE_MS);
    return this.exited.finally(() => clearTimeout(insist));
  }

  /** As `waitFor`, but fails at once, with the process's own words, if it ends first. */
  async until(what: string, probe: () => unknown): Promise<void> {
    await waitFor(what, async () => {
      if (await probe()) return true;
      if (!this.running) throw new Error(`The process ended before ${what}:\n${this.stderr}`);
      return false;
    });
  }

  untilOutput(pattern: RegExp): Promise<void> {
    return this.until(`the output ${pattern}`, () => pattern.test(this.stdout) || pattern.test(this.stderr));
  }
}
