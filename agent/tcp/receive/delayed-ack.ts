import { type Connection, USES_SACK } from "../connection/connection.js";
import { NEVER } from "../support/clock.js";

// When to acknowledge (RFC 9293 section 3.8.6.3, RFC 5681 section 4.2). The segments of one batch share their ACK.

/** Half a round trip within these bounds: time for an answer to carry the ACK, yet no stall for a Nagle sender. */
const SHORTEST_DELAY_MICROS = 2000;
const LONGEST_DELAY_MICROS = 40_000;
const QUICK_ACKS = 16;
/** One ACK says everything to a peer with SACK; a second covers for its loss. Any other peer counts them. */
const MOST_ACKS_WITH_SACK = 2;
const MOST_ACKS_WITHOUT_SACK = 32;

export function acknowledgeInOrder(connection: Connection, length: number): void {
  const { receiver, deadlines, roundTrip } = connection;
  if (receiver.quickAcks > 0) {
    receiver.quickAcks--;
    receiver.oweAck();
  } else if (deadlines.delayedAck !== NEVER || length > connection.path.mss || length >= receiver.window) {
    receiver.oweAck();
  } else {
    const delay = Math.min(Math.max(roundTrip.smoothed >> 1, SHORTEST_DELAY_MICROS), LONGEST_DELAY_MICROS);
    deadlines.delayedAck = connection.core.clock.afterMicros(delay);
  }
}

/** For a segment that is out of order, fills a gap or repeats. */
export function acknowledgeDisorder(connection: Connection): void {
  const { receiver } = connection;
  const usesSack = connection.has(USES_SACK);
  // The first ACK to cover new data is not a duplicate.
  if (!usesSack && receiver.acknowledged !== receiver.next) receiver.oweAck();
  receiver.acksOwed = Math.min(receiver.acksOwed + 1, usesSack ? MOST_ACKS_WITH_SACK : MOST_ACKS_WITHOUT_SACK);
  receiver.quickAcks = QUICK_ACKS;
}
