import { getSystemErrorName } from "node:util";
import { TfoctlError } from "../base/error.js";
import type { Log } from "../base/log.js";
import { Epoll } from "../linux/epoll.js";
import { narrowAddress } from "../linux/link.js";
import { descriptorLimit, inetAddress, type SocketAddress, unixAddress } from "../linux/socket.js";
import type { Acceptor } from "../tcp/stream.js";
import { formatEndpoint, parseAddress } from "../wire/address.js";
import type { ProxyService, Upstream } from "./contract.js";
import { ProxyDrop } from "./proxy-drops.js";
import { headerWriters } from "./proxy-header.js";
import { Relay, type RelayTimeouts, type Route } from "./relay.js";

const DEFAULT_TIMEOUTS: RelayTimeouts = { connect: 10, halfClosed: 60 };
/** Kept for the control socket, the metrics endpoint and the files that a reload reads. */
const RESERVED_DESCRIPTORS = 64;
/** The kernel does not say when a Unix socket's backlog has room again. */
const BACKLOG_RETRY_MS = 1;

/** A set of relays in order of arrival, with a timer that runs only while the set has members. */
class Waiting {
  readonly relays = new Set<Relay>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly intervalMs: number,
    private readonly visit: (relays: Set<Relay>) => void,
  ) {}

  get size(): number {
    return this.relays.size;
  }

  add(relay: Relay): void {
    this.relays.add(relay);
    this.timer ??= setTimeout(() => this.expire(), this.intervalMs).unref();
  }

  delete(relay: Relay): void {
    if (this.relays.size > 0) this.relays.delete(relay);
  }

  private expire(): void {
    this.visit(this.relays);
    if (this.relays.size > 0) this.timer?.refresh();
    else this.timer = undefined;
  }
}

function tickAll(relays: Set<Relay>): void {
  for (const relay of relays) relay.tick();
}

function connectWhileThereIsRoom(relays: Set<Relay>): void {
  for (const relay of relays) {
    if (!relay.connect()) return;
    relays.delete(relay);
  }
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
  private readonly ticking = new Waiting(1000, tickAll);
  private readonly counts = Object.fromEntries(ProxyDrop.names.map((name) => [name, 0]));

  constructor(
    private readonly log: Log,
    private readonly timeouts: RelayTimeouts = DEFAULT_TIMEOUTS,
  ) {}

  acceptor(listenerName: string, service: ProxyService): Acceptor {
    const upstream = describe(service.upstream);
    const route: Route = {
      address: socketAddressOf(service.upstream),
      writeHeader: headerWriters[service.proxyProtocol],
      epoll: this.epoll,
      timeouts: this.timeouts,
      descriptorCeiling: descriptorLimit() - RESERVED_DESCRIPTORS,
      ticking: this.ticking,
      backlog: new Waiting(BACKLOG_RETRY_MS, connectWhileThereIsRoom),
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
    for (const relay of [...this.epoll.members(), ...this.ticking.relays]) relay.abort();
    this.epoll.close();
  }
}
