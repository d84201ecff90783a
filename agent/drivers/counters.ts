import { enumeration } from "../abi/layout.js";

// These names are metric labels: add to them, and never rename one.

export const DriverDrop = enumeration("driver_drop", {
  fill_ring_empty: "The engine fell behind and no frame was free, or the packet was larger than a frame",
  transmit_refused: "The driver would not send a frame",
  flow_map_full: "XDP's table would not take a connection",
  worker_backlog: "A packet came in on another worker's queue, and its owner was too far behind",
  trace_overrun: "A trace missed a handshake or a frame; the traffic itself went on",
});

export const DriverEvent = enumeration("driver_event", {
  forwarded_to_owner: "A packet came in on another worker's queue, and was carried to its owner",
});
