import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { Socket } from "node:net";
import { join } from "node:path";
import { packageRoot } from "../../base/package.js";
import { missingCapabilities } from "../../linux/capabilities.js";
import { close } from "../../linux/libc.js";
import { connectedPair, connectTo, duplicate } from "../../linux/unix.js";
import { reasonOf } from "../os-error.js";
import { type Obstacle, type Report, readMessages, type Target, type Wish } from "./protocol.js";

const MAX_REPORT_LENGTH = 16 << 20;
/** An adopter that takes longer is not given up, but nothing waits for it. */
const PATIENCE_MS = 15_000;

/** The socket on which systemd starts an adopter for us. The unit sets it. */
const adopterSocket = (): string | undefined => process.env.TFOCTL_ADOPTER_SOCKET || undefined;

/** Why this process can have no adopter, if it cannot. */
export function lackOfPrivilege(): Obstacle | undefined {
  if (adopterSocket() || missingCapabilities(["CAP_SYS_PTRACE"]).length === 0) return undefined;
  return {
    reason: "tfoctl lacks CAP_SYS_PTRACE, which it takes to reach the server's socket.",
    remedy: "Run it with sudo or as its systemd service, or turn Fast Open on in the server.",
  };
}

/** Has an adopter started, and gives the connection to it. */
export function openAdopter(journal: string): number {
  const path = adopterSocket();
  if (path) return connectTo(path);
  const [ours, theirs] = connectedPair();
  const command = [join(packageRoot, "dist/cli/main.js"), "adopter", "--journal", journal];
  try {
    // In a session of its own, so that what kills our process group leaves it to clean up.
    const child = spawn(process.execPath, command, { stdio: [theirs, "ignore", "inherit"], detached: true, cwd: "/" });
    // A failure to start shows as the connection's end.
    child.on("error", () => {}).unref();
    return ours;
  } catch (error) {
    close(ours);
    throw error;
  } finally {
    close(theirs);
  }
}

export function silence(error?: unknown): Obstacle {
  const path = adopterSocket();
  return {
    reason: `The adopter${path ? ` at ${path}` : ""} does not answer: ${error ? reasonOf(error) : "it has ended"}.`,
    remedy: path ? "Run: systemctl status 'tfoctl-adopter*'" : "Look for its words in the agent's log.",
  };
}

export interface LinkEvents {
  onReport(report: Report): void;
  onLost(obstacle: Obstacle): void;
}

/** The connection to one adopter. Servers stay adopted for as long as any process holds its descriptor. */
export class AdopterLink {
  private readonly socket: Socket;
  private readonly waiting = new Map<string, () => void>();

  constructor(
    private readonly fd: number,
    { onReport, onLost }: LinkEvents,
  ) {
    this.socket = new Socket({ fd });
    this.socket.on("error", () => {});
    this.socket.on("close", () => {
      onLost(silence(this.socket.errored));
      for (const resolve of this.waiting.values()) resolve();
    });
    readMessages(this.socket, MAX_REPORT_LENGTH, (message) => {
      const report = message as Report | undefined;
      if (!report?.id) return;
      onReport(report);
      this.waiting.get(report.id)?.();
    });
  }

  /** Resolves once the adopter has done as wished, has gone, or has been slow. */
  async wish(targets: readonly Target[]): Promise<void> {
    const wish: Wish = { id: randomUUID(), targets };
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      this.waiting.set(wish.id, resolve);
      timer = setTimeout(resolve, PATIENCE_MS);
      this.socket.write(`${JSON.stringify(wish)}\n`);
    });
    clearTimeout(timer);
    this.waiting.delete(wish.id);
  }

  /** Closes this link, but not the connection, whose descriptor becomes the caller's. */
  detach(): number | undefined {
    const copy = this.socket.destroyed ? undefined : duplicate(this.fd);
    this.close();
    return copy;
  }

  close(): void {
    this.socket.destroy();
  }
}
