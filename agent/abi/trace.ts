import { array, defines, enumeration, struct, u8, u16 } from "./layout.js";
import { FlowKey } from "./verdict.js";

export const TRACE_SNAP_BYTES = 256;
export const TRACE_NO_RESULT = 255;

export const TraceAction = enumeration("trace_action", {
  syn_cookie: "XDP answered with a SYN cookie",
  tcpct_cookie: "XDP answered with a TCPCT cookie",
  kernel: "XDP passed the SYN to the kernel",
  cookie_verified: "XDP verified the returning cookie for a kernel listener",
  reset: "XDP answered with a reset",
  dropped: "XDP dropped it",
});

export const StatelessReason = enumeration("stateless_reason", {
  none: "Not answered statelessly",
  always: 'syn_cookies is "always"',
  syn_rate: "Too many SYNs a second",
  half_open: "Too many half-open connections",
  fast_open_limit: "A Fast Open limit was reached",
});

/** One record of the ring buffer `trace_events`. The engine reports the handshakes that it is handed. */
export const TraceRecord = struct("trace_record", {
  flow: FlowKey,
  listener: u16,
  action: u8,
  /** An XdpDrop where the action is `dropped`, else a StatelessReason. */
  reason: u8,
  /** A FastOpenResult, or TRACE_NO_RESULT. */
  fastOpen: u8,
  /** Whole lengths on the wire; a frame that was not captured has 0. */
  requestLength: u16,
  replyLength: u16,
  request: array(u8, TRACE_SNAP_BYTES),
  reply: array(u8, TRACE_SNAP_BYTES),
});

export const traceConstants = defines({ TRACE_SNAP_BYTES, TRACE_NO_RESULT });
