import type { Scarcity, Stream, StreamHandler } from "../tcp/stream/stream.js";
import type { ProxyDropReason } from "./drops.js";

/** No listener's limit counts a relay that has outlived its client. */
export const MOST_ORPHANS = 1024;

/** A relay, as one who holds a descriptor and a local port. */
export interface Holder extends StreamHandler {
  /** The ports of which it has one, while it has a socket. */
  readonly ports: Scarcity | undefined;
  drop(reason: ProxyDropReason, errno: number): void;
}

export function portsHeldBy(handler: StreamHandler): Scarcity | undefined {
  return (handler as Partial<Holder>).ports;
}

export const DESCRIPTORS: Scarcity = { isHeldBy: (handler) => portsHeldBy(handler) !== undefined };

/** Decides who gives way when descriptors or local ports run out. */
export class Room {
  /** Oldest first. */
  private readonly orphans = new Set<Holder>();

  addOrphan(orphan: Holder): void {
    this.orphans.add(orphan);
    if (this.orphans.size > MOST_ORPHANS) this.dropOrphan(DESCRIPTORS);
  }

  removeOrphan(orphan: Holder): void {
    this.orphans.delete(orphan);
  }

  /** Frees one for this stream: an orphan's, or else one of the greatest holder's. False if that is its own source. */
  make(scarcity: Scarcity, stream: Stream): boolean {
    if (this.dropOrphan(scarcity)) return true;
    const displaced = stream.displace(scarcity);
    // The engine's own call comes later, and by then the greatest holder might have taken the room again.
    displaced?.onClose("aborted");
    return displaced !== undefined;
  }

  private dropOrphan(scarcity: Scarcity): boolean {
    for (const orphan of this.orphans) {
      if (!scarcity.isHeldBy(orphan)) continue;
      orphan.drop("upstream_stalled", 0);
      return true;
    }
    return false;
  }
}
