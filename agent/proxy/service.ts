import { formatEndpoint } from "../wire/address.js";

export type Upstream =
  /** `host` is an IP address or a name. */
  | { readonly kind: "tcp"; readonly host: string; readonly port: number }
  | { readonly kind: "unix"; readonly path: string };

export interface ProxyService {
  readonly kind: "proxy";
  readonly upstream: Upstream;
  readonly proxyProtocol: "off" | "v1" | "v2";
  /** Idle time before the upstream is probed; 0 for never. */
  readonly keepAliveMs: number;
}

export function describeUpstream(upstream: Upstream): string {
  return upstream.kind === "unix" ? `unix:${upstream.path}` : formatEndpoint(upstream.host, upstream.port);
}
