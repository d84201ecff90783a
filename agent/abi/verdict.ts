import { address, array, be16, defines, enumeration, struct, u8, u16, u32 } from "./layout.js";

export const VerdictKind = enumeration("verdict_kind", {
  segment: "A segment of a flow that the engine published",
  syn: "A SYN for the engine to answer; it may belong to a published flow",
  cookieAck: "The first segment after a stateless SYN-ACK; its SYN cookie is valid",
  follower: "Follows a verified ACK whose flow is not published yet; never answered with a reset",
  tcpctSyn: "A TCPCT SYN whose data may be answered in the SYN-ACK",
  tcpctAck: "A TCPCT ACK(SYN) whose Cookie-Pair is valid; it may belong to a published flow",
  icmp: "An ICMP or ICMPv6 error that quotes a published flow",
});

export const FastOpenVerdict = enumeration("fast_open_verdict", {
  none: "No usable option, or Fast Open is off",
  requested: "An empty cookie: send one",
  invalid: "A wrong cookie: send the right one",
  valid: "The current key's cookie",
  validOtherKey: "Another live key's cookie: send the current one",
  cookieless: "Data without a valid cookie, which this listener takes; send a cookie if the option is there",
});

export const NO_WINDOW_SCALE = 15;
export const VERDICT_SACK = 1;
export const VERDICT_ECN = 2;
/** `cookie` holds a Fast Open cookie for the SYN-ACK. */
export const VERDICT_HAS_COOKIE = 4;

/** Where the host's routes say nothing. */
export const DEFAULT_HOP_LIMIT = 64;

/** In place of an interface's index: the kernel must route the packet, and build its link header. */
export const ROUTED_BY_HOST = 0x7fff_ffff;

/**
 * XDP puts this in front of the Ethernet header of each frame that it hands over. It carries everything that needs
 * a key, so the engine holds none. It is a prefix rather than XDP metadata because some drivers have no metadata.
 */
export const Verdict = struct("verdict", {
  kind: u8,
  /** syn: a FastOpenVerdict. */
  fastOpen: u8,
  flags: u8,
  /** cookieAck: the client's shift, or NO_WINDOW_SCALE. */
  windowScale: u8,
  /** The listener's slot, for the kinds that open a connection. */
  listener: u8,
  /** What the host would give its answers; 0 for DEFAULT_HOP_LIMIT. */
  hopLimit: u8,
  /** The receive queue whose worker holds the flow; for a new flow, the queue that its handshake began on. */
  ownerQueue: u16,
  /** cookieAck: the client's MSS. */
  mss: u16,
  /** cookieAck, tcpctAck: milliseconds since the SYN-ACK, by its echoed timestamp; 0 if unknown or below one. */
  roundTrip: u16,
  /** syn: the client's index into the ledger's `sourcePending`. */
  sourceBucket: u32,
  /** tcpctSyn: the sequence number and timestamp that the SYN-ACK must carry, since the cookie covers them. */
  initialSequence: u32,
  /** Also for syn, on a TCPCT listener: where the flow's timestamps stand in XDP. Otherwise 0. */
  timestamp: u32,
  /** syn: the Fast Open cookie to send (8 bytes). tcpctSyn: the Responder-Cookie. */
  cookie: array(u8, 16),
  /** The interface that answers leave by, as routes name it: for a bond's member, the bond. Or ROUTED_BY_HOST. */
  interfaceIndex: u32,
  /** The MTU and the advmss of the route back; 0 for none. */
  routeMtu: u16,
  routeMss: u16,
});

/** Names a connection. Local is the listener's side. */
export const FlowKey = struct("flow_key", {
  remoteAddress: address,
  localAddress: address,
  remotePort: be16,
  localPort: be16,
});

/** The value of `flows`. All zeros but the queue is a flow whose peer is known to be real. */
export const FlowState = struct("flow_state", {
  ownerQueue: u32,
  /** An ACK from `firstAck` up to, but not including, `firstAck + ackRange` proves the peer. XDP then zeroes the range. */
  firstAck: u32,
  ackRange: u32,
  /** XDP counts the packets that it let through without that proof. */
  unprovenPackets: u32,
});

/** The shift in every SYN-ACK that offers window scaling, so that a stateless handshake need not record it. */
export const OUR_WINDOW_SCALE = 7;
/** The window in every stateless SYN-ACK. */
export const STATELESS_WINDOW = 65535;

export const verdictConstants = defines({
  NO_WINDOW_SCALE,
  VERDICT_SACK,
  VERDICT_ECN,
  VERDICT_HAS_COOKIE,
  ROUTED_BY_HOST,
  DEFAULT_HOP_LIMIT,
  OUR_WINDOW_SCALE,
  STATELESS_WINDOW,
});
