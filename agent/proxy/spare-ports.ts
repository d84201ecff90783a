import { now } from "../base/clock.js";

export const MOST_SPARE_PORTS = 8192;
/** The kernel searches its whole range before it says that no port is free, so it is asked again only after this. */
const SHORTAGE_MS = 1000;

/**
 * Local ports that our own closed connections to one address have left in TIME-WAIT. Linux does not choose these by
 * itself for a minute, but lets a socket that is bound to one take it over, since timestamps keep the old segments out
 * (RFC 7323 section 5).
 */
export class SparePorts {
  private readonly ports: number[] = [];
  private shortUntil = 0;

  get full(): boolean {
    return this.ports.length >= MOST_SPARE_PORTS;
  }

  add(port: number): void {
    if (this.full) this.ports.shift();
    this.ports.push(port);
  }

  /**
   * A port to bind, or 0 to let the kernel choose. The newest goes first, so that few ports are ever bound: the kernel
   * gives a bound one to no other program.
   */
  take(): number {
    if (this.shortUntil === 0) return 0;
    if (now() < this.shortUntil) return this.ports.pop() ?? 0;
    this.shortUntil = 0;
    return 0;
  }

  /** The kernel has no port. Returns whether there is a spare one to try. */
  noteShortage(): boolean {
    this.shortUntil = now() + SHORTAGE_MS;
    return this.ports.length > 0;
  }
}
