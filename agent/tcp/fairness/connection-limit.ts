import type { Endpoints } from "../../wire/endpoints.js";
import type { Core } from "../core.js";
import { Drop } from "../counters.js";
import type { Listener } from "../listener.js";
import { NEVER } from "../support/clock.js";
import { Alarm } from "../support/timer-wheel.js";

const REPAY_INTERVAL_MS = 100;
/** The last 64th of the flow table is for handshakes, without which no newcomer could prove its address. */
const HANDSHAKE_SHARE_BITS = 6;

/**
 * Shares `max_connections` and the flow table among sources. A SYN only learns whether there would be a place, since
 * anyone can forge one. The ACK that proves the address takes it.
 */
export class ConnectionLimit {
  private readonly alarm = new Alarm(() => this.repay());

  constructor(private readonly core: Core) {}

  /** Why this client would find no place, if it would not. */
  refusalOf(listener: Listener, endpoints: Endpoints): Drop | undefined {
    const { arbiter, places } = this.core;
    if (listener.connections.value >= listener.settings.maxConnections && !this.mayOverdraw(listener)) {
      return arbiter.wouldDisplace(places.of(listener), { listener, endpoints }) ? undefined : Drop.max_connections;
    }
    if (!this.tableIsFull || arbiter.wouldDisplace(places.inFlowTable, { listener, endpoints })) return undefined;
    return Drop.flow_limit;
  }

  /** Takes a place for a client that has proven its address, or says why there is none. */
  take(listener: Listener, endpoints: Endpoints): Drop | undefined {
    const { arbiter, places } = this.core;
    const { connections, settings } = listener;
    if (connections.take(settings.maxConnections)) {
      if (this.tableIsFull && arbiter.displace(places.inFlowTable, { listener, endpoints }) === undefined) {
        connections.add(-1);
        return Drop.flow_limit;
      }
      return undefined;
    }
    const overdraws = this.mayOverdraw(listener);
    if (!overdraws && !arbiter.wouldDisplace(places.of(listener), { listener, endpoints })) return Drop.max_connections;
    // In this order, no other worker can take the place that is made.
    connections.add(1);
    if (overdraws) listener.overdrawn.add(1);
    else arbiter.displace(places.of(listener), { listener, endpoints });
    return undefined;
  }

  /** Call it when a listener has gained a connection. */
  watch(listener: Listener): void {
    const { wheel, clock } = this.core;
    if (this.alarm.deadline === NEVER && this.isCrowded(listener)) {
      wheel.set(this.alarm, clock.afterMillis(REPAY_INTERVAL_MS));
    }
  }

  stop(): void {
    this.core.wheel.set(this.alarm, NEVER);
  }

  get tableIsFull(): boolean {
    const { flows, timeWait, halfOpen, limits } = this.core;
    return flows.size - timeWait.size - halfOpen >= limits.flows - (limits.flows >> HANDSHAKE_SHARE_BITS);
  }

  /**
   * A worker can displace only its own connections, and the greatest holder may have put all of its on another. So one
   * that is far below its even share goes over the limit, and those above theirs repay that.
   */
  private mayOverdraw({ connections, settings }: Listener): boolean {
    const { workers } = this.core.limits;
    return workers > 1 && 2 * workers * (connections.own + 1) <= settings.maxConnections;
  }

  private isCrowded({ connections, settings }: Listener): boolean {
    const { workers } = this.core.limits;
    return workers > 1 && workers * connections.own > settings.maxConnections;
  }

  private repay(): void {
    const { arbiter, places, listeners } = this.core;
    for (const listener of listeners) {
      if (listener === undefined) continue;
      const { connections, overdrawn, settings } = listener;
      while (this.isCrowded(listener) && overdrawn.giveBack()) {
        if (connections.value > settings.maxConnections) arbiter.shed(places.of(listener), listener);
      }
      this.watch(listener);
    }
  }
}
