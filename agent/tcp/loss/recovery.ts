import type { Connection } from "../connection/connection.js";
import { NEVER } from "../support/clock.js";
import { Cubic } from "./cubic.js";

export const OPEN = 0;
/** The window is coming down after an ECN echo, with nothing lost. */
export const REDUCING = 1;
export const FAST_RECOVERY = 2;
export const AFTER_TIMEOUT = 3;

/** What it takes to reverse a needless reduction (RFC 3522, RFC 3708). */
export class Undo {
  possible = false;
  window = 0;
  threshold = 0;
  /** SND.UNA when the episode began. */
  start = 0;
  /** Retransmitted bytes that no D-SACK has accounted for. */
  unexplainedBytes = 0;
  /** The timestamp of the episode's first retransmission, until the first ACK that follows it. */
  timestamp: number | undefined = undefined;
  retransmitted = false;
}

/** The state of loss recovery and congestion avoidance. A connection that never loses anything never has one. */
export class Recovery {
  phase: number = OPEN;
  /** SND.NXT when the last episode began: it ends once that is acknowledged. */
  point: number;
  retransmits = 0;
  /** Timeouts since SND.UNA last moved. */
  timeouts = 0;
  readonly cubic: Cubic = new Cubic();
  readonly undo: Undo = new Undo();

  /** RFC 6937's RecoverFS, prr_delivered and prr_out. */
  flightAtStart = 0;
  delivered = 0;
  sent = 0;

  /** RFC 8985's RACK.reordering_seen, reo_wnd_mult, reo_wnd_persist and dsack_round. */
  reorderingSeen = false;
  reorderSteps = 1;
  reorderPersist = 0;
  duplicateRoundEnd: number | undefined = undefined;
  reorderDeadline: number = NEVER;

  /** The segments that a tail loss probe may still send, and the probes since the last delivery. */
  probeSegments = 0;
  probes = 0;
  /** TLP.end_seq, for a probe that was a retransmission. */
  probeEnd: number | undefined = undefined;
  /** The same, kept after the verdict so that its D-SACK is known for what it is. */
  lastProbeEnd: number | undefined = undefined;

  /** Without SACK: segments that duplicate ACKs show to have left the network. */
  duplicateAcks = 0;
  /** The last episode had a timeout. */
  endedByTimeout = false;

  constructor(unacknowledged: number) {
    this.point = (unacknowledged - 1) | 0;
  }

  get active(): boolean {
    return this.phase !== OPEN;
  }

  get repairing(): boolean {
    return this.phase >= FAST_RECOVERY;
  }
}

export function recoveryOf(connection: Connection): Recovery {
  connection.recovery ??= new Recovery(connection.sender.unacknowledged);
  return connection.recovery;
}
