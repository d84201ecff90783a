import { Event } from "../counters.js";
import { onHandshakeTimeout } from "../handshake/send-syn.js";
import { onReorderTimeout, onRetransmissionTimeout } from "../loss/response.js";
import { onTailProbeTimeout, tailProbeDeadline } from "../loss/tail-probe.js";
import { NEVER, sooner } from "../support/clock.js";
import { finDeadline, onFinDeadline, repeatFinAfterTimeout, repeatsFin } from "../tcpct/repeat-fin.js";
import { type Connection, MAY_SEND_SHORT, OWES_PROBE, RELEASED } from "./connection.js";
import { abort, close, giveUpUnread } from "./lifecycle.js";
import { CLOSED, FIN_WAIT_2 } from "./state.js";

/** How long a released connection waits in FIN-WAIT-2. */
const LINGER_MS = 60_000;
const KEEP_ALIVE_PROBES = 6;
const KEEP_ALIVE_INTERVAL_MS = 10_000;

/**
 * Starts each deadline that should run and does not, and puts the nearest on the wheel. So the other mechanisms only
 * ever clear a deadline, which restarts or stops it, and the wheel is touched once for a whole batch.
 */
export function setDeadlines(connection: Connection): void {
  if (connection.state === CLOSED) return;
  const { deadlines, sender } = connection;
  if (connection.handshake === undefined) {
    const waiting = sender.scoreboard !== undefined || sender.unsent > 0 || connection.tcpct?.confirmed === false;
    if (waiting) setWaitingDeadlines(connection);
    else setIdleDeadlines(connection);
  }
  const sending = sooner(
    sooner(deadlines.retransmit, deadlines.tailProbe),
    connection.recovery?.reorderDeadline ?? NEVER,
  );
  const others = sooner(sooner(deadlines.delayedAck, deadlines.keepAlive), deadlines.giveUp);
  connection.core.wheel.set(deadlines, sooner(sending, others));
}

function setWaitingDeadlines(connection: Connection): void {
  const { deadlines, roundTrip, tcpct } = connection;
  const { clock } = connection.core;
  const { scoreboard } = connection.sender;
  deadlines.keepAlive = NEVER;
  // RFC 9293 section 3.8.6.1: a window may stay closed for as long as its probes are answered.
  if (windowIsClosed(connection) && deadlines.unansweredProbes === 0) deadlines.giveUp = NEVER;
  else deadlines.giveUp ||= clock.afterMillis(deadlines.userTimeoutMs);
  if (scoreboard === undefined) {
    deadlines.tailProbe = NEVER;
    deadlines.retransmit ||= clock.afterMicros(
      roundTrip.timeoutAfter(deadlines.unansweredProbes || deadlines.windowProbes),
    );
    return;
  }
  deadlines.retransmit ||= clock.afterMicros(roundTrip.timeout);
  // Until a TCPCT Responder holds the connection, only the first segment can draw an answer.
  if (tcpct?.confirmed === false) return;
  deadlines.tailProbe ||= repeatsFin(connection) ? finDeadline(connection) : tailProbeDeadline(connection, scoreboard);
}

function windowIsClosed({ sender, tcpct }: Connection): boolean {
  return sender.window === 0 && tcpct?.confirmed !== false;
}

function setIdleDeadlines(connection: Connection): void {
  const { deadlines } = connection;
  const { clock } = connection.core;
  deadlines.retransmit = deadlines.tailProbe = NEVER;
  if (connection.state === FIN_WAIT_2 && connection.has(RELEASED)) deadlines.giveUp ||= clock.afterMillis(LINGER_MS);
  else deadlines.giveUp = NEVER;
  if (deadlines.keepAliveMs > 0) deadlines.keepAlive ||= clock.afterMillis(deadlines.keepAliveMs);
}

export function onDeadline(connection: Connection): void {
  const { deadlines, recovery } = connection;
  const { clock } = connection.core;
  if (connection.state === CLOSED) {
    connection.core.count(Event.unread_timeout);
    giveUpUnread(connection);
    return;
  }
  connection.schedule();
  if (clock.reached(deadlines.giveUp)) {
    giveUp(connection);
    return;
  }
  if (clock.reached(deadlines.delayedAck)) {
    deadlines.delayedAck = NEVER;
    connection.receiver.oweAck();
  }
  if (recovery !== undefined && clock.reached(recovery.reorderDeadline)) onReorderTimeout(connection, recovery);
  if (clock.reached(deadlines.tailProbe)) {
    deadlines.tailProbe = NEVER;
    if (repeatsFin(connection)) onFinDeadline(connection);
    else if (connection.sender.scoreboard !== undefined) onTailProbeTimeout(connection);
  }
  if (clock.reached(deadlines.retransmit)) onRetransmitDeadline(connection);
  if (clock.reached(deadlines.keepAlive)) onKeepAliveDeadline(connection);
  setDeadlines(connection);
}

/** The user timeout (RFC 9293 section 3.10.8) and its kin. */
function giveUp(connection: Connection): void {
  const { core } = connection;
  if (connection.handshake !== undefined) {
    core.count(Event.handshake_timeout);
    close(connection, "timed_out");
  } else {
    core.count(connection.state === FIN_WAIT_2 ? Event.linger_timeout : Event.user_timeout);
    abort(connection, "timed_out");
  }
}

function onRetransmitDeadline(connection: Connection): void {
  const { deadlines, handshake, sender } = connection;
  deadlines.retransmit = deadlines.tailProbe = NEVER;
  if (handshake !== undefined) {
    onHandshakeTimeout(connection, handshake);
  } else if (sender.scoreboard !== undefined) {
    if (windowIsClosed(connection)) deadlines.unansweredProbes++;
    connection.trial?.onSetback(connection);
    onRetransmissionTimeout(connection, sender.scoreboard);
    repeatFinAfterTimeout(connection, sender.scoreboard);
  } else {
    deadlines.windowProbes++;
    if (connection.tcpct?.confirmed === false) repeatOpeningAck(connection);
    else persist(connection);
  }
}

/** RFC 6013 section 4.1: the Responder holds no state, so it cannot repeat anything. */
function repeatOpeningAck(connection: Connection): void {
  connection.core.count(Event.syn_retransmitted);
  connection.receiver.oweAck();
}

/** RFC 9293 sections 3.8.6.1 and 3.8.6.2.1. */
function persist(connection: Connection): void {
  connection.core.count(Event.window_probe);
  if (connection.sender.window > 0) connection.flags |= MAY_SEND_SHORT;
  else probe(connection);
}

/** RFC 9293 section 3.8.4. */
function onKeepAliveDeadline(connection: Connection): void {
  const { deadlines, core } = connection;
  if (deadlines.unansweredProbes >= KEEP_ALIVE_PROBES) {
    core.count(Event.keep_alive_timeout);
    abort(connection, "timed_out");
    return;
  }
  core.count(Event.keep_alive_probe);
  probe(connection);
  deadlines.keepAlive = core.clock.afterMillis(Math.min(deadlines.keepAliveMs, KEEP_ALIVE_INTERVAL_MS));
}

function probe(connection: Connection): void {
  if (connection.deadlines.unansweredProbes++ > 0) connection.core.host.stalled(connection);
  connection.flags |= OWES_PROBE;
}
