import { FIN, type Header } from "../../wire/segment.js";
import { plus } from "../../wire/sequence.js";
import { type Connection, OWES_PROBE } from "../connection/connection.js";
import { Event } from "../counters.js";
import type { Scoreboard } from "../loss/scoreboard.js";
import { onTailProbeTimeout } from "../loss/tail-probe.js";
import { NEVER } from "../support/clock.js";

// RFC 6013 section 5 repeats a FIN every round trip, without backoff. The first repeat is a tail loss probe. The others
// go bare, so the data before the FIN keeps its own timeout, with the backoff and the search for a black hole.

/** After so many the peer is likely gone, and the FIN goes only with each timeout. */
const QUICK_REPEATS = 16;
const SHORTEST_INTERVAL_MICROS = 10_000;

/** Not before the Responder holds the connection, since it discards an ACK(SYN) that is a bare FIN (section 6.3). */
export function repeatsFin({ tcpct, sender }: Connection): boolean {
  return tcpct?.confirmed === true && sender.finSent && !sender.finAcknowledged;
}

/** Takes the place of the tail loss probe's deadline. */
export function finDeadline({ recovery, roundTrip, core }: Connection): number {
  if ((recovery?.probes ?? 0) >= QUICK_REPEATS) return NEVER;
  const { smoothed } = roundTrip;
  // An eighth more, or the repeat would race an ACK that is on time.
  const interval = smoothed === 0 ? roundTrip.timeoutAfter(0) : smoothed + (smoothed >> 3);
  return core.clock.afterMicros(Math.max(interval, SHORTEST_INTERVAL_MICROS));
}

export function onFinDeadline(connection: Connection): void {
  const { recovery } = connection;
  if (recovery === undefined || recovery.probes === 0) {
    onTailProbeTimeout(connection);
    return;
  }
  connection.core.count(Event.tail_loss_probe);
  recovery.probes++;
  connection.flags |= OWES_PROBE;
}

/** A timeout resends only the oldest segment, but a Responder that has let go answers only a FIN (section 5.2). */
export function repeatFinAfterTimeout(connection: Connection, scoreboard: Scoreboard): void {
  if (repeatsFin(connection) && scoreboard.first?.end !== connection.sender.next) connection.flags |= OWES_PROBE;
}

/** Makes a bare FIN of the probe that the functions above asked for. */
export function finishProbe(connection: Connection, header: Header): void {
  const { sender } = connection;
  if (!connection.has(OWES_PROBE) || header.sequence !== plus(sender.unacknowledged, -1)) return;
  if (!repeatsFin(connection)) return;
  header.sequence = sender.end;
  header.flags |= FIN;
}
