import { isIP } from "node:net";
import { now } from "../base/clock.js";
import { messageOf, TfoctlError } from "../base/error.js";
import type { Log } from "../base/log.js";
import { narrowAddress } from "../linux/link.js";
import { inetAddress, type SocketAddress, unixAddress } from "../linux/socket.js";
import type { Scarcity, StreamHandler } from "../tcp/stream/stream.js";
import { parseAddress } from "../wire/address.js";
import type { UpstreamAnswer, UpstreamNews } from "./news.js";
import type { Resolver } from "./resolver.js";
import { portsHeldBy } from "./room.js";
import { describeUpstream, type Upstream } from "./service.js";
import { SparePorts } from "./spare-ports.js";

const RESOLVE_EVERY_MS = 5000;
/** A failure may mean that the name has moved, but a crowd of them must not become a crowd of queries. */
const RESOLVE_AFTER_FAILURE_MS = 1000;

/** One address of an upstream. Each has the whole range of local ports to itself. */
export class Target implements Scarcity {
  /** The sockets that hold a local port to it. */
  sockets = 0;
  readonly sparePorts = new SparePorts();

  constructor(
    /** An IP address; undefined for a Unix socket. */
    readonly host: string | undefined,
    readonly address: SocketAddress,
  ) {}

  isHeldBy(handler: StreamHandler): boolean {
    return portsHeldBy(handler) === this;
  }
}

/** Which addresses an upstream has, which of them to try first, and how it last answered. */
export class UpstreamChoice {
  /** The one that last accepted comes first. The list is replaced and never changed, so a caller may keep it. */
  targets: readonly Target[] = [];
  private answer: UpstreamAnswer = "unknown";
  private answeredAt = 0;
  private resolver: "idle" | "asked" | "stopped" = "stopped";
  private resolvedAt = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly upstream: Upstream,
    private readonly resolve: Resolver,
    private readonly log: Log,
  ) {
    if (upstream.kind === "unix") this.targets = [new Target(undefined, unixAddress(upstream.path))];
    else if (isIP(upstream.host) === 0) this.resolver = "idle";
    else this.targets = this.targetsAt([upstream.host], upstream.port);
    if (upstream.kind === "unix" || this.resolver === "idle" || this.targets.length > 0) return;
    const problem = `The upstream's address ${upstream.host} cannot be used.`;
    throw new TfoctlError("TFOCTL_BAD_UPSTREAM", problem, "Give an IP address without a zone.");
  }

  /** The name has neither resolved nor failed yet. */
  get awaitsResolver(): boolean {
    return this.targets.length === 0 && this.answer === "unknown";
  }

  accepted(target: Target): void {
    this.note("accepted");
    if (this.targets[0] === target || !this.targets.includes(target)) return;
    this.targets = [target, ...this.targets.filter((each) => each !== target)];
  }

  /** No address took a connection. */
  failed(answer: UpstreamAnswer): void {
    this.note(answer);
    if (now() - this.resolvedAt >= RESOLVE_AFTER_FAILURE_MS) void this.refresh();
  }

  news(): UpstreamNews {
    return { answer: this.answer, at: this.answeredAt, addresses: this.targets.flatMap(({ host }) => host ?? []) };
  }

  /** Resolves the name now, and from then on at intervals. If that fails, the last addresses stay in use. */
  async refresh(): Promise<void> {
    const { upstream } = this;
    if (this.resolver !== "idle" || upstream.kind === "unix") return;
    this.resolver = "asked";
    clearTimeout(this.timer);
    try {
      this.adopt(this.targetsAt(await this.resolve(upstream.host), upstream.port));
    } catch (error) {
      if (this.targets.length === 0) this.note("unresolved");
      const fields = { upstream: describeUpstream(upstream), error: messageOf(error), kept: this.targets.length };
      this.log.warn(fields, "The upstream's name does not resolve");
    }
    this.resolvedAt = now();
    if (this.resolver !== "asked") return;
    this.resolver = "idle";
    this.timer = setTimeout(() => this.refresh(), RESOLVE_EVERY_MS).unref();
  }

  stop(): void {
    this.resolver = "stopped";
    clearTimeout(this.timer);
  }

  /** Known addresses keep their order, so that a resolver that rotates its answers does not spread the load. */
  private adopt(found: readonly Target[]): void {
    if (found.length === 0) throw new Error("it has no usable address");
    const kept = this.targets.filter((known) => found.some(({ host }) => host === known.host));
    const added = found.filter(({ host }) => !kept.some((known) => known.host === host));
    // What other addresses answered says nothing of these.
    if (kept.length === 0) this.note("unknown");
    this.targets = [...kept, ...added];
  }

  private targetsAt(hosts: readonly string[], port: number): Target[] {
    return [...new Set(hosts)].flatMap((host) => {
      const address = parseAddress(host);
      return address ? new Target(host, inetAddress(narrowAddress(address), port)) : [];
    });
  }

  private note(answer: UpstreamAnswer): void {
    this.answer = answer;
    this.answeredAt = now();
  }
}
