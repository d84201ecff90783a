import { createRequire } from "node:module";
import { messageOf, TfoctlError } from "../base/error.js";

// Whatever the package's entry imports must load on any system, so agent/linux is reached only by `import()`.

export type KernelCalls = typeof import("../linux/fast-open.js");

export function requireLinux(what: string, remedy: string): void {
  if (process.platform === "linux") return;
  throw new TfoctlError("TFOCTL_NEEDS_LINUX", `${what} needs Linux, and this system is ${process.platform}.`, remedy);
}

/** Why this process cannot call the kernel's Fast Open, if it cannot. */
export function whyNoKernelCalls(): string | undefined {
  if (process.platform !== "linux")
    return `tfoctl has Fast Open only on Linux, and this system is ${process.platform}.`;
  try {
    createRequire(import.meta.url)("koffi");
    return undefined;
  } catch (error) {
    return `Fast Open needs the native module koffi, which did not load: ${messageOf(error)}`;
  }
}

export function loadKernelCalls(): Promise<KernelCalls> {
  return import("../linux/fast-open.js");
}
