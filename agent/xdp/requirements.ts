import { endianness } from "node:os";
import { TfoctlError } from "../base/error.js";
import { kernelHasFunction, programName } from "../linux/libbpf.js";
import type { Link } from "../linux/link.js";
import { uppersOf } from "./interfaces.js";

// What must hold before the programs can be attached. Start-up throws these errors, and `doctor` reports them.

export function requireSupportedCpu(): void {
  if (endianness() === "LE" && process.arch.includes("64")) return;
  const problem = `This processor (${process.arch}) is not supported.`;
  throw new TfoctlError(
    "TFOCTL_UNSUPPORTED_HOST",
    problem,
    "Use a little-endian 64-bit host, such as x86-64 or arm64.",
  );
}

/** The kernel also refuses a program on a device while the one on top of it has any. */
export function requireFreeHook(device: Link, links: readonly Link[]): void {
  const link = [device, ...uppersOf(device, links)].find(({ xdpProgram }) => xdpProgram);
  if (!link?.xdpProgram) return;
  const { id, mode } = link.xdpProgram;
  const name = programName(id);
  const remedy =
    name === "tfoctl_front"
      ? "Another tfoctl serves this interface: stop it, or add the listener to its configuration."
      : "An interface takes one XDP program, and tfoctl never replaces another's: stop its owner, or use another interface.";
  const program = name ? `"${name}" (id ${id}, ${mode} mode)` : `with id ${id} (${mode} mode)`;
  const place = link === device ? link.name : `${link.name}, which lies on ${device.name}`;
  throw new TfoctlError("TFOCTL_HOOK_BUSY", `The XDP program ${program} is attached to ${place}.`, remedy);
}

/** Linux 6.9: a TC program can make a connection from a SYN cookie of our own. */
export function assignsRequestSockets(): boolean {
  return kernelHasFunction("bpf_sk_assign_tcp_reqsk");
}

/** Linux 6.0 lets XDP make the kernel's own SYN cookie. */
export function supportsKernelListeners(): boolean {
  return kernelHasFunction("bpf_tcp_raw_gen_syncookie_ipv4");
}

export function kernelListenersUnsupported(): TfoctlError {
  return new TfoctlError(
    "TFOCTL_KERNEL_TOO_OLD",
    'mode = "kernel" needs bpf_tcp_raw_gen_syncookie_ipv4 (Linux 6.0 or later, with SYN cookies), which this kernel lacks.',
    'Use mode = "engine" with the server as its upstream, or a newer kernel.',
  );
}
