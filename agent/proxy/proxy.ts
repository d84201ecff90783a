import { getSystemErrorName } from "node:util";
import type { Log } from "../base/log.js";
import { Epoll } from "../linux/epoll.js";
import { descriptorLimit } from "../linux/socket.js";
import { type KeepAlive, type StreamSockets, streamSockets } from "../linux/stream-sockets.js";
import type { Acceptor } from "../tcp/stream/stream.js";
import { formatEndpoint } from "../wire/address.js";
import { ProxyDrop } from "./drops.js";
import { headerWriters } from "./header.js";
import type { UpstreamNews } from "./news.js";
import { Relay } from "./relay.js";
import { type Resolver, systemResolver } from "./resolver.js";
import { Room } from "./room.js";
import type { Poller, ProxyTimeouts, Route } from "./route.js";
import { describeUpstream, type ProxyService } from "./service.js";
import { UpstreamChoice } from "./upstream-choice.js";
import { WaitList } from "./wait-list.js";

const DEFAULT_TIMEOUTS: ProxyTimeouts = { retryMs: 3000, connectMs: 10_000, halfClosedMs: 60_000 };
/** Kept for the control socket, the metrics endpoint and the files that a reload reads. */
const RESERVED_DESCRIPTORS = 64;
const SOON_MS = 10;
const LATER_MS = 1000;
/** The kernel does not say when a Unix socket's backlog has room again. */
const BACKLOG_RETRY_MS = 1;
/** The engine probes a client as often. */
const KEEP_ALIVE = { probes: 6, longestIntervalSeconds: 10 };
/** The most that TCP_KEEPIDLE takes. */
const LONGEST_IDLE_SECONDS = 32_767;

/** All that the proxy asks of the operating system. */
export interface ProxyHost {
  readonly sockets: StreamSockets;
  readonly poller: Poller;
  readonly resolve: Resolver;
  descriptorLimit(): number;
}

function linuxHost(): ProxyHost {
  return { sockets: streamSockets, poller: new Epoll(), resolve: systemResolver, descriptorLimit };
}

function keepAliveOf({ keepAliveMs }: ProxyService): KeepAlive | undefined {
  if (!keepAliveMs) return undefined;
  const idleSeconds = Math.min(Math.ceil(keepAliveMs / 1000), LONGEST_IDLE_SECONDS);
  const intervalSeconds = Math.min(idleSeconds, KEEP_ALIVE.longestIntervalSeconds);
  return { idleSeconds, intervalSeconds, probes: KEEP_ALIVE.probes };
}

/** The proxied connections of one thread. */
export class Proxies {
  private readonly soon = new WaitList(SOON_MS, "crowd");
  private readonly later = new WaitList(LATER_MS, "crowd");
  private readonly room = new Room();
  private readonly upstreams = new Map<string, Pick<Route, "choice" | "backlog">>();
  private readonly counts = Object.fromEntries(ProxyDrop.names.map((name) => [name, 0]));
  private readonly timeouts: ProxyTimeouts;

  constructor(
    private readonly log: Log,
    timeouts: Partial<ProxyTimeouts> = {},
    private readonly host: ProxyHost = linuxHost(),
  ) {
    this.timeouts = { ...DEFAULT_TIMEOUTS, ...timeouts };
  }

  acceptor(listenerName: string, service: ProxyService): Acceptor {
    const route = this.route(listenerName, service);
    return (stream) => {
      const relay = new Relay(route, stream);
      relay.start();
      return relay;
    };
  }

  route(listenerName: string, service: ProxyService): Route {
    const { host, log } = this;
    const upstream = describeUpstream(service.upstream);
    const shared = this.upstreams.get(upstream) ?? {
      choice: new UpstreamChoice(service.upstream, host.resolve, log),
      backlog: new WaitList(BACKLOG_RETRY_MS, "line"),
    };
    this.upstreams.set(upstream, shared);
    void shared.choice.refresh();
    return {
      ...shared,
      origin: { listener: listenerName, service },
      writeHeader: headerWriters[service.proxyProtocol],
      keepAlive: keepAliveOf(service),
      timeouts: this.timeouts,
      sockets: host.sockets,
      poller: host.poller,
      descriptorCeiling: host.descriptorLimit() - RESERVED_DESCRIPTORS,
      soon: this.soon,
      later: this.later,
      room: this.room,
      dropped: (reason, stream, errno) => {
        this.counts[reason]++;
        const client = formatEndpoint(stream.remoteAddress, stream.remotePort);
        const error = errno === 0 ? undefined : getSystemErrorName(-errno);
        // Bytes that follow the upstream's close, such as TLS's close_notify, are an everyday cause of resets.
        const level = error === "EPIPE" ? "debug" : "warn";
        log[level]({ listener: listenerName, upstream, client, reason, error }, ProxyDrop.meaning[reason]);
      },
    };
  }

  /** Forgets every upstream but these. Its connections go on. */
  retain(services: readonly ProxyService[]): void {
    const wanted = services.map(({ upstream }) => describeUpstream(upstream));
    for (const [name, { choice, backlog }] of this.upstreams) {
      if (wanted.includes(name) || backlog.size > 0) continue;
      choice.stop();
      this.upstreams.delete(name);
    }
  }

  drops(): Record<string, number> {
    return { ...this.counts };
  }

  news(): Record<string, UpstreamNews> {
    return Object.fromEntries([...this.upstreams].map(([name, { choice }]) => [name, choice.news()]));
  }

  /** Resets the connections that are left. */
  close(): void {
    const backlogs = [...this.upstreams.values()].map(({ backlog }) => backlog);
    for (const member of this.host.poller.members()) member.abort();
    for (const list of [this.soon, ...backlogs]) while (list.oldest) list.oldest.abort();
    this.retain([]);
    this.host.poller.close();
  }
}
