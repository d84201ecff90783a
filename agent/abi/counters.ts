import { array, enumeration, struct, u64 } from "./layout.js";

// These names are metric labels: add to them, and never rename one.

export const AnsweredBy = enumeration("answered_by", {
  xdp: "XDP answered statelessly",
  engine: "Handed to the engine",
  kernel: "Passed to the kernel",
});

/** Counted once for each SYN: by the engine for those that it is handed, and by XDP for the rest. */
export const FastOpenResult = enumeration("fast_open_result", {
  accepted: "A valid cookie; the data was delivered",
  accepted_other_key: "A cookie of another live key; the data was delivered and the current cookie sent",
  accepted_cookieless: "No valid cookie, on a cookieless listener; the data was delivered",
  cookie_requested: "The client asked for a cookie",
  invalid_cookie: "A wrong cookie; the right one was sent",
  over_limit: "Fell back: max_pending was reached",
  over_source_limit: "Fell back: max_pending_per_source was reached",
  replayed: "Fell back: the same SYN was delivered before",
  replay_memory_full: "Fell back: there was no room to remember the SYN",
  paused: "Fell back: Fast Open is paused after heavy handshake loss",
});

export const XdpEvent = enumeration("xdp_event", {
  syn_cookie_verified: "An ACK carried a valid SYN cookie",
  tcpct_cookie_sent: "A TCPCT SYN was answered statelessly",
  tcpct_cookie_verified: "An ACK(SYN) carried a valid Cookie-Pair",
  reset_sent: "A segment of a connection that nobody holds was answered with a reset",
});

export const XdpDrop = enumeration("drop", {
  malformed: "The IP or TCP header is truncated or inconsistent",
  denied: "The source is outside allow or inside deny",
  max_connections: "The listener is at max_connections",
  no_socket: "No AF_XDP socket serves the receive queue",
});

/** The per-CPU value for each listener's slot. */
export const ListenerCounters = struct("listener_counters", {
  syns: array(u64, AnsweredBy.names.length),
  fastOpen: array(u64, FastOpenResult.names.length),
  events: array(u64, XdpEvent.names.length),
});
