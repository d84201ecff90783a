import type { Host } from "../support/index.js";

export const kernelListener = (port: number, more = ""): string =>
  `[[listener]]\nlisten = ":${port}"\nmode = "kernel"\nfast_open = true\n${more}\n`;

/** What most hosts have: invalid packets go first, and only listed ports take new connections. */
export const STATEFUL_FIREWALL = `chain input {
  type filter hook input priority filter; policy drop;
  iif lo accept
  meta l4proto ipv6-icmp accept
  ct state invalid counter drop
  ct state established,related accept
  tcp dport 8000-8999 ct state new accept
}`;

export function forgetCookies(client: Host): void {
  client.ip("tcp_metrics flush all");
}
