import { pattern } from "./application.js";
import type { Heard, Peer } from "./peer.js";
import { Rig } from "./rig.js";

// Segments hold 1,000 bytes and the round trip is 100 ms, so segment N starts at sequence number 1,000 N + 1.

export const numbers = (segments: Heard[]): number[] => segments.map(({ seq }) => (seq - 1) / 1000);
export const edge = (segment: number): number => segment * 1000 + 1;

/** Acknowledges `through` segments, and SACKs ranges of segments, each without its end. */
export function acknowledge(peer: Peer, through: number, ...ranges: [number, number][]): Heard[] {
  const sack = ranges.length > 0 ? ranges.map((range) => range.map(edge) as [number, number]) : undefined;
  return peer.send("A", { ack: edge(through), sack });
}

/** A connection that sent its first flight a round trip ago. */
export function inFlight(segments: number, options = {}): Peer {
  const peer = new Rig().peer(options).open();
  peer.write(pattern(segments * 1000));
  peer.wait(100);
  return peer;
}
