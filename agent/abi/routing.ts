import { address, array, defines, enumeration, struct, u8, u16, u32, u64 } from "./layout.js";
import { FlowKey } from "./verdict.js";

export const MAX_BRANCHES = 1 << 14;
export const MAX_HOPS = 1 << 12;
/** Of one route. */
export const MAX_ROUTE_HOPS = 16;
/** One for each IP version. */
export const PLAIN_TREES = 2;
/** With the plain trees, a power of two. */
export const MAX_SENDERS = 64 - PLAIN_TREES;
export const MAX_NEIGHBOURS = 1 << 15;
export const PARCEL_RING_BYTES = 1 << 19;

export const ChoiceKind = enumeration("choice_kind", {
  nothing: "No route, or no tunnel",
  hops: "A route: `count` hops from `first`",
  tunnel: "The tunnel device with index `first` takes the packet",
  strictTunnel: "The same, but only if the route back leaves by that device (rp_filter)",
  byInterface: "`count` branches from `first`, on the index of the interface that the frame came in on",
  byLocalPort: "The same, on the listener's port",
  byRemotePort: "The same, on the client's port",
  byLocalAddress: "The same, on the packet's destination",
  byRemoteAddress: "The same, on the packet's source",
});

/** A node of a decision tree. */
export const Choice = struct("choice", {
  first: u32,
  count: u16,
  kind: u8,
  /** hops: how many of them any flow may take. The rest are for a flow that came from there. */
  usual: u8,
});

/** Holds from its 128-bit number up to the next branch's. */
export const Branch = struct("branch", { high: u64, low: u64, choice: Choice });

export const Exit = enumeration("exit", {
  back: "To where the frame came from",
  here: "By the interface that the frame came in on",
  redirect: "By another Ethernet interface, which XDP can send on",
  link: "By another Ethernet interface, which XDP cannot send on",
  host: "Only the kernel can build the frame, as for a tunnel",
});

export const NeighbourState = enumeration("neighbour_state", {
  unknown: "It has no MAC address yet",
  stale: "Its MAC address has not been confirmed lately",
  confirmed: "Confirmed lately, or set by the operator",
});

/** `neighbours` holds the kernel's table. XDP puts the keys that it wants resolved in `wanted_neighbours`. */
export const NeighbourKey = struct("neighbour_key", { address, device: u32 });
export const Neighbour = struct("neighbour", { mac: array(u16, 3), state: u16 });

export const HopFlag = {
  /** The peer is itself the next hop, so `neighbours` has its MAC address. */
  HOP_ON_LINK: 1,
  /** A reply keeps the VLAN tags of its request. */
  HOP_KEEPS_TAGS: 2,
  /** An IPsec policy covers it, so only the kernel can answer for a socket. */
  HOP_IN_IPSEC: 4,
  /** Its hop limit is only a copy of `ip_default_ttl`, which a listening socket leads to afresh. */
  HOP_HAS_DEFAULT_TTL: 8,
  /** A listening socket's options or a port select it, so the kernel would not give it to a packet of the agent's. */
  HOP_OF_SENDER: 16,
  /** A mark can select another next hop than the usual ones, on the interface that the frame came in on. */
  HOP_HAS_MARKED_RIVAL: 32,
} as const;

export const Hop = struct("hop", {
  /** The gateway, and the route's device. */
  key: NeighbourKey,
  gateway: Neighbour,
  ownMac: array(u16, 3),
  exit: u8,
  flags: u8,
  /** Whole VLAN tags as on the wire, the outer first; 0 for none. */
  tags: array(u32, 2),
  /** The interface that the frame is sent on: the route's device, or the one under it. Or ROUTED_BY_HOST. */
  outlet: u32,
  mtu: u16,
  /** The route's advmss, or 0. */
  mss: u16,
  /** The route's hoplimit, or else the device's (IPv6) or the host's (IPv4); 0 if unknown. */
  hopLimit: u8,
  /** Set by XDP on its own copy: the TOS or traffic class of the reply. */
  tos: u8,
  /** The route's window, or 0. */
  window: u32,
});

/** What a listening socket adds to the lookup of a route. XDP puts those that have no tree in `wanted_senders`. */
export const Sender = struct("sender", { mark: u32, user: u32, device: u32, tos: u16, ipv6: u16 });

/** What the host's routes and tunnels would decide. Like the settings, it is replaced whole. */
export const Routing = struct("routing", {
  /** The plain trees, for IPv4 and IPv6. Then one for each of `senders`. */
  routes: array(Choice, PLAIN_TREES + MAX_SENDERS),
  /** For each IP version, the bits of a sender that can change a route. `senders` have no others. */
  significant: array(Sender, 2),
  senders: array(Sender, MAX_SENDERS),
  senderCount: u32,
  /** IPv4 and IPv6 inside IPv4, then the same inside IPv6. */
  tunnels: array(Choice, 4),
  hops: array(Hop, MAX_HOPS),
  branches: array(Branch, MAX_BRANCHES),
});

/** A record of `parcels`: a reply that XDP cannot send itself. */
export const Parcel = struct("parcel", {
  outlet: u32,
  flow: FlowKey,
  /** The device that its SYN came in on, if conntrack may remember the flow; else 0. */
  reopenedOn: u32,
  frameBytes: u32,
  frame: array(u8, 168),
});

export const routingConstants = defines({
  PARCEL_RING_BYTES,
  MAX_BRANCHES,
  MAX_HOPS,
  MAX_ROUTE_HOPS,
  PLAIN_TREES,
  MAX_SENDERS,
  MAX_NEIGHBOURS,
  ...HopFlag,
});
