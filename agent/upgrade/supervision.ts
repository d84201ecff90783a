import { writeSync } from "node:fs";
import { Socket } from "node:net";
import { createInterface } from "node:readline";
import { messageOf, TfoctlError } from "../base/error.js";
import type { Log } from "../base/log.js";
import { close } from "../linux/libc.js";
import { connectedPair, duplicate, sendDatagram } from "../linux/unix.js";

// Whoever started the first agent watches that process. systemd can be told to watch another. For anyone else, such as
// a shell or a container's runtime, the first process stays as a keeper. A socket, the lifeline, joins it to whichever
// agent serves: signals go one way and the exit status the other, and when either end dies, so does the other.

/** A supervisor that signals a whole group reaches the agent twice within this, once by way of the keeper. */
const ECHO_MS = 500;

interface End {
  readonly fd: number;
  readonly socket: Socket;
}

function open(fd: number, onLine: (line: string) => void): End {
  const socket = new Socket({ fd }).on("error", () => {});
  createInterface(socket)
    .on("line", onLine)
    .on("error", () => {});
  return { fd, socket };
}

export class Supervision {
  underSystemd: boolean = Boolean(process.env.NOTIFY_SOCKET) && process.env.SYSTEMD_EXEC_PID === String(process.pid);
  private onOrphaned: () => void = () => {};
  private readonly handlers = new Map<string, (origin: "direct" | "keeper") => void>();
  private agentEnd: End | undefined;
  private keeperFd: number | undefined;
  private keeperEnd: End | undefined;
  private exitStatus: number | undefined;
  private resigned = false;

  /** Ends a `systemctl start`. The variable may be left over from another service, so a failure stops nothing. */
  announceReadiness(log: Log): void {
    try {
      if (process.env.NOTIFY_SOCKET) sendDatagram(process.env.NOTIFY_SOCKET, "READY=1");
    } catch (error) {
      log.warn({ error: messageOf(error) }, "could not tell systemd that the agent serves");
    }
  }

  /** For when the keeper dies. */
  whenOrphaned(act: () => void): void {
    this.onOrphaned = act;
  }

  /** Returns what to call when this process itself gets the signal. */
  route(signal: NodeJS.Signals, act: () => void): () => void {
    let last = { origin: "", at: 0 };
    const handler = (origin: "direct" | "keeper"): void => {
      const isEcho = origin !== last.origin && performance.now() - last.at < ECHO_MS && last.origin !== "";
      last = { origin: isEcho ? "" : origin, at: performance.now() };
      if (this.resigned) this.keeperEnd?.socket.write(`${signal}\n`);
      else if (!isEcho) act();
    };
    this.handlers.set(signal, handler);
    return () => handler("direct");
  }

  /** The agent's end of the lifeline, for a successor. The caller closes it. */
  openLifeline(): number | undefined {
    if (this.underSystemd) return undefined;
    if (this.agentEnd) return duplicate(this.agentEnd.fd);
    if (this.keeperFd !== undefined) close(this.keeperFd);
    const [keeper, agent] = connectedPair();
    this.keeperFd = keeper;
    return agent;
  }

  holdLifeline(fd: number | undefined): void {
    if (fd === undefined) return;
    this.agentEnd = open(fd, (signal) => this.handlers.get(signal)?.("keeper"));
    const { socket } = this.agentEnd;
    socket.unref().on("close", () => this.resigned || this.onOrphaned());
    process.on("exit", (status) => {
      try {
        if (!socket.destroyed) writeSync(fd, `${status}\n`);
      } catch {
        // The keeper has gone too.
      }
    });
  }

  /** The successor has the lifeline now. */
  resign(): void {
    this.resigned = true;
    this.agentEnd?.socket.destroy();
    if (this.keeperFd === undefined) return;
    this.keeperEnd = open(this.keeperFd, (status) => {
      this.exitStatus = Number(status);
    });
  }

  succeededBy(next: { readonly pid: number; readonly alive: boolean }): void {
    if (!this.underSystemd) return;
    // At the last moment, so that a successor that has died by then fails the unit, which restarts it.
    process.on("exit", () => {
      if (next.alive) sendDatagram(process.env.NOTIFY_SOCKET ?? "", `MAINPID=${next.pid}`);
      else process.exitCode = 1;
    });
  }

  /** In a keeper, waits for the last agent, and gives its exit status. */
  async keep(): Promise<number | undefined> {
    const { socket } = this.keeperEnd ?? {};
    if (!socket) return undefined;
    if (!socket.closed) await new Promise((resolve) => socket.on("close", resolve));
    if (this.exitStatus !== undefined) return this.exitStatus;
    throw new TfoctlError("TFOCTL_AGENT_DIED", "The agent that had taken over was killed.", "Start the agent again.");
  }
}
