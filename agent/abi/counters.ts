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
  unsafe_request: "Fell back: a kernel listener with safe-http got something other than one safe request",
});

export const XdpEvent = enumeration("xdp_event", {
  syn_cookie_verified: "An ACK carried a valid SYN cookie",
  tcpct_cookie_sent: "A TCPCT SYN was answered statelessly",
  tcpct_cookie_verified: "An ACK(SYN) carried a valid Cookie-Pair",
  reset_sent: "A segment of a connection that nobody holds was answered with a reset",
  route_not_taken:
    "Too many answers needed the agent, as for a route that XDP cannot send by, so this one went back or to the kernel",
  trace_lost: "A trace record did not fit in the ring buffer",
  ack_not_held:
    "Too many verified ACKs were being followed, so this one's SYN-ACK is not repeated if the host loses it",
  syn_not_annexed: "A SYN got a cookie though Linux had room for it, and too many others wait for a repeated SYN-ACK",
  pickup_lost: "Stateless handshakes came faster than the agent could complete their entries in connection tracking",
});

export const XdpDrop = enumeration("drop", {
  malformed: "The IP or TCP header is truncated or inconsistent",
  denied: "The source is outside allow or inside deny",
  no_socket: "No engine serves the device yet",
  fragment: "An IP fragment for an engine listener, or one that ends before the sequence number",
  extension_header: "A segment behind an IPv6 extension header that its listener cannot take",
  header_chain: "More than two VLAN tags for an engine listener, or a first fragment that ends before the ports",
  bad_checksum: "The IP or TCP checksum is wrong",
  bad_source: "No reply can go to the source, or an engine listener's frame has a multicast MAC address",
  bad_flags: "A combination of TCP flags that no connection uses",
  stray_reset: "A reset for a connection that nobody holds",
  reset_limit: "A segment of a connection that nobody holds, above the rate at which resets are sent",
  early_segment: "A later segment of a stateless handshake whose first has not arrived",
  no_room: "The driver's buffer has no room for the verdict or the reply",
  tcpct_required: "A SYN without a TCPCT Cookie, on a listener with in_always",
  tcpct_bad_options: "Duplicate or exclusive TCPCT options, or an invalid Extend",
  tcpct_bad_cookie: "An ACK(SYN) whose Cookie-Pair does not verify",
  fast_open_limit: "A Fast Open SYN over a limit, whose ports the kernel still holds for an earlier connection",
  unproven_flow: "Too many packets for a half-open connection whose peer has not acknowledged the SYN-ACK",
  repeated_syn: "A SYN's repeat came right behind it, and the first one's answer is on its way",
  accept_queue_full: "A kernel listener's application is not accepting connections fast enough",
  tunnel_congestion: "A tunnel's header has a congestion mark, which the packet inside cannot carry",
  kernel_refused: "The kernel would not make a connection from a verified cookie",
  rx_ring_full: "The engine fell behind, and its receive ring or its inbox was full",
  oversized: "An offloaded packet was larger than 64 KiB",
  standby_member: "The frame came in on a bond's standby member, which must not send the answer",
  deferred_syn:
    "A SYN that a cookie might fail found no place in the kernel's queue. Its repeat has first claim on one",
  barred: "A SYN that would have got a cookie, from a client to whom the firewall lets no SYN-ACK out",
});

/** The per-CPU value for each listener's slot. */
export const ListenerCounters = struct("listener_counters", {
  syns: array(u64, AnsweredBy.names.length),
  fastOpen: array(u64, FastOpenResult.names.length),
  events: array(u64, XdpEvent.names.length),
});
