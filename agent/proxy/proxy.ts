import { getSystemErrorName } from "node:util";
import { AgeList } from "../base/age-list.js";
import { TfoctlError } from "../base/error.js";
import type { Log } from "../base/log.js";
import { Epoll } from "../linux/epoll.js";
import { narrowAddress } from "../linux/link.js";
import { descriptorLimit, inetAddress, type SocketAddress, unixAddress } from "../linux/socket.js";
import type { Acceptor } from "../tcp/stream/stream.js";
import { formatEndpoint, parseAddress } from "../wire/address.js";
import { ProxyDrop } from "./drops.js";
import { headerWriters } from "./header.js";
import { Relay, type RelayTimeouts, type Route } from "./relay.js";
import type { ProxyService, Upstream } from "./service.js";

const DEFAULT_TIMEOUTS: RelayTimeouts = { connectMs: 10_000, halfClosedMs: 60_000 };
const EXPIRY_CHECK_MS = 1000;
/** Kept for the control socket, the metrics endpoint and the files that a reload reads. */
const RESERVED_DESCRIPTORS = 64;
/** The kernel does not say when a Unix socket's backlog has room again. */
const BACKLOG_RETRY_MS = 1;

/**
 * A list whose timer runs only while it has members. It is not a Set, whose discarded tables would carry every closed
 * connection through to V8's old generation.
 */
class TimedList extends AgeList<Relay> {
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly intervalMs: number,
    private readonly visit: (list: TimedList) => void,
  ) {
    super();
  }

  override add(relay: Relay): void {
    super.add(relay);
    this.timer ??= setTimeout(() => this.ring(), this.intervalMs).unref();
  }

  private ring(): void {
    this.visit(this);
    if (this.size > 0) this.timer?.refresh();
    else this.timer = undefined;
  }
}

function expireAll(list: TimedList): void {
  for (let relay = list.oldest; relay !== undefined; ) {
    const { newer } = relay;
    relay.expire();
    relay = newer;
  }
}

function connectWhileThereIsRoom(list: TimedList): void {
  while (list.oldest?.connect());
}

function describe(upstream: Upstream): string {
  return upstream.kind === "unix" ? `unix:${upstream.path}` : formatEndpoint(upstream.host, upstream.port);
}

function socketAddressOf(upstream: Upstream): SocketAddress {
  if (upstream.kind === "unix") return unixAddress(upstream.path);
  const address = parseAddress(upstream.host);
  if (address) return inetAddress(narrowAddress(address), upstream.port);
  const problem = `The upstream's address ${upstream.host} cannot be used.`;
  throw new TfoctlError("TFOCTL_BAD_UPSTREAM", problem, "Give an IP address without a zone.");
}

/** The proxied connections of one thread. */
export class Proxies {
  private readonly epoll = new Epoll<Relay>();
  private readonly ticking = new TimedList(EXPIRY_CHECK_MS, expireAll);
  private readonly backlogs = new Map<string, TimedList>();
  private readonly counts = Object.fromEntries(ProxyDrop.names.map((name) => [name, 0]));

  constructor(
    private readonly log: Log,
    private readonly timeouts: RelayTimeouts = DEFAULT_TIMEOUTS,
  ) {}

  acceptor(listenerName: string, service: ProxyService): Acceptor {
    const upstream = describe(service.upstream);
    const backlog = this.backlogs.get(upstream) ?? new TimedList(BACKLOG_RETRY_MS, connectWhileThereIsRoom);
    if (service.upstream.kind === "unix") this.backlogs.set(upstream, backlog);
    const route: Route = {
      address: socketAddressOf(service.upstream),
      writeHeader: headerWriters[service.proxyProtocol],
      epoll: this.epoll,
      timeouts: this.timeouts,
      descriptorCeiling: descriptorLimit() - RESERVED_DESCRIPTORS,
      ticking: this.ticking,
      backlog,
      dropped: (reason, stream, errno) => {
        this.counts[reason]++;
        const client = formatEndpoint(stream.remoteAddress, stream.remotePort);
        const error = errno === 0 ? undefined : getSystemErrorName(-errno);
        // Bytes that follow the upstream's close, such as TLS's close_notify, are an everyday cause of resets.
        const level = error === "EPIPE" ? "debug" : "warn";
        this.log[level]({ listener: listenerName, upstream, client, reason, error }, ProxyDrop.meaning[reason]);
      },
    };
    return (stream) => {
      const relay = new Relay(route, stream);
      relay.start();
      return relay;
    };
  }

  drops(): Record<string, number> {
    return { ...this.counts };
  }

  /** Resets the connections that are left. */
  close(): void {
    for (const relay of this.epoll.members()) relay.abort();
    for (const backlog of this.backlogs.values()) while (backlog.oldest) backlog.oldest.abort();
    this.epoll.close();
  }
}
