import { FastOpenResult } from "../abi/counters.js";
import { enumeration } from "../abi/layout.js";
import { MAX_LISTENERS } from "../abi/ledger.js";
import type { Code } from "../base/code.js";

// These names are metric labels: add to them, and never rename one. A name that XDP also has is summed with it.

export const EngineDrop = enumeration("engine_drop", {
  malformed: "The IP or TCP header is truncated or inconsistent",
  bad_checksum: "The IP or TCP checksum is wrong",
  unsupported: "A fragment, an IPv6 extension header, or a protocol or ICMP type that the engine does not take",
  bad_flags: "A combination of flags that the connection's state does not allow",
  no_listener: "The listener was removed while the segment was on its way",
  no_connection:
    "A segment of a connection that nobody holds. Most are repeats or resets that came just behind its close",
  early_follower: "Followed a verified ACK that opened no connection",
  max_connections: "The listener is at max_connections",
  flow_limit: "The engine holds as many flows as it may",
  half_open_limit: "The engine holds as many half-open connections as it may",
  old_timestamp: "Older than the connection's last timestamp (PAWS)",
  out_of_window: "Outside the receive window",
  duplicate: "Every byte had been received before",
  bad_acknowledgment: "Acknowledges what was never sent, or is far too old",
  unexpected_syn: "A SYN on a connection that is open or in TIME-WAIT",
  inexact_reset: "A reset that is not at the next sequence number",
  time_wait: "A late segment of a connection in TIME-WAIT",
  buffer_budget: "Data for which the buffer budget has no room",
  out_of_order_limit: "Out-of-order data beyond what a connection or the engine keeps",
  icmp_ignored: "An ICMP error that matches nothing in flight, or that changes nothing",
  reply_limit: "A reset or an ACK was withheld by its rate limit",
  tcpct_required: "A SYN without a Cookie, where in_always is set",
  tcpct_bad_options: "Repeated, exclusive or missing TCPCT options, or an invalid header extension",
  tcpct_bad_cookie: "A Cookie or Cookie-Pair that is not the connection's",
  tcpct_reflected: "Our own Cookie came back",
  tcpct_advisory_reset: "A reset without the connection's Cookie-Pair",
  tcpct_replayed: "An ACK(SYN) that had opened a connection before",
  tcpct_simultaneous_syn: "The SYN of a simultaneous open in which we stay the Initiator",
  syn_cookie_replayed: "An ACK whose SYN cookie had opened a connection before",
  fault: "Handling the segment raised an exception",
});

export const EngineEvent = enumeration("engine_event", {
  segment_received: "A segment arrived",
  segment_sent: "A segment was sent",
  connection_accepted: "A connection was handed to a listener's service",
  connection_initiated: "A connection was opened to a server",
  reset_received: "A peer reset a connection",
  reset_sent: "A reset was sent",
  challenge_ack: "A doubtful segment was answered with an ACK (RFC 5961)",
  syn_retransmitted: "A SYN or SYN-ACK was sent again",
  handshake_timeout: "A handshake never ended",
  syn_data_held: "safe-http kept a SYN's data back until the handshake ended",
  fast_open_paused: "Heavy handshake loss paused Fast Open on a listener",
  fast_open_fallback: "A connection that we opened wanted Fast Open and went on without it",
  out_of_order: "Data arrived beyond a gap and was kept",
  retransmission: "Data or a FIN was sent again",
  fast_recovery: "ACKs revealed a loss and recovery began",
  tail_loss_probe: "A tail loss probe was due",
  retransmission_timeout: "The retransmission timer expired",
  spurious_recovery: "A recovery proved needless and its window was restored",
  ecn_reduction: "An ECN echo reduced the congestion window",
  window_probe: "A closed window was probed",
  keep_alive_probe: "An idle connection was probed",
  user_timeout: "A peer that acknowledged nothing, or answered no probe of its closed window, was given up",
  keep_alive_timeout: "A peer that answered no keep-alive probe was given up",
  linger_timeout: "A released connection whose peer never closed was given up",
  unread_timeout: "The last bytes of a connection that was cut were discarded, because nobody read them",
  path_mtu_reduced: "An ICMP error lowered a path MTU",
  path_mtu_black_hole: "Repeated timeouts lowered a path MTU",
  path_mtu_raised: "A probe raised a path MTU",
  time_wait_reused: "A new connection took over from one in TIME-WAIT",
  time_wait_evicted: "TIME-WAIT was cut short to stay within a limit",
  closing_evicted: "A released connection was reset to stay within the limit",
  connection_evicted:
    "A connection gave way to a client that held less, at max_connections or out of ports or descriptors",
  buffer_starved: "A writer had to wait for the buffer budget",
  out_of_order_reclaimed: "Data behind a gap was discarded, because others needed its buffers",
  buffer_reclaimed: "A connection was reset, because others needed its buffers",
  tcpct_transaction: "A TCPCT SYN's data was answered in the SYN-ACK",
  tcpct_transaction_declined: "A TCPCT SYN's data got a bare SYN-ACK: a limit was reached, or no answer came in time",
  tcpct_answer_changed: "A connection was reset, because its answer did not begin as the one in its SYN-ACK had",
  tcpct_fallback: "A connection that we opened wanted TCPCT and went on without it",
  fault: "An exception ended a connection",
});

export type Drop = Code<"engine_drop">;
export type Event = Code<"engine_event">;
export const Drop: typeof EngineDrop.code = EngineDrop.code;
export const Event: typeof EngineEvent.code = EngineEvent.code;

export const DROP_BASE = 0;
export const EVENT_BASE: number = DROP_BASE + EngineDrop.names.length;
const FAST_OPEN_BASE = EVENT_BASE + EngineEvent.names.length;
export const COUNTER_COUNT: number = FAST_OPEN_BASE + MAX_LISTENERS * FastOpenResult.names.length;

export function fastOpenCounter(slot: number, result: number): number {
  return FAST_OPEN_BASE + slot * FastOpenResult.names.length + result;
}
