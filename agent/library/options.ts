import type { Log } from "../base/log.js";

/** Settings of an interface's attachment. Servers that share an interface share these, and the first one sets them. */
export interface InterfaceOptions {
  /** One name or several. Left out: the interfaces of the default routes. */
  interface?: string | readonly string[];
  xdpMode?: "auto" | "native" | "generic";
  /** Lets AF_XDP use zero-copy where the driver has it. */
  zeroCopy?: boolean;
  /** The budget for all connection buffers, such as "512MiB". */
  bufferMemory?: string;
  /** A path at which `tfoctl status`, `conns`, `top` and the rest reach this process. By default there is none. */
  controlSocket?: string;
  keys?: { secretFile?: string; keyFile?: string; rotateEvery?: string };
  metrics?: { listen?: string };
  /** "warn" by default. */
  logLevel?: "debug" | "info" | "warn" | "error";
  /** A pino logger fits. By default, lines go to standard error. */
  log?: Log;
}

/** RFC 6013 section 12, for the Responder. */
export interface TcpctServerOptions {
  enabled?: boolean;
  inAlways?: boolean;
  extendTs?: 32 | 64 | 128;
  synAckDataLimit?: number;
  maxTransactions?: number;
}

/** The configuration file's keys in camelCase, with its defaults. Durations are text, such as "30s". */
export interface ServerOptions extends InterfaceOptions {
  /** ":80", "192.0.2.10:80" or "[2001:db8::1]:80". */
  listen: string;
  fastOpen?: boolean;
  cookieless?: boolean;
  maxPending?: number;
  maxPendingPerSource?: number;
  resetHold?: string;
  earlyResponse?: boolean;
  synData?: "deliver" | "safe-http";
  synCookies?: "auto" | "always";
  pressureSynRate?: number;
  pressureHalfOpen?: number;
  mss?: number;
  maxConnections?: number;
  userTimeout?: string;
  keepAlive?: string;
  allow?: readonly string[];
  deny?: readonly string[];
  allowFile?: string;
  denyFile?: string;
  tcpct?: boolean | TcpctServerOptions;
  /** How long `close` waits for connections. */
  drainTimeout?: string;
  /** Handlers run on the program's own thread, so there is one worker. */
  workers?: 1 | "auto";
  mode?: "engine";
  /** As in node:net: whether a socket stays writable after the peer's end. */
  allowHalfOpen?: boolean;
}

/** RFC 6013 section 12, for the Initiator. */
export interface TcpctConnectOptions {
  /** 8, 10, 12, 14 or 16 (the default); 0 sends the Cookie-less option. */
  cookieBytes?: number;
  extendTs?: 32 | 64 | 128;
  /** How many bytes of `data` the SYN may carry, up to 496. By default none, because a SYN can be replayed. */
  synDataLimit?: number;
}

export interface ConnectOptions {
  /** An address or a name. */
  host: string;
  port: number;
  /** Look up addresses of this family only. */
  family?: 4 | 6;
  /** The first bytes to send. With `fastOpen` and a cookie they travel in the SYN, and may arrive twice. */
  data?: string | Uint8Array;
  fastOpen?: boolean;
  tcpct?: boolean | TcpctConnectOptions;
  /** Milliseconds for the handshake with each address; 30,000 by default. */
  connectTimeout?: number;
  allowHalfOpen?: boolean;
  /** Gives up the attempt, or destroys the socket. */
  signal?: AbortSignal;
}
