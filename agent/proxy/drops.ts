import { enumeration } from "../abi/layout.js";

/** Why the proxy gave a connection up. These names are metric labels, and their meanings are the log's messages. */
export const ProxyDrop = enumeration("proxy_drop", {
  upstream_unreachable: "The upstream refused the connection or cannot be reached",
  upstream_timeout: "The upstream did not answer in time",
  upstream_unresolved: "The upstream's name has no address",
  upstream_busy: "The upstream's backlog stayed full",
  upstream_reset: "The upstream reset the connection",
  upstream_vanished: "The upstream's host stopped answering",
  upstream_stalled: "The client was cut, and the upstream did not take its last bytes",
  no_descriptors: "No descriptor or kernel memory is left for an upstream connection; raise the open-file limit",
  no_ports: "No local port is left for an upstream connection; widen net.ipv4.ip_local_port_range or use a Unix socket",
  half_closed_idle: "The upstream had closed, and the client neither sent nor closed",
});

export type ProxyDropReason = (typeof ProxyDrop.names)[number];
