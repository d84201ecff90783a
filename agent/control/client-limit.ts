import type { Socket } from "node:net";

export const MAX_CLIENTS = 32;
export const CLIENT_DEADLINE_MS = 10_000;

export type Refusal = "too_many" | "too_slow" | "bad_request";
export type RefusalCounts = Record<Refusal, number>;

export const noRefusals = (): RefusalCounts => ({ too_many: 0, too_slow: 0, bad_request: 0 });

/**
 * Bounds a server's clients in number and in time. When it is full, the client that has kept us waiting longest makes
 * room, so idle connections cannot lock out an operator or a scrape.
 */
export class ClientLimit {
  private readonly clients = new Set<Socket>();
  /** Those that we are waiting on, oldest first, each with its deadline. */
  private readonly waiting = new Map<Socket, NodeJS.Timeout>();

  constructor(
    private readonly counts: RefusalCounts,
    /** May write a last word, just before the socket is destroyed. */
    private readonly explain: (socket: Socket, refusal: Refusal) => void = () => {},
  ) {}

  admit(socket: Socket): boolean {
    if (this.clients.size >= MAX_CLIENTS) {
      const [oldest = socket] = this.waiting.keys();
      this.refuse(oldest, "too_many");
      if (oldest === socket) return false;
    }
    this.clients.add(socket);
    socket.once("close", () => this.forget(socket));
    this.waitOn(socket);
    return true;
  }

  /** It is the client's turn, to send its request or to read the answer. */
  waitOn(socket: Socket): void {
    if (!this.clients.has(socket) || this.waiting.has(socket)) return;
    this.waiting.set(socket, setTimeout(() => this.refuse(socket, "too_slow"), CLIENT_DEADLINE_MS).unref());
  }

  /** It is our turn, for as long as it takes. */
  serve(socket: Socket): void {
    clearTimeout(this.waiting.get(socket));
    this.waiting.delete(socket);
  }

  refuse(socket: Socket, refusal: Refusal): void {
    this.counts[refusal]++;
    this.explain(socket, refusal);
    this.forget(socket);
    socket.destroy();
  }

  dropWaiting(): void {
    for (const socket of this.waiting.keys()) socket.destroy();
  }

  private forget(socket: Socket): void {
    this.serve(socket);
    this.clients.delete(socket);
  }
}
