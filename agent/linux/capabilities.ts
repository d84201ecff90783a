import { readFileSync } from "node:fs";
import { TfoctlError } from "../base/error.js";

const BITS = {
  CAP_NET_ADMIN: 12,
  CAP_NET_RAW: 13,
  CAP_IPC_LOCK: 14,
  CAP_SYS_PTRACE: 19,
  CAP_PERFMON: 38,
  CAP_BPF: 39,
} as const;
const CAP_SYS_ADMIN = 21;

export type Capability = keyof typeof BITS;

export function missingCapabilities(wanted: readonly Capability[]): Capability[] {
  const effective = BigInt(`0x${/^CapEff:\s*(\w+)/m.exec(readFileSync("/proc/self/status", "latin1"))?.[1] ?? 0}`);
  const has = (bit: number): boolean => ((effective >> BigInt(bit)) & 1n) === 1n;
  // The kernel takes CAP_SYS_ADMIN in place of the two that were split from it.
  const implied = (name: Capability): boolean => (name === "CAP_BPF" || name === "CAP_PERFMON") && has(CAP_SYS_ADMIN);
  return wanted.filter((name) => !has(BITS[name]) && !implied(name));
}

/** To attach, to open AF_XDP sockets, to pin their memory, and to load programs that do pointer arithmetic. */
export const AGENT_CAPABILITIES: readonly Capability[] = [
  "CAP_NET_ADMIN",
  "CAP_NET_RAW",
  "CAP_IPC_LOCK",
  "CAP_BPF",
  "CAP_PERFMON",
];

export function requireCapabilities(wanted: readonly Capability[] = AGENT_CAPABILITIES): void {
  const missing = missingCapabilities(wanted);
  if (missing.length === 0) return;
  const problem = `This process lacks ${missing.join(", ")}.`;
  throw new TfoctlError("TFOCTL_NOT_PERMITTED", problem, "Run it as root (with sudo), or grant it those capabilities.");
}
