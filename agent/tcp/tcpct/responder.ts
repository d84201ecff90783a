import { sameBytes } from "../../wire/memory.js";
import { readExtension } from "../../wire/read-options.js";
import { FIN, type Segment } from "../../wire/segment.js";
import { after, distance, plus } from "../../wire/sequence.js";
import { Connection } from "../connection/connection.js";
import { close, evict } from "../connection/lifecycle.js";
import type { TimeWait } from "../connection/time-wait.js";
import type { Core } from "../core.js";
import { Drop, Event } from "../counters.js";
import { admit, identify, NO_RESULT, report, resumeStateless, takePlace, turnAway } from "../handshake/admission.js";
import { agree } from "../handshake/negotiate.js";
import { initialWindow } from "../loss/congestion.js";
import { receiveSegment } from "../receive/input.js";
import type { VerdictView } from "../verdict.js";
import { adoptOptions } from "./screen.js";
import { carriesPair, Tcpct } from "./tcpct.js";

/** RFC 6013 section 12. */
const LARGEST_SYN_ACK_DATA = 1220;

/** An ACK(SYN) whose Cookie-Pair XDP has verified (RFC 6013 section 4.4). */
export function acceptCookiePair(
  core: Core,
  ack: Segment,
  verdict: VerdictView,
  entry: Connection | TimeWait | undefined,
): void {
  const { options } = ack;
  if (!readExtension(ack) || options.cookieLength <= 0 || !options.hasTimestamps) {
    core.drop(Drop.tcpct_bad_options);
  } else if (!(entry instanceof Connection)) {
    open(core, ack, verdict, entry, undefined);
  } else if (entry.tcpct !== undefined && carriesPair(options, entry.tcpct.pair)) {
    receiveSegment(entry, ack);
  } else if (entry.tcpct !== undefined && isSameAttempt(entry, entry.tcpct, ack)) {
    // The Initiator holds two of our SYN-ACKs. Tell it which one became the connection.
    core.drop(Drop.duplicate);
    entry.tcpct.owesOptions = true;
    entry.receiver.oweAck();
    entry.schedule();
  } else if (entry.timestamps !== undefined && !after(options.timestamp, entry.timestamps.recent)) {
    // Section 4.1: a new exchange has a later timestamp.
    core.drop(Drop.old_timestamp);
  } else {
    open(core, ack, verdict, undefined, entry);
  }
}

function isSameAttempt(connection: Connection, tcpct: Tcpct, ack: Segment): boolean {
  const { pair } = tcpct;
  if (ack.sequence !== plus(connection.receiver.initial, 1) || ack.options.cookieLength !== pair.length) return false;
  return sameBytes(ack.options.cookie, pair, pair.length / 2);
}

function open(
  core: Core,
  ack: Segment,
  verdict: VerdictView,
  previous: TimeWait | undefined,
  superseded: Connection | undefined,
): void {
  const { options } = ack;
  // Section 6.3.
  if (ack.has(FIN) && ack.length === 0) {
    core.drop(Drop.bad_flags);
    return;
  }
  // With no TIME-WAIT, only the replay memory can tell a late copy from a new connection.
  const nonce = nonceOf(ack);
  if (core.replayMemory.knows(ack.endpoints, nonce, core.clock.seconds)) {
    core.drop(Drop.tcpct_replayed);
    if (superseded === undefined) core.replies.reset(ack);
    return;
  }
  if (superseded !== undefined) close(superseded, "aborted");
  const listener = admit(core, ack, verdict, previous);
  const settings = listener?.settings.tcpct;
  if (listener === undefined) return;
  if (settings === undefined) turnAway(core, listener, ack, Drop.no_listener);
  if (settings === undefined || !takePlace(core, listener, ack)) return;
  core.replayMemory.witness(ack.endpoints, nonce, core.clock.seconds);

  const connection = resumeStateless(core, identify(core, ack, previous), listener, ack, verdict.roundTrip);
  const tcpct = new Tcpct(false, options.cookie.slice(0, options.cookieLength), settings.timestampBits);
  connection.opened = "tcpct";
  connection.tcpct = tcpct;
  agree(connection, options.mss, options.windowScale, options.sackPermitted || options.sackCount > 0);
  adoptOptions(connection, tcpct, options);
  connection.sender.congestionWindow = initialWindow(connection.path.segmentSize);
  tcpct.partialAnswer = core.partialAnswers.take(ack.endpoints, options.timestampEcho);
  const known = skipKnownAnswer(connection, ack);
  // The Initiator holds the start of an answer that we no longer remember, and so cannot check.
  if (settings.synAckDataLimit > 0 && known > (tcpct.partialAnswer?.length ?? 0)) {
    evict(connection, Event.tcpct_answer_changed);
    return;
  }
  tcpct.optionsAt = connection.sender.next;
  tcpct.owesOptions = true;
  connection.receiver.oweAck();
  report(core, listener, ack, "tcpct_verified", NO_RESULT);
  receiveSegment(connection, ack);
}

/** Names the Initiator's attempt, whichever of our SYN-ACKs it answers. */
function nonceOf(ack: Segment): number {
  const { cookie } = ack.options;
  return ack.sequence ^ (cookie[0] | (cookie[1] << 8) | (cookie[2] << 16) | (cookie[3] << 24));
}

/** Section 6.4: what the Initiator SACKs from the SYN-ACK is written again, but not sent again. Returns how much. */
function skipKnownAnswer(connection: Connection, ack: Segment): number {
  const { sender } = connection;
  const { options } = ack;
  if (options.sackCount === 0 || options.sackEdges[0] !== sender.next) return 0;
  const known = distance(sender.next, options.sackEdges[1]);
  if (known <= 0 || known > LARGEST_SYN_ACK_DATA) return 0;
  sender.unacknowledged = sender.next = options.sackEdges[1];
  sender.bytesSent = known;
  sender.largestWindow = known;
  sender.setWindow(Math.max((ack.window << sender.windowShift) - known, 0), ack.sequence);
  return known;
}
