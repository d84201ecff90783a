import { type ChildProcess, execFile, spawn } from "node:child_process";
import { promisify } from "node:util";
import { close } from "../linux/libc.js";
import { connectedPair } from "../linux/unix.js";
import { CHANNEL_VARIABLE, type Messages } from "./messages.js";
import { Channel } from "./state/channel.js";

const CHANNEL_FD = 3;
const VERSION_TIMEOUT_MS = 20_000;

/** The command that started this process, run again: whatever is installed there now. */
export class NewProcess {
  readonly channel: Channel<Messages>;
  /** Says how it ended. */
  readonly ended: Promise<string>;
  private readonly child: ChildProcess;

  constructor() {
    const [ours, theirs] = connectedPair();
    this.channel = new Channel<Messages>(ours).impatient();
    try {
      // In a session of its own, so that a terminal's Ctrl-C does not reach it twice.
      this.child = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
        stdio: ["ignore", "inherit", "inherit", theirs],
        env: { ...process.env, [CHANNEL_VARIABLE]: String(CHANNEL_FD) },
        detached: true,
      });
    } catch (error) {
      close(ours);
      throw error;
    } finally {
      close(theirs);
    }
    this.ended = new Promise((resolve) => {
      this.child.on("error", (error) => resolve(`it could not be started (${error.message})`));
      this.child.on("exit", (code, signal) => resolve(signal ? `${signal} ended it` : `it exited with status ${code}`));
    });
  }

  get pid(): number {
    return this.child.pid ?? 0;
  }

  get alive(): boolean {
    return this.child.exitCode === null && this.child.signalCode === null;
  }

  /** It gets no chance to tidy up, which would undo what the old agent still needs. */
  async kill(): Promise<void> {
    this.child.kill("SIGKILL");
    await this.ended;
  }

  letGo(): void {
    this.child.unref();
  }
}

/** What the installed command says when it cannot even start. The new agent's own words went to the log. */
export async function startUpFailure(): Promise<string | undefined> {
  const args = [...process.execArgv, process.argv[1], "--version"];
  try {
    await promisify(execFile)(process.execPath, args, { timeout: VERSION_TIMEOUT_MS });
    return undefined;
  } catch (error) {
    return /^\w*Error\b.*/m.exec((error as { stderr?: string }).stderr ?? "")?.[0];
  }
}
