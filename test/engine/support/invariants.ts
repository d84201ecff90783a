import { Connection, RELEASED } from "../../../agent/tcp/connection/connection.js";
import { CLOSED, STATE_NAMES } from "../../../agent/tcp/connection/state.js";
import type { Core } from "../../../agent/tcp/core.js";
import { NEVER } from "../../../agent/tcp/support/clock.js";

/** Larger tables and flights are not walked, or a test's time would grow with the square of its size. */
const [MOST_SLOTS, MOST_SEGMENTS] = [64, 40];
const span = (from: number, to: number): number => (to - from) | 0;

function scoreboardFlaw({ sender, handshake }: Connection): string | undefined {
  const { scoreboard, unacknowledged, next } = sender;
  const start = handshake === undefined ? unacknowledged : (unacknowledged + 1) | 0;
  if (scoreboard === undefined) return start === next ? undefined : "bytes in flight are on no scoreboard";
  if (scoreboard.first?.start !== start) return "the scoreboard does not start at SND.UNA";
  if (scoreboard.pipe + scoreboard.lostBytes + scoreboard.sackedBytes !== span(start, next)) {
    return "the scoreboard's totals are not the bytes in flight";
  }
  if (scoreboard.size > MOST_SEGMENTS) return undefined;
  let count = 0;
  for (let segment = scoreboard.first; segment !== undefined; segment = segment.next, count++) {
    if (segment.length <= 0 || segment.end !== (segment.next?.start ?? next)) return "the scoreboard has a hole";
  }
  return count === scoreboard.size ? undefined : "the scoreboard has lost count of its segments";
}

function bufferFlaw({ sender, receiver }: Connection): string | undefined {
  const holdsData = receiver.readable > 0 || receiver.reassembly?.holdsData === true;
  if (holdsData !== (receiver.queue !== undefined)) return "a receive queue without bytes, or bytes without one";
  if (receiver.readable < 0 || receiver.acksOwed < 0) return "a count is negative";
  if (sender.queue === undefined) return undefined;
  if (sender.queued <= 0) return "a send queue without bytes";
  return sender.queue.chunks > sender.queued / 4096 + 2 ? "acknowledged chunks were kept" : undefined;
}

function stateFlaw({ state, sender, receiver, handshake }: Connection): string | undefined {
  const name = STATE_NAMES[state];
  if (name.startsWith("SYN-") !== (handshake !== undefined)) return `the handshake's record is wrong for ${name}`;
  if (handshake !== undefined) return undefined;
  if (/^(FIN-WAIT|CLOSING|LAST-ACK)/.test(name) !== sender.finSent) return `our FIN is wrong for ${name}`;
  if (/^(CLOSE-WAIT|CLOSING|LAST-ACK)/.test(name) !== receiver.finished) return `the peer's FIN is wrong for ${name}`;
  return sender.congestionWindow >= 0 && Number.isInteger(sender.congestionWindow) ? undefined : "a broken window";
}

function timerFlaw({ deadlines, recovery, sender, handshake }: Connection): string | undefined {
  const { retransmit, tailProbe, delayedAck, keepAlive, giveUp, deadline } = deadlines;
  const running = [retransmit, tailProbe, delayedAck, keepAlive, giveUp, recovery?.reorderDeadline ?? NEVER].filter(
    (each) => each !== NEVER,
  );
  if (running.some((each) => deadline === NEVER || span(deadline, each) < 0)) return "a deadline is not on the wheel";
  if (deadline !== NEVER && !running.includes(deadline)) return "the wheel holds a deadline that was cleared";
  const waits = handshake !== undefined || sender.scoreboard !== undefined || sender.unsent > 0;
  return waits && retransmit === NEVER ? "nothing would send it again" : undefined;
}

/** What must hold of an engine that has finished its turn and has no work left. Returns the first thing that does not. */
export function brokenInvariant(core: Core): string | undefined {
  if (core.flows.slots > MOST_SLOTS || core.flowless.size > MOST_SLOTS) return undefined;
  const sums = { sending: 0, receiving: 0, halfOpen: 0, closing: 0, timeWait: 0 };
  let flaw: string | undefined;
  const visit = (connection): void => {
    if (!(connection instanceof Connection)) return void sums.timeWait++;
    sums.sending += connection.sender.queue?.chunks ?? 0;
    sums.receiving += connection.receiver.queue?.chunks ?? 0;
    if (connection.state === CLOSED) return;
    if (connection.handshake?.holdsHalfOpen) sums.halfOpen++;
    if (connection.has(RELEASED)) sums.closing++;
    flaw ??= scoreboardFlaw(connection) ?? bufferFlaw(connection) ?? stateFlaw(connection) ?? timerFlaw(connection);
  };
  core.flows.forEach(visit);
  core.flowless.forEach(visit);
  const { sending, receiving } = core.budget;
  if (sums.sending !== sending.usedChunks || sums.receiving !== receiving.usedChunks) return "chunks have no owner";
  if (sums.halfOpen !== core.halfOpen || sums.closing !== core.closing.size || sums.timeWait !== core.timeWait.size) {
    return "a table's count is not what it holds";
  }
  return flaw;
}
