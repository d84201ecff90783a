import { CWR, ECE, NOT_ECT, type Segment } from "../../wire/segment.js";
import { distance } from "../../wire/sequence.js";
import { type Connection, HAD_BARE_SYN, ON_ACCEPT, USES_ECN } from "../connection/connection.js";
import { SYN_RECEIVED } from "../connection/state.js";
import type { TimeWait } from "../connection/time-wait.js";
import type { Core } from "../core.js";
import { Drop, Event, fastOpenCounter } from "../counters.js";
import { isOneSafeRequest } from "../fast-open/safe-http.js";
import { decideFastOpen, offerCookie } from "../fast-open/server.js";
import type { Listener } from "../listener.js";
import { Tcpct } from "../tcpct/tcpct.js";
import type { VerdictView } from "../verdict.js";
import {
  admit,
  chooseInitialSequence,
  createConnection,
  identify,
  NO_RESULT,
  occupyPlace,
  report,
  turnAway,
} from "./admission.js";
import { receiveSynData } from "./establish.js";
import { Handshake } from "./handshake.js";
import { negotiate } from "./negotiate.js";

/** The first ACK to arrive for a fast open may cover its early data, which is at most an initial window. */
const EARLY_ACK_RANGE = 1 << 16;

/** A SYN for a listener (RFC 9293 section 3.10.7.2, RFC 7413 section 4.2.2). */
export function acceptSyn(core: Core, syn: Segment, verdict: VerdictView, previous: TimeWait | undefined): void {
  const listener = admit(core, syn, verdict, previous);
  if (listener === undefined) return;
  const { settings } = listener;
  const refusal = refusalOf(core, listener, syn);
  if (refusal !== undefined) {
    turnAway(core, listener, syn, refusal);
    return;
  }
  const handshake = new Handshake();
  const result = settings.fastOpen ? decideFastOpen(core, listener, syn, verdict, handshake) : NO_RESULT;
  if (result !== NO_RESULT) core.counters[fastOpenCounter(settings.slot, result)]++;
  if (!handshake.holdsPending && core.halfOpen >= core.limits.halfOpen) {
    handshake.sourcePending?.add(-1);
    turnAway(core, listener, syn, Drop.half_open_limit);
    return;
  }
  if (settings.fastOpen) offerCookie(syn, verdict, handshake);
  report(core, listener, syn, handshake.holdsPending ? "fast_open" : "handshake", result);
  const connection = enterSynReceived(core, listener, syn, handshake, previous, verdict.timestamp);
  if (handshake.holdsPending) {
    openFast(connection, listener, syn, handshake);
  } else {
    handshake.holdsHalfOpen = handshake.awaitsAccept = true;
    listener.halfOpen.add(1);
    core.halfOpen++;
  }
}

function refusalOf(core: Core, listener: Listener, syn: Segment): Drop | undefined {
  const { tcpct } = listener.settings;
  // XDP answers every SYN that has a Cookie, so this one has none.
  if (tcpct?.inAlways) return Drop.tcpct_required;
  if (tcpct !== undefined && syn.options.cookieLength >= 0 && syn.options.conflicting) return Drop.tcpct_bad_options;
  return core.connectionLimit.refusalOf(listener, syn.endpoints);
}

function enterSynReceived(
  core: Core,
  listener: Listener,
  syn: Segment,
  handshake: Handshake,
  previous: TimeWait | undefined,
  xdpTimestamp: number,
): Connection {
  const { options } = syn;
  const { tcpct } = listener.settings;
  const id = identify(core, syn, previous);
  const connection = createConnection(core, id, listener, chooseInitialSequence(core, id, previous));
  connection.state = SYN_RECEIVED;
  connection.handshake = handshake;
  if (syn.length === 0) connection.flags |= HAD_BARE_SYN;
  core.publish(connection, connection.sender.next, handshake.holdsPending ? EARLY_ACK_RANGE : 1);
  connection.schedule();
  if (tcpct !== undefined && options.cookieLength === 0 && options.hasTimestamps && !handshake.holdsPending) {
    // Cookie-less (RFC 6013 section 3.3): the other features, over an ordinary handshake.
    connection.tcpct = new Tcpct(false, new Uint8Array(0), tcpct.timestampBits);
    connection.opened = "tcpct";
  }
  // XDP may answer the next SYN on these ports, and its timestamp must then follow ours (RFC 6013 section 4.2).
  const offset = xdpTimestamp === 0 ? core.secrets.timestampOffset(id) : distance(core.clock.tick, xdpTimestamp);
  negotiate(connection, syn, previous?.timestamps?.offset ?? offset);
  // RFC 3168 section 6.1.1. A SYN that is itself marked came over a path that mangles the field.
  if ((syn.flags & (ECE | CWR)) === (ECE | CWR) && syn.ecn === NOT_ECT) connection.flags |= USES_ECN;
  return connection;
}

function openFast(connection: Connection, listener: Listener, syn: Segment, handshake: Handshake): void {
  const { synData, earlyResponse } = listener.settings;
  if (syn.length > 0) connection.opened = "fast_open";
  occupyPlace(connection, listener);
  handshake.sendsEarly = earlyResponse;
  handshake.awaitsAccept = synData === "safe-http" && !isOneSafeRequest(syn.memory.bytes, syn.payload, syn.length);
  if (!handshake.awaitsAccept) connection.notify(ON_ACCEPT);
  else if (syn.length > 0) connection.core.count(Event.syn_data_held);
  receiveSynData(connection, syn);
}
