import { formatAddress, formatEndpoint, isIpv4, parseAddress } from "../../wire/address.js";

const MILLISECONDS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const BYTES: Record<string, number> = { kib: 2 ** 10, mib: 2 ** 20, gib: 2 ** 30, kb: 1e3, mb: 1e6, gb: 1e9 };

/** sun_path has 108 bytes, and the last is the terminator. */
export const MAX_SOCKET_PATH_BYTES = 107;

/** Milliseconds from "250ms", "30s", "1h30m" or "0". */
export function parseDuration(text: string): number | undefined {
  if (text === "0") return 0;
  let total = 0;
  const rest = text.replace(/ *(\d+(?:\.\d+)?) *(ms|s|m|h|d)/gy, (_, amount, unit) => {
    total += Number(amount) * MILLISECONDS[unit];
    return "";
  });
  return text !== "" && rest === "" ? Math.round(total) : undefined;
}

/** Bytes from "512MiB" or "2GB". */
export function parseSize(text: string): number | undefined {
  const match = /^(\d+(?:\.\d+)?) *([kmg]i?b)$/.exec(text.toLowerCase());
  return match ? Math.round(Number(match[1]) * BYTES[match[2]]) : undefined;
}

export interface HostPort {
  /** An address without brackets, a name, or empty. */
  readonly host: string;
  readonly port: number;
}

/** Splits "192.0.2.1:80", "[2001:db8::1]:80", "name:80" or ":80". */
export function splitHostPort(text: string): HostPort | undefined {
  const match = /^(?:\[(.*:.*)\]|([\w.-]*)):(\d{1,5})$/.exec(text);
  if (!match) return undefined;
  const host = match[1] ?? match[2];
  const port = Number(match[3]);
  const meantAsAddress = match[1] !== undefined || /^[\d.]+$/.test(host);
  return port >= 1 && port <= 65535 && (!meantAsAddress || parseAddress(host)) ? { host, port } : undefined;
}

export type Family = 4 | 6;

/** One address, or all of the interface's addresses in some families. */
export type Binding =
  | { readonly port: number; readonly address: Uint8Array }
  | { readonly port: number; readonly families: readonly Family[] };

export function familyOf(address: Uint8Array): Family {
  return isIpv4(address) ? 4 : 6;
}

export function parseBinding(text: string): Binding | undefined {
  const parts = splitHostPort(text);
  if (!parts) return undefined;
  const { host, port } = parts;
  if (host === "") return { port, families: [4, 6] };
  const address = parseAddress(host);
  if (!address || !isUnicast(address)) return undefined;
  return ["0.0.0.0", "::"].includes(formatAddress(address))
    ? { port, families: [familyOf(address)] }
    : { port, address };
}

function isUnicast(address: Uint8Array): boolean {
  return isIpv4(address) ? address[12] < 224 : address[0] !== 0xff;
}

/** What a binding claims, in one spelling, so that two listeners' claims can be compared. */
export function claimsOf(binding: Binding): string[] {
  if ("address" in binding) return [formatEndpoint(formatAddress(binding.address), binding.port)];
  return binding.families.map((family) => formatEndpoint(family === 4 ? "0.0.0.0" : "::", binding.port));
}

export function parseUpstream(text: string): HostPort | { readonly path: string } | undefined {
  if (text.startsWith("unix:")) return text === "unix:" ? undefined : { path: text.slice("unix:".length) };
  const parts = splitHostPort(text);
  return parts?.host ? parts : undefined;
}
