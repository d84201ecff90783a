import { TfoctlError } from "../../base/error.js";
import { readSysctl, writeSysctl } from "../../linux/sysctl.js";
import type { Plan } from "../../workers/contract.js";
import { reasonOf } from "../os-error.js";
import { formatKernelKey } from "./kernel-format.js";

// The key stays in the kernel when the agent leaves. Putting the old one back would void every client's cookie at
// each restart, and a derived key tells nothing of its secret.

export const KERNEL_KEY_SYSCTL = "net.ipv4.tcp_fastopen_key";

/** Gives the kernel the plan's keys if it needs them and lacks them. Returns how to undo that, if it was done. */
export function syncKernelKey({ listeners, keys }: Plan): (() => void) | undefined {
  if (!listeners.some((listener) => listener.mode === "kernel" && listener.fastOpen)) return undefined;
  const wanted = keys.slice(0, 2).map(formatKernelKey).join(",");
  const found = readSysctl(KERNEL_KEY_SYSCTL);
  if (found === wanted) return undefined;
  write(wanted);
  // All zeros stands for no key. Written back, it would become one that anyone can guess.
  return () => {
    if (found && /[1-9a-f]/.test(found)) write(found);
  };
}

function write(keys: string): void {
  try {
    writeSysctl(KERNEL_KEY_SYSCTL, keys);
  } catch (error) {
    throw new TfoctlError(
      "TFOCTL_KERNEL_KEY",
      `Cannot write ${KERNEL_KEY_SYSCTL}, which a kernel listener needs for Fast Open: ${reasonOf(error)}.`,
      "Grant CAP_NET_ADMIN and keep /proc/sys/net writable (under systemd, ProtectKernelTunables=no).",
    );
  }
}
