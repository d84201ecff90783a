import { fstatSync } from "node:fs";
import { messageOf } from "../base/error.js";
import type { Obstacle, SocketOutcome } from "../control/adoption/protocol.js";
import { type BoundTarget, queueFor } from "../control/adoption/targets.js";
import { borrowDescriptor, isOfOurNetwork } from "../linux/borrow.js";
import { findHolders, type Holder } from "../linux/holders.js";
import { getSocketOption, hasErrorCode, setSocketOption } from "../linux/libc.js";
import { type ListeningSocket, listeningSockets } from "../linux/listening.js";
import { IPPROTO_TCP, localEndpoint } from "../linux/socket.js";
import { readSysctl } from "../linux/sysctl.js";
import type { Journal } from "./journal.js";

const TCP_FASTOPEN = 23;
/** A search that finds nothing reads all of /proc, so the wait doubles each time. */
const RETRY_MS = { first: 100, longest: 600_000 };
/** A server may pause a socket and listen on it again, as HAProxy does. It must then still count as ours. */
const REMEMBERED_ABSENT = 256;

const NOT_FOUND: Obstacle = {
  reason: "No process that tfoctl may inspect holds the server's socket.",
  remedy: "Run tfoctl in the host's PID namespace and as root, or turn Fast Open on in the server.",
};

/** The latest try at giving a socket a queue. */
interface Attempt {
  readonly queue: number;
  readonly holder?: Holder;
  readonly obstacle?: Obstacle;
  readonly failures: number;
  readonly retryAt: number;
}

function obstacleOf(error: unknown, { name }: Holder): Obstacle {
  if (!hasErrorCode(error, "EPERM", "EACCES")) {
    const reason = `Could not set the Fast Open queue of ${name}: ${messageOf(error)}.`;
    return { reason, remedy: "Turn Fast Open on in the server. Before Linux 6.2, an MPTCP socket cannot have it." };
  }
  return {
    reason: `The kernel denies tfoctl the socket of ${name}: ${messageOf(error)}.`,
    remedy: "Allow ptrace in kernel.yama.ptrace_scope, SELinux or AppArmor, or turn Fast Open on in the server.",
  };
}

/** Sets TCP_FASTOPEN on other processes' listening sockets, and takes it off again. */
export class Adopter {
  private attempts = new Map<string, Attempt>();

  constructor(private readonly journal: Journal) {}

  /** While no socket is new and no target has changed, this is one question to the kernel, and reads nothing in /proc. */
  async follow(targets: readonly BoundTarget[], signal?: AbortSignal): Promise<SocketOutcome[]> {
    const { sockets: ours } = this.journal;
    const ports = [...targets.map(({ binding }) => binding), ...ours.values()].map(({ port }) => port);
    const sockets = listeningSockets(ports).filter((each) => ours.has(each.cookie) || queueFor(each, targets) > 0);
    const due = sockets.filter((socket) => {
      const last = this.attempts.get(socket.cookie);
      return last?.queue !== queueFor(socket, targets) || last.retryAt <= performance.now();
    });
    if (due.length > 0) await this.visit(due, targets, signal);
    this.forgetAbsent(sockets, REMEMBERED_ABSENT);
    return sockets.map(({ cookie, inode, port }) => {
      const { holder, obstacle } = this.attempts.get(cookie) ?? {};
      return { inode, port, server: holder?.name, adopted: ours.has(cookie) && !obstacle, obstacle };
    });
  }

  /** Undoes all, and returns the sockets on which that failed. They stay in the journal. */
  async release(): Promise<SocketOutcome[]> {
    this.attempts.clear();
    const stuck = (await this.follow([])).filter(({ obstacle }) => obstacle);
    this.forgetAbsent(listeningSockets(stuck.map(({ port }) => port)), 0);
    this.journal.save();
    return stuck;
  }

  private async visit(due: ListeningSocket[], targets: readonly BoundTarget[], signal?: AbortSignal): Promise<void> {
    const byInode = new Map(due.map((socket) => [socket.inode, socket]));
    const wanted = new Set(byInode.keys());
    const failed = new Map<number, Pick<Attempt, "holder" | "obstacle">>();
    const giveUp = (): void => wanted.clear();
    signal?.addEventListener("abort", giveUp);
    const likely = [...this.journal.sockets.values()].map(({ pid }) => pid).reverse();
    for await (const holder of findHolders(wanted, likely)) {
      const socket = byInode.get(holder.inode) as ListeningSocket;
      const queue = queueFor(socket, targets);
      try {
        borrowDescriptor(holder.pid, holder.fd, (fd) => this.setQueue(fd, socket, holder, queue));
        this.attempts.set(socket.cookie, { queue, holder, failures: 0, retryAt: Number.POSITIVE_INFINITY });
        wanted.delete(holder.inode);
      } catch (error) {
        // Another process may hold it too.
        failed.set(holder.inode, { holder, obstacle: obstacleOf(error, holder) });
      }
    }
    signal?.removeEventListener("abort", giveUp);
    for (const socket of due.filter(({ inode }) => wanted.has(inode))) {
      const failures = this.attempts.get(socket.cookie)?.failures ?? 0;
      const retryAt = performance.now() + Math.min(RETRY_MS.first * 2 ** failures, RETRY_MS.longest);
      const cause = failed.get(socket.inode) ?? { obstacle: NOT_FOUND };
      this.attempts.set(socket.cookie, { queue: queueFor(socket, targets), ...cause, failures: failures + 1, retryAt });
    }
  }

  private setQueue(fd: number, { cookie, inode, port }: ListeningSocket, { pid }: Holder, wanted: number): void {
    // The process may have reused the descriptor since we looked, and inode numbers repeat.
    if (fstatSync(fd).ino !== inode || !isOfOurNetwork(fd) || localEndpoint(fd).port !== port) {
      throw new Error("its descriptor has become another socket");
    }
    const [found] = getSocketOption(fd, IPPROTO_TCP, TCP_FASTOPEN, new Int32Array(1));
    const isServersOwn = found !== 0 && found !== this.journal.sockets.get(cookie)?.queue;
    // The kernel cuts it to this without a word.
    const queue = Math.min(wanted, Number(readSysctl("net.core.somaxconn") ?? wanted));
    if (!isServersOwn && queue > 0) {
      this.journal.sockets.set(cookie, { port, queue, pid });
      this.journal.save();
    }
    if (!isServersOwn && queue !== found) setSocketOption(fd, IPPROTO_TCP, TCP_FASTOPEN, queue);
    if ((isServersOwn || queue === 0) && this.journal.sockets.delete(cookie)) this.journal.save();
  }

  private forgetAbsent(present: readonly ListeningSocket[], spared: number): void {
    const cookies = new Set(present.map(({ cookie }) => cookie));
    this.attempts = new Map([...this.attempts].filter(([cookie]) => cookies.has(cookie)));
    const absent = [...this.journal.sockets.keys()].filter((cookie) => !cookies.has(cookie));
    for (const cookie of absent.reverse().slice(spared)) this.journal.sockets.delete(cookie);
  }
}
