export type Upstream =
  /** `host` is an IP address: the control plane resolves names when it loads the configuration. */
  | { readonly kind: "tcp"; readonly host: string; readonly port: number }
  | { readonly kind: "unix"; readonly path: string };

export interface ProxyService {
  readonly kind: "proxy";
  readonly upstream: Upstream;
  readonly proxyProtocol: "off" | "v1" | "v2";
}
