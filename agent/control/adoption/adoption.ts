import { existsSync } from "node:fs";
import type { Log } from "../../base/log.js";
import { Serial } from "../../base/serial.js";
import { AdopterLink, lackOfPrivilege, openAdopter, silence } from "./link.js";
import type { Obstacle, Report, SocketOutcome, Target } from "./protocol.js";
import { agreedTargets } from "./targets.js";

const RECONNECT_MS = { first: 500, longest: 30_000 };

const adopts = (targets: readonly Target[]): boolean => targets.some(({ queue }) => queue > 0);

/** An adopter at work, on its way from one agent to another. It undoes all when the last copy of `fd` closes. */
export interface LentAdopter {
  readonly fd: number | undefined;
  readonly targets: readonly Target[];
}

/** Keeps an adopter at work for as long as any listener adopts, and knows what it has done. */
export class Adoption {
  targets: readonly Target[] = [];
  private readonly journal: string;
  private readonly changes = new Serial();
  private link: AdopterLink | undefined;
  private report: Report | undefined;
  private lost: Obstacle | undefined;
  private isLent = false;
  private reconnectMs = RECONNECT_MS.first;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    controlSocket: string,
    private readonly log: Log,
  ) {
    this.journal = `${controlSocket}.adopted`;
  }

  /** Lets go of the servers that `next` does not adopt. Their guards must stay until this resolves. */
  narrowTo(next: readonly Target[]): Promise<void> {
    return this.follow(agreedTargets(this.targets, next));
  }

  /** The guards for these targets must be in place. With none, the adopter ends. */
  follow(targets: readonly Target[]): Promise<void> {
    this.targets = targets;
    return this.changes.run(() => this.tell());
  }

  /** Gives the adopter up with nothing undone. */
  lend(): Promise<LentAdopter> {
    return this.changes.run(async () => {
      clearTimeout(this.timer);
      const lent = { fd: this.link?.detach(), targets: this.targets };
      this.link = undefined;
      this.targets = [];
      this.isLent = true;
      return lent;
    });
  }

  /** Goes on where `lend` stopped, in this process or another. */
  takeOver({ fd, targets }: LentAdopter): Promise<void> {
    this.isLent = false;
    if (fd !== undefined) this.attach(fd);
    return this.follow(targets);
  }

  get legacyTables(): Report["legacyTables"] {
    return this.report?.legacyTables;
  }

  outcomeOf(inode: number): SocketOutcome | undefined {
    return this.report?.sockets.find((socket) => socket.inode === inode);
  }

  /** What keeps the adopter from all of a listener's sockets. */
  obstacleFor(listen: string): Obstacle | undefined {
    return lackOfPrivilege() ?? this.lost ?? this.report?.refused[listen];
  }

  private async tell(): Promise<void> {
    clearTimeout(this.timer);
    if (this.isLent) return;
    const { targets } = this;
    // A journal with no adopter is the work of one that was killed.
    if (!this.link && (adopts(targets) || existsSync(this.journal)) && !lackOfPrivilege()) this.connect();
    await this.link?.wish(targets);
    if (adopts(targets)) return;
    this.link?.close();
    this.link = this.report = this.lost = undefined;
  }

  private connect(): void {
    try {
      this.attach(openAdopter(this.journal));
    } catch (error) {
      this.lose(silence(error));
    }
  }

  private attach(fd: number): void {
    const link: AdopterLink = new AdopterLink(fd, {
      onReport: (report) => this.link === link && this.hear(report),
      onLost: (obstacle) => this.link === link && this.lose(obstacle),
    });
    this.link = link;
  }

  private hear(report: Report): void {
    for (const { inode, port, server, adopted, obstacle } of report.sockets) {
      const before = this.outcomeOf(inode);
      if (adopted && !before?.adopted) this.log.info({ port, server }, "turned Fast Open on in a server's socket");
      if (obstacle && !before?.obstacle) this.log.warn({ port, ...obstacle }, "could not change a server's socket");
    }
    this.report = report;
    this.lost = undefined;
    this.reconnectMs = RECONNECT_MS.first;
  }

  private lose(obstacle: Obstacle): void {
    if (!this.lost) this.log.warn({ ...obstacle }, "lost the adopter");
    this.link = this.report = undefined;
    this.lost = obstacle;
    if (!adopts(this.targets)) return;
    this.timer = setTimeout(() => this.follow(this.targets), this.reconnectMs).unref();
    this.reconnectMs = Math.min(2 * this.reconnectMs, RECONNECT_MS.longest);
  }
}
