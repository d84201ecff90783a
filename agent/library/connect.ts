import { lookup } from "node:dns/promises";
import { addAbortSignal } from "node:stream";
import ipaddr from "ipaddr.js";
import { z } from "zod";
import { TfoctlError } from "../base/error.js";
import { nearest } from "../control/config/nearest.js";
import { UsageError } from "../control/usage-error.js";
import { hasErrorCode } from "../linux/libc.js";
import { FastOpenCache } from "../tcp/fast-open/cookie-cache.js";
import type { CloseReason, TcpctRequest } from "../tcp/stream/stream.js";
import { formatEndpoint, parseAddress } from "../wire/address.js";
import { type ClientSocket, openSocket } from "./client-socket.js";
import type { ConnectOptions, TcpctConnectOptions } from "./options.js";
import { socketError } from "./socket-error.js";

export const MAX_TCPCT_SYN_DATA = 496;
const DEFAULT_TIMEOUT_MS = 30_000;
const GROUP_RANGES = ["multicast", "broadcast"];

const tcpctSchema = z.strictObject({
  cookieBytes: z.literal([0, 8, 10, 12, 14, 16]).optional(),
  extendTs: z.literal([32, 64, 128]).optional(),
  synDataLimit: z.int().min(0).max(MAX_TCPCT_SYN_DATA).optional(),
});

const connectSchema = z.strictObject({
  host: z.string().min(1),
  port: z.int().min(1).max(65535),
  family: z.literal([4, 6]).optional(),
  data: z.union([z.string(), z.instanceof(Uint8Array)], { error: "Give a string or bytes" }).optional(),
  fastOpen: z.boolean().optional(),
  tcpct: z.preprocess((value) => (typeof value === "boolean" ? {} : value), tcpctSchema.optional()),
  connectTimeout: z.number().positive().optional(),
  allowHalfOpen: z.boolean().optional(),
  signal: z.instanceof(AbortSignal).optional(),
} satisfies Record<keyof ConnectOptions, z.ZodType>);

function badOptions(problem: string, remedy: string): UsageError {
  return new UsageError("TFOCTL_BAD_OPTIONS", problem, remedy);
}

function checkOptions(options: ConnectOptions): void {
  const issue = connectSchema.safeParse(options).error?.issues[0];
  if (issue?.code === "unrecognized_keys") {
    const known = Object.keys((issue.path.length === 0 ? connectSchema : tcpctSchema).shape);
    const guess = nearest(issue.keys[0], known);
    const remedy = guess ? `Did you mean ${guess}?` : `The options are ${known.join(", ")}.`;
    throw badOptions(`connect has no option ${issue.keys[0]}.`, remedy);
  }
  if (issue) throw badOptions(`connect cannot use this ${issue.path.join(".") || "argument"}.`, `${issue.message}.`);
  if (options.fastOpen && options.tcpct)
    throw badOptions("One SYN cannot ask for both fastOpen and tcpct.", "Choose one.");
}

/** In the order that the host prefers. */
export async function resolveHost(host: string, family?: 4 | 6): Promise<Uint8Array[]> {
  const found = await lookup(host, { all: true, family });
  // RFC 9293 section 3.9.1.1.
  const single = found.filter(({ address }) => !GROUP_RANGES.includes(ipaddr.process(address).range()));
  if (single.length === 0) throw badOptions(`${host} is a multicast or broadcast address.`, "Give one host's address.");
  const addresses = single.map(({ address }) => parseAddress(address)).filter((address) => address !== undefined);
  if (addresses.length > 0) return addresses;
  throw badOptions(`The address ${host} has a zone, which is not supported.`, "Use an address that is not link-local.");
}

export function tcpctRequestOf({
  cookieBytes = 16,
  extendTs = 32,
  synDataLimit = 0,
}: TcpctConnectOptions): TcpctRequest {
  return { cookieBytes, timestampBits: extendTs, synDataLimit };
}

/** The host's own routes say that the address cannot be reached. */
export function isUnroutable(error: unknown): error is Error {
  return hasErrorCode(error, "ENETUNREACH", "EHOSTUNREACH", "EADDRNOTAVAIL", "EAFNOSUPPORT", "EACCES", "EINVAL");
}

function connectError(
  { remoteAddress: address, remotePort: port, handshake }: ClientSocket,
  reason: CloseReason,
): Error {
  const peer = formatEndpoint(address, port);
  if (!handshake.reflected || handshake.sent !== "tcpct")
    return Object.assign(socketError(reason, "connect", peer), { address, port });
  const problem = `${peer}, or the path to it, sends our own TCPCT Cookie back.`;
  return new TfoctlError("TFOCTL_REFLECTED", problem, "Connect to it without TCPCT.");
}

/** As `connect`, with the caller's cookies. */
export async function connectUsing(cookies: FastOpenCache, options: ConnectOptions): Promise<ClientSocket> {
  checkOptions(options);
  const { host, port, family, data, tcpct, signal, allowHalfOpen = false } = options;
  const request = {
    remotePort: port,
    fastOpen: options.fastOpen ? cookies : undefined,
    tcpct: tcpct ? tcpctRequestOf(tcpct === true ? {} : tcpct) : undefined,
    connectTimeoutMs: options.connectTimeout ?? DEFAULT_TIMEOUT_MS,
  };
  let lastError: unknown;
  for (const remoteAddress of await resolveHost(host, family)) {
    signal?.throwIfAborted();
    try {
      const { socket, failure } = await openSocket({ ...request, remoteAddress, data, allowHalfOpen, signal });
      if (!failure) return signal ? addAbortSignal(signal, socket) : socket;
      lastError = connectError(socket, failure);
      // The silent server may have acted on the SYN's data, so no second server gets it.
      if (failure === "timed_out" && socket.handshake.synDataBytes > 0) break;
    } catch (error) {
      if (!isUnroutable(error)) throw error;
      lastError ??= error;
    }
  }
  signal?.throwIfAborted();
  throw lastError;
}

const processCookies = new FastOpenCache(Date.now);

/** With the cookies of the process. */
export function connect(options: ConnectOptions): Promise<ClientSocket> {
  return connectUsing(processCookies, options);
}
