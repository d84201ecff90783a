import type { Aged } from "../../base/age-list.js";
import { LinkHeader } from "../../wire/link.js";
import type { Route } from "../../wire/write-frame.js";
import type { Core } from "../core.js";
import type { Attempt } from "../fast-open/client.js";
import type { FlowId } from "../flow-table.js";
import type { Handshake } from "../handshake/handshake.js";
import type { NextHop } from "../host.js";
import type { Listener } from "../listener.js";
import type { Recovery } from "../loss/recovery.js";
import { RoundTrip } from "../loss/round-trip.js";
import { Receiver } from "../receive/receiver.js";
import { Path } from "../send/path.js";
import { Sender } from "../send/sender.js";
import type { CloseReason, StreamHandler, StreamInfo } from "../stream/stream.js";
import { NEVER } from "../support/clock.js";
import { Timer } from "../support/timer-wheel.js";
import type { Tcpct } from "../tcpct/tcpct.js";
import { CLOSED, type State } from "./state.js";
import type { Timestamps } from "./timestamps.js";

// What the handshake agreed on.
export const USES_SACK = 0x1;
export const USES_SCALING = 0x2;
export const USES_ECN = 0x4;
// What the application has seen or asked for.
export const WAS_ESTABLISHED = 0x8;
export const RELEASED = 0x10;
export const NAGLE = 0x20;
export const WANTS_ROOM = 0x40;
// What is owed to the peer, beside the Receiver's ACKs.
export const OWES_RESET = 0x80;
export const OWES_PROBE = 0x100;
export const OWES_ECN_ECHO = 0x200;
export const OWES_WINDOW_REDUCED = 0x400;
/** The persist timer overrides silly-window avoidance once. */
export const MAY_SEND_SHORT = 0x800;
// The connection's place in the engine.
export const IN_SEND_QUEUE = 0x1000;
export const HOLDS_CONNECTION_GAUGE = 0x2000;
/** The engine saw the SYN, and it had no data. */
export const HAD_BARE_SYN = 0x4000;
/** Bytes arrived that the application will never read, so the connection must end in a reset. */
export const LOST_DATA = 0x8000;
/** The application aborted it, and is to hear no more. */
export const ABANDONED = 0x10000;

// News for the handler, in the order in which it is told.
export const ON_ACCEPT = 0x1;
export const ON_ESTABLISHED = 0x2;
export const ON_READABLE = 0x4;
export const ON_WRITABLE = 0x8;
export const ON_CLOSE = 0x10;

const DEFAULT_USER_TIMEOUT_MS = 120_000;

/** A connection's deadlines. The wheel holds only the nearest. */
export class Deadlines extends Timer {
  /** For a SYN, for data, or for a probe of a closed window. */
  retransmit: number = NEVER;
  tailProbe: number = NEVER;
  delayedAck: number = NEVER;
  keepAlive: number = NEVER;
  giveUp: number = NEVER;
  userTimeoutMs: number = DEFAULT_USER_TIMEOUT_MS;
  keepAliveMs = 0;
  /** Probes since the peer was last heard, and since its window closed. */
  unansweredProbes = 0;
  windowProbes = 0;

  constructor(readonly connection: Connection) {
    super();
  }
}

/** The transmission control block: only state. Each mechanism is a module of functions over it. */
export class Connection implements Route, NextHop, Aged<Connection> {
  state: State = CLOSED;
  flags = 0;
  events = 0;
  opened: StreamInfo["opened"] = "plain";
  closeReason: CloseReason = "closed";
  handler: StreamHandler | undefined = undefined;
  readonly link: LinkHeader = new LinkHeader();
  readonly receiver: Receiver = new Receiver();
  readonly roundTrip: RoundTrip = new RoundTrip();
  readonly deadlines: Deadlines = new Deadlines(this);
  readonly sender: Sender;
  readonly path: Path;
  readonly openedAt: number;
  /** The tick up to which its traffic has paid for its place. */
  keptUpUntil: number;

  // These exist only where, or while, they are needed.
  handshake: Handshake | undefined = undefined;
  timestamps: Timestamps | undefined = undefined;
  recovery: Recovery | undefined = undefined;
  tcpct: Tcpct | undefined = undefined;
  /** Our own fast open, until the path has shown that it works after the handshake too. */
  trial: Attempt | undefined = undefined;

  older: Connection | undefined = undefined;
  newer: Connection | undefined = undefined;

  constructor(
    readonly core: Core,
    readonly endpoints: FlowId,
    /** Undefined for a connection that we opened. */
    readonly listener: Listener | undefined,
    initialSequence: number,
  ) {
    this.sender = new Sender(initialSequence);
    this.path = new Path(core.mtu);
    this.openedAt = this.keptUpUntil = core.clock.tick;
  }

  get remoteAddress(): string {
    return this.endpoints.remoteAddress;
  }

  get localAddress(): string {
    return this.endpoints.localAddress;
  }

  setNextHop(mac: Uint8Array): void {
    this.link.setDestination(mac);
  }

  has(flags: number): boolean {
    return (this.flags & flags) !== 0;
  }

  /** The next `transmit` will send what is due and bring the timers up to date. */
  schedule(): void {
    if (this.has(IN_SEND_QUEUE)) return;
    this.flags |= IN_SEND_QUEUE;
    this.core.sendable.push(this);
  }

  notify(events: number): void {
    if (this.events === 0) this.core.eventful.push(this);
    this.events |= events;
  }
}
