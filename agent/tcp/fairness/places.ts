import { distance, plus } from "../../wire/sequence.js";
import { type Connection, HOLDS_CONNECTION_GAUGE, RELEASED } from "../connection/connection.js";
import { evict } from "../connection/lifecycle.js";
import { CLOSED } from "../connection/state.js";
import { Event } from "../counters.js";
import type { Listener } from "../listener.js";
import type { Scarcity } from "../stream/stream.js";
import type { Resource } from "./resource.js";

/** A connection keeps up by moving 250 bytes a second, so one that trickles falls behind as an idle one does. */
const MS_PER_BYTE = 4;
const PATIENCE_MS = 10_000;
/** Any traffic forgives the lag beyond this, which leaves the idle ones as the slowest. */
const MOST_LAG_MS = 2 * PATIENCE_MS;

const lagOf = ({ keptUpUntil, core }: Connection): number => distance(keptUpUntil, core.clock.tick) >>> 0;

/** Bytes arrived in order, or ours were acknowledged. */
export function noteTraffic(connection: Connection, bytes: number): void {
  const lag = Math.max(Math.min(lagOf(connection), MOST_LAG_MS) - bytes * MS_PER_BYTE, 0);
  connection.keptUpUntil = plus(connection.core.clock.tick, -lag);
}

/** A resource of which a connection holds one, or none. */
export class Place implements Resource {
  readonly patienceMs: number = PATIENCE_MS;
  readonly excess = 0;
  readonly yieldsToItself = false;

  constructor(
    private readonly heldBy: (connection: Connection) => boolean,
    private readonly event: Event,
  ) {}

  amountOf(connection: Connection): number {
    return this.heldBy(connection) ? 1 : 0;
  }

  lagOf(connection: Connection): number {
    return lagOf(connection);
  }

  /** Every source is owed one. */
  shareOf(): number {
    return 1;
  }

  reclaim(connection: Connection): void {
    evict(connection, this.event);
  }
}

const isOpen = (connection: Connection): boolean =>
  connection.state !== CLOSED && connection.has(HOLDS_CONNECTION_GAUGE);

/** The things that an engine has a fixed number of. */
export class Places {
  readonly inFlowTable: Place = new Place(
    (connection) => isOpen(connection) && connection.handshake?.transaction === undefined,
    Event.connection_evicted,
  );
  readonly amongClosing: Place = new Place(
    (connection) => connection.state !== CLOSED && connection.has(RELEASED),
    Event.closing_evicted,
  );
  private readonly others = new WeakMap<Listener | Scarcity, Place>();

  /** Under the listener's `max_connections`. */
  of(listener: Listener): Place {
    return (
      this.others.get(listener) ??
      this.define(listener, (connection) => connection.listener === listener && isOpen(connection))
    );
  }

  /** Something of the application's. A connection that is about to be told of its close has let go already. */
  for(scarcity: Scarcity): Place {
    const isHeld = (connection: Connection): boolean =>
      connection.handler !== undefined &&
      (connection.state !== CLOSED || connection.receiver.readable > 0) &&
      scarcity.isHeldBy(connection.handler);
    return this.others.get(scarcity) ?? this.define(scarcity, isHeld);
  }

  private define(key: Listener | Scarcity, heldBy: (connection: Connection) => boolean): Place {
    const place = new Place(heldBy, Event.connection_evicted);
    this.others.set(key, place);
    return place;
  }
}
