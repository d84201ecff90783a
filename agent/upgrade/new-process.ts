import { execFile, spawn, spawnSync } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { close } from "../linux/libc.js";
import { connectedPair } from "../linux/unix.js";
import { CHANNEL_VARIABLE, type Messages } from "./messages.js";
import { Channel } from "./state/channel.js";

const CHANNEL_FD = 3;
const ORPHAN_POLL_MS = 50;
const VERSION_TIMEOUT_MS = 20_000;

interface Started {
  readonly pid: number;
  /** Says how it ended. */
  readonly ended: Promise<string>;
  isAlive(): boolean;
  letGo(): void;
}

type Start = (command: readonly string[], channel: number, env: NodeJS.ProcessEnv) => Started;

/** False if the process has ended. The unit's view of /proc would hide it either way. */
function signal(pid: number, name: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(pid, name);
  } catch {
    return false;
  }
}

const asChild: Start = ([program, ...args], channel, env) => {
  // In a session of its own, so that a terminal's Ctrl-C does not reach it twice.
  const child = spawn(program, args, { stdio: ["ignore", "inherit", "inherit", channel], env, detached: true });
  return {
    pid: child.pid ?? 0,
    ended: new Promise((resolve) => {
      child.on("error", (error) => resolve(`it could not be started (${error.message})`));
      child.on("exit", (code, killer) => resolve(killer ? `${killer} ended it` : `it exited with status ${code}`));
    }),
    isAlive: () => child.pid !== undefined && child.exitCode === null && child.signalCode === null,
    letGo: () => child.unref(),
  };
};

/** By way of a shell that exits at once. On a stop, systemd waits only for a main process that was its own child. */
const asOrphan: Start = (command, channel, env) => {
  const { output, error } = spawnSync("/bin/sh", ["-c", '"$@" 4>&- & echo $! >&4', "sh", ...command], {
    stdio: ["ignore", "inherit", "inherit", channel, "pipe"],
    env,
  });
  const pid = Number(output?.[4]);
  if (!pid) throw error ?? new Error("the shell did not start it");
  const isAlive = (): boolean => signal(pid, 0);
  let wanted = true;
  const watch = async (): Promise<string> => {
    while (wanted && isAlive()) await sleep(ORPHAN_POLL_MS);
    return "it exited";
  };
  const letGo = (): void => {
    wanted = false;
  };
  return { pid, ended: watch(), isAlive, letGo };
};

/** The command that started this process, run again: whatever is installed there now. */
export class NewProcess {
  readonly channel: Channel<Messages>;
  private readonly started: Started;

  constructor(underSystemd: boolean) {
    const [ours, theirs] = connectedPair();
    this.channel = new Channel<Messages>(ours).impatient();
    const command = [process.execPath, ...process.execArgv, ...process.argv.slice(1)];
    const env = { ...process.env, [CHANNEL_VARIABLE]: String(CHANNEL_FD) };
    try {
      this.started = (underSystemd ? asOrphan : asChild)(command, theirs, env);
    } catch (error) {
      close(ours);
      throw error;
    } finally {
      close(theirs);
    }
  }

  get pid(): number {
    return this.started.pid;
  }

  get ended(): Promise<string> {
    return this.started.ended;
  }

  get alive(): boolean {
    return this.started.isAlive();
  }

  /** It gets no chance to tidy up, which would undo what the old agent still needs. */
  async kill(): Promise<void> {
    if (this.alive) signal(this.pid, "SIGKILL");
    await this.ended;
  }

  letGo(): void {
    this.started.letGo();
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
