import { readFileSync } from "node:fs";

const BITS = { CAP_NET_ADMIN: 12, CAP_NET_RAW: 13, CAP_IPC_LOCK: 14, CAP_PERFMON: 38, CAP_BPF: 39 } as const;
const CAP_SYS_ADMIN = 21;

export type Capability = keyof typeof BITS;

export function missingCapabilities(wanted: readonly Capability[]): Capability[] {
  const effective = BigInt(`0x${/^CapEff:\s*(\w+)/m.exec(readFileSync("/proc/self/status", "latin1"))?.[1] ?? 0}`);
  const has = (bit: number): boolean => ((effective >> BigInt(bit)) & 1n) === 1n;
  // The kernel takes CAP_SYS_ADMIN in place of the two that were split from it.
  const implied = (name: Capability): boolean => (name === "CAP_BPF" || name === "CAP_PERFMON") && has(CAP_SYS_ADMIN);
  return wanted.filter((name) => !has(BITS[name]) && !implied(name));
}
