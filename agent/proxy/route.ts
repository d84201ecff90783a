import type { Epoll, Polled } from "../linux/epoll.js";
import type { KeepAlive, StreamSockets } from "../linux/stream-sockets.js";
import type { Stream } from "../tcp/stream/stream.js";
import type { ProxyDropReason } from "./drops.js";
import type { HeaderWriter } from "./header.js";
import type { Room } from "./room.js";
import type { ProxyService } from "./service.js";
import type { UpstreamChoice } from "./upstream-choice.js";
import type { Waiter, WaitList } from "./wait-list.js";

export interface ProxyTimeouts {
  /** How long an upstream that fails at once is tried again. */
  readonly retryMs: number;
  /** How long an upstream has to accept, over all attempts. */
  readonly connectMs: number;
  /** How long one side may stand still once the other has closed or reset. */
  readonly halfClosedMs: number;
}

export type Poller = Pick<Epoll<Polled & Waiter>, "set" | "forget" | "members" | "close">;

/** What the connections of one listener share. */
export interface Route {
  /** All that it was made from. */
  readonly origin: { readonly listener: string; readonly service: ProxyService };
  readonly choice: UpstreamChoice;
  readonly writeHeader: HeaderWriter | undefined;
  readonly keepAlive: KeepAlive | undefined;
  readonly timeouts: ProxyTimeouts;
  readonly sockets: StreamSockets;
  readonly poller: Poller;
  /** Descriptors from this number up are left to the rest of the agent. */
  readonly descriptorCeiling: number;
  /** For waits of a few milliseconds, and of seconds. */
  readonly soon: WaitList;
  readonly later: WaitList;
  /** Those that wait for room in a Unix socket's backlog. */
  readonly backlog: WaitList;
  readonly room: Room;
  dropped(reason: ProxyDropReason, stream: Stream, errno: number): void;
}
