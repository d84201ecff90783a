import type { Options } from "../../wire/options.js";
import type { Segment } from "../../wire/segment.js";
import { after, before, distance } from "../../wire/sequence.js";
import { offerRoom } from "../buffers/back-pressure.js";
import { type Connection, USES_SACK, WANTS_ROOM } from "../connection/connection.js";
import { dropScoreboard, finish } from "../connection/lifecycle.js";
import { CLOSING, FIN_WAIT_1, FIN_WAIT_2, LAST_ACK } from "../connection/state.js";
import { noteTraffic } from "../fairness/places.js";
import { isDuplicateAck, onDuplicateReport, reportsDuplicate, respondToAck } from "../loss/response.js";
import type { Delivery, Scoreboard } from "../loss/scoreboard.js";
import { checkProbeDelivered } from "../send/path-mtu.js";
import { NEVER } from "../support/clock.js";

/** The ACK field of an acceptable segment (RFC 9293 section 3.10.7.4, fifth step). */
export function receiveAck(connection: Connection, segment: Segment): void {
  const { sender, recovery } = connection;
  const { options, acknowledgment } = segment;
  if (before(acknowledgment, sender.unacknowledged)) return;
  const duplicate = isDuplicateAck(connection, segment);
  sender.updateWindow(segment);
  if (!connection.has(USES_SACK)) options.sackCount = 0;
  const reportedTwice = reportsDuplicate(options, acknowledgment);
  if (sender.scoreboard !== undefined) settle(connection, sender.scoreboard, segment, duplicate, reportedTwice);
  else if (reportedTwice && recovery !== undefined) onDuplicateReport(connection, recovery, options);
  if (connection.has(WANTS_ROOM)) offerRoom(connection);
  if (!sender.finAcknowledged) return;
  if (connection.state === FIN_WAIT_1) connection.state = FIN_WAIT_2;
  else if (connection.state === CLOSING || connection.state === LAST_ACK)
    finish(connection, connection.state === CLOSING);
}

function settle(
  connection: Connection,
  scoreboard: Scoreboard,
  segment: Segment,
  duplicate: boolean,
  reportedTwice: boolean,
): void {
  const { sender, deadlines, core, path, recovery } = connection;
  const { options, acknowledgment } = segment;
  const acknowledged = distance(sender.unacknowledged, acknowledgment);
  const delivery = scoreboard.beginDelivery(core.clock.micros, connection.roundTrip.minimum);
  if (acknowledged > 0) {
    scoreboard.acknowledge(acknowledgment, delivery);
    sender.acknowledge(core.budget, acknowledgment);
    noteTraffic(connection, acknowledged);
    connection.trial?.onPathWorked(connection);
    // RFC 6298 section 5.3.
    deadlines.retransmit = deadlines.giveUp = NEVER;
    if (path.search !== undefined) checkProbeDelivered(connection, path.search);
  }
  for (let block = reportedTwice ? 1 : 0; block < options.sackCount; block++) {
    const start = options.sackEdges[2 * block];
    const end = options.sackEdges[2 * block + 1];
    if (!after(end, start) || after(end, sender.next)) continue;
    // Not every peer counts a FIN in its block, but one that rode on the data came with it.
    const withFin = end === sender.end && sender.finSent && scoreboard.lastLength > 1;
    scoreboard.sack(start, withFin ? sender.next : end, delivery);
  }
  if (delivery.bytes > 0) deadlines.tailProbe = NEVER;
  sampleRoundTrip(connection, options, delivery, acknowledged > 0);
  if (reportedTwice && recovery !== undefined) onDuplicateReport(connection, recovery, options);
  respondToAck(connection, scoreboard, segment, delivery, acknowledged, duplicate);
  if (scoreboard.first === undefined) dropScoreboard(connection);
}

/** Only a timestamp can time a retransmission (RFC 7323 section 4.1). */
function sampleRoundTrip(connection: Connection, options: Options, delivery: Delivery, advanced: boolean): void {
  if (delivery.roundTrip >= 0) {
    connection.roundTrip.sample(delivery.roundTrip);
  } else if (advanced) {
    const echoed = connection.timestamps?.roundTripOf(options, connection.core.clock) ?? 0;
    if (echoed > 0) connection.roundTrip.sample(echoed);
  }
}
