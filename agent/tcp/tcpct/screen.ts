import { ABSENT, type Options } from "../../wire/options.js";
import { readExtension } from "../../wire/read-options.js";
import { FIN, RST, type Segment } from "../../wire/segment.js";
import { within } from "../../wire/sequence.js";
import { type Connection, USES_SACK, USES_SCALING } from "../connection/connection.js";
import { Drop } from "../counters.js";
import { setPeerScale } from "../handshake/negotiate.js";
import { setPeerMss } from "../send/path-mtu.js";
import { NEVER } from "../support/clock.js";
import { returnToOffer } from "./initiator.js";
import type { Tcpct } from "./tcpct.js";
import { adoptUserTimeout } from "./user-timeout.js";

/** RFC 6013's checks of an arriving segment other than a SYN, ahead of TCP's own. False discards it. */
export function screenSegment(connection: Connection, tcpct: Tcpct, segment: Segment): boolean {
  const reason = objection(connection, tcpct, segment);
  if (reason !== undefined) {
    connection.core.drop(reason);
    return false;
  }
  const { sender } = connection;
  const { options } = segment;
  if (options.cookieLength > 0) {
    if (!tcpct.initiator && proposesOptions(options)) {
      tcpct.owesOptions = true;
      if (!within(tcpct.optionsAt, sender.unacknowledged, sender.next)) tcpct.optionsAt = sender.next;
      connection.receiver.oweAck();
    }
  } else if (tcpct.guarded) {
    // Section 5: without the pair, neither a FIN nor the ACK of ours counts.
    if (segment.has(FIN)) connection.core.drop(Drop.tcpct_bad_cookie);
    segment.flags &= ~FIN;
    if (sender.finSent && !sender.finAcknowledged && segment.acknowledgment === sender.next) {
      segment.acknowledgment = sender.end;
    }
  }
  return true;
}

function objection(connection: Connection, tcpct: Tcpct, segment: Segment): Drop | undefined {
  const { options } = segment;
  if (!readExtension(segment)) return Drop.tcpct_bad_options;
  const unguarded = tcpct.guarded && options.cookieLength <= 0;
  // Section 7.
  if (tcpct.contradicts(options) && !returnToOffer(connection, tcpct, options)) return Drop.tcpct_bad_cookie;
  if (segment.has(RST)) return unguarded ? Drop.tcpct_advisory_reset : undefined;
  if (!options.hasTimestamps) return Drop.tcpct_bad_options;
  // Without the pair, a segment could belong to any of several offers.
  if (unguarded && (connection.handshake !== undefined || tcpct.earlierOffers.length > 0)) return Drop.tcpct_bad_cookie;
  const words = Math.min(options.timestampWords, tcpct.words);
  return tcpct.peerTimestamp.isAheadOf(options.timestampPrefix, words) ? Drop.old_timestamp : undefined;
}

function proposesOptions(options: Options): boolean {
  return (
    options.mss !== ABSENT || options.windowScale !== ABSENT || options.userTimeout !== ABSENT || options.sackPermitted
  );
}

/** Takes up what an acceptable segment says of timestamps (section 4.4) and of SYN options (section 2.5). */
export function adoptOptions(connection: Connection, tcpct: Tcpct, options: Options): void {
  const { deadlines } = connection;
  if (!tcpct.confirmed) {
    tcpct.confirmed = true;
    tcpct.earlierOffers = [];
    deadlines.windowProbes = 0;
    deadlines.retransmit = deadlines.giveUp = NEVER;
  }
  adoptTimestamps(connection, tcpct, options);
  if (options.cookieLength <= 0) return;
  if (options.mss > 0) setPeerMss(connection, options.mss);
  if (options.sackPermitted) connection.flags |= USES_SACK;
  if (options.userTimeout !== ABSENT) adoptUserTimeout(deadlines, options.userTimeout);
  if (options.windowScale !== ABSENT) {
    connection.flags |= USES_SCALING;
    setPeerScale(connection, options.windowScale);
  }
}

function adoptTimestamps(connection: Connection, tcpct: Tcpct, options: Options): void {
  const words = Math.min(Math.max(options.timestampWords, 1), tcpct.words);
  // The Initiator chooses the prefixes for both sides (section 4.3).
  if (tcpct.sizeUnknown) tcpct.ownTimestamp.set(options.echoPrefix, options.timestampEcho);
  if (tcpct.sizeUnknown || (words < tcpct.words && !tcpct.peerTimestamp.known)) {
    tcpct.words = words;
    tcpct.sizeUnknown = false;
    setPeerMss(connection, connection.path.peerMss);
  }
  const echoed = options.timestamp === connection.timestamps?.recent;
  if (!tcpct.peerTimestamp.known || (echoed && words === tcpct.words)) {
    tcpct.peerTimestamp.set(options.timestampPrefix, options.timestamp);
  }
}
