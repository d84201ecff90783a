import { endianness } from "node:os";
import { TfoctlError } from "../base/error.js";
import { channels, driverName } from "../linux/ethtool.js";
import { kernelHasFunction, programName } from "../linux/libbpf.js";
import { findLink, type Link, listLinks, xdpFeatures } from "../linux/link.js";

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

export function requireLink(name: string): Link {
  const link = findLink(name);
  if (link) return link;
  const names = listLinks().flatMap((each) => (each.ethernet ? [each.name] : []));
  const remedy =
    names.length > 0 ? `Name one of: ${names.slice(0, 16).join(", ")}.` : "This host has no Ethernet interface.";
  throw new TfoctlError("TFOCTL_NO_INTERFACE", `There is no interface named "${name}".`, remedy);
}

export function requireSupportedLink(link: Link, nameOf = (index?: number) => findLink(index ?? 0)?.name): void {
  const refuse = (problem: string, remedy: string): never => {
    throw new TfoctlError("TFOCTL_UNSUPPORTED_INTERFACE", problem, remedy);
  };
  const useUnbonded = "Use an interface that is not bonded, such as one leg of an ECMP pair.";
  if (!link.ethernet)
    refuse(`${link.name} is not an Ethernet interface.`, "Name the Ethernet interface that clients reach.");
  if (link.kind === "bond") refuse(`${link.name} is a bond, and AF_XDP cannot bind to a bond's queues.`, useUnbonded);
  if (link.master?.kind === "bond") {
    const bond = nameOf(link.master.index) ?? "a bond";
    refuse(`${link.name} is a member of the bond ${bond}, whose other members would bypass the agent.`, useUnbonded);
  }
  if (link.kind === "vlan") {
    const parent = nameOf(link.parent) ?? "its parent";
    refuse(
      `${link.name} is a VLAN device.`,
      `Attach to ${parent}, give each listener its address in full, and let XDP see the tags: ethtool -K ${parent} rxvlan off.`,
    );
  }
}

export function requireFreeHook(link: Link): void {
  if (!link.xdpProgram) return;
  const { id, mode } = link.xdpProgram;
  const name = programName(id);
  const remedy =
    name === "tfoctl_front"
      ? "Another tfoctl serves this interface: stop it, or add the listener to its configuration."
      : "An interface takes one XDP program, and tfoctl never replaces another's: stop its owner, or use another interface.";
  const program = name ? `"${name}" (id ${id}, ${mode} mode)` : `with id ${id} (${mode} mode)`;
  throw new TfoctlError("TFOCTL_HOOK_BUSY", `The XDP program ${program} is attached to ${link.name}.`, remedy);
}

export function supportsKernelListeners(): boolean {
  return kernelHasFunction("bpf_sk_assign_tcp_reqsk");
}

export function kernelListenersUnsupported(): TfoctlError {
  return new TfoctlError(
    "TFOCTL_KERNEL_TOO_OLD",
    'mode = "kernel" needs bpf_sk_assign_tcp_reqsk (Linux 6.9 or later, with BTF), which this kernel lacks.',
    'Use mode = "engine" with the server as its upstream, or a newer kernel.',
  );
}

/** Why native mode would not work on this link, where that is known without trying. */
export function nativeModeObstacle(link: Link): string | undefined {
  const features = xdpFeatures(link.index);
  if (link.kind === "veth" && !features?.transmit) {
    return "the veth's peer cannot receive native XDP replies; turn GRO on there (ethtool -K PEER gro on)";
  }
  return features && !features.native
    ? `the driver ${driverName(link.name) ?? link.kind} has no native XDP`
    : undefined;
}

/** A peer on such a link may leave its checksums to an offload that never happens. */
export function isVirtual(link: Link): boolean {
  return link.kind !== undefined || ["virtio_net", "vif", "hv_netvsc"].includes(driverName(link.name) ?? "");
}

/** The two things that drivers most often object to. */
export function describeLimits(link: Link): string {
  const counts = channels(link.name);
  const described = counts ? `${counts.rx} rx, ${counts.tx} tx, ${counts.combined} combined` : "not reported";
  return `MTU ${link.mtu}; channels: ${described}`;
}
