import type { Connection } from "../connection/connection.js";
import type { Core } from "../core.js";
import type { Listener } from "../listener.js";
import { NEVER } from "../support/clock.js";
import { Alarm } from "../support/timer-wheel.js";
import { Census, type Claimant } from "./census.js";
import type { Resource } from "./resource.js";

/** A census reads the whole flow table, so the larger that is, the longer one must serve. */
const SLOTS_PER_MS = 256;
const SHORTEST_LIFE_MS = 10;

/** Decides who gives way when something runs out. It keeps nothing that it cannot count again. */
export class Arbiter {
  private readonly censuses = new Map<Resource, Census>();
  private readonly alarm = new Alarm(() => this.forget());
  private changesLeft = 0;

  constructor(private readonly core: Core) {}

  censusOf(resource: Resource): Census {
    let census = this.censuses.get(resource);
    if (census !== undefined) return census;
    if (this.censuses.size === 0) {
      const { flows, wheel, clock } = this.core;
      this.changesLeft = (flows.size >> 3) + (flows.slots >> 10);
      wheel.set(this.alarm, clock.afterMillis(Math.max(flows.slots / SLOTS_PER_MS, SHORTEST_LIFE_MS)));
    }
    census = new Census(this.core, resource);
    this.censuses.set(resource, census);
    return census;
  }

  /** Whether `displace` would find somebody now. */
  wouldDisplace(resource: Resource, claimant: Claimant): boolean {
    return this.censusOf(resource).choose(claimant, undefined) !== undefined;
  }

  /** Makes one connection other than `spared` give way, and returns it. The claimant must have proven its address. */
  displace(resource: Resource, claimant: Claimant, spared?: Connection): Connection | undefined {
    const census = this.censusOf(resource);
    return census.transfer(census.choose(claimant, spared), claimant);
  }

  /** For when `displace` has found nobody, and the claimant cannot wait for a crowd to turn out slow. */
  displaceInHaste(resource: Resource, claimant: Claimant): Connection | undefined {
    const census = this.censusOf(resource);
    return census.transfer(census.chooseInHaste(claimant), claimant);
  }

  /** Makes the listener's greatest holder give way, for a claimant that another worker has. */
  shed(resource: Resource, listener: Listener): void {
    const census = this.censusOf(resource);
    const choice = census.greatestOf(listener);
    if (choice !== undefined) census.reclaim(choice);
  }

  /** A connection opened or closed. */
  noteChange(): void {
    if (this.censuses.size > 0 && this.changesLeft-- === 0) this.forget();
  }

  forget(): void {
    this.censuses.clear();
    this.core.wheel.set(this.alarm, NEVER);
  }
}
