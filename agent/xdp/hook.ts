import { TfoctlError } from "../base/error.js";
import type { Log } from "../base/log.js";
import type { BpfLink, BpfProgram } from "../linux/libbpf.js";
import { hasErrorCode, SystemError } from "../linux/libc.js";
import { findLink, type Link, xdpRefusalMessage } from "../linux/link.js";
import type { XdpMode } from "./plan.js";
import { describeLimits, nativeModeObstacle, requireFreeHook } from "./requirements.js";

export interface XdpAttachment extends BpfLink {
  readonly mode: "native" | "generic";
}

/** The attachment, or the kernel's reason for refusing it. */
function tryAttach(program: BpfProgram, link: Link, mode: "native" | "generic"): XdpAttachment | string {
  try {
    return { ...program.attachXdp(link.index, mode), mode };
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    // Somebody may have taken the hook since we looked.
    if (hasErrorCode(error, "EBUSY", "EEXIST")) requireFreeHook(findLink(link.index) ?? link);
    const message = xdpRefusalMessage(link.index, program.fd, mode) ?? error.message;
    return `the kernel says "${message}" (${describeLimits(link)})`;
  }
}

/** Attaches by a link that this process owns, so the program goes when the process does. */
export function attachXdp(program: BpfProgram, link: Link, wanted: XdpMode, log: Log): XdpAttachment {
  const obstacle = wanted === "generic" ? undefined : nativeModeObstacle(link);
  let mode: "native" | "generic" = wanted === "generic" ? "generic" : "native";
  let outcome = wanted === "auto" && obstacle ? obstacle : tryAttach(program, link, mode);
  if (typeof outcome === "string" && wanted === "auto") {
    log.warn({ interface: link.name, reason: outcome }, "using generic XDP, which is slower than native");
    mode = "generic";
    outcome = tryAttach(program, link, mode);
  }
  if (typeof outcome === "string") {
    const remedy =
      mode === "native"
        ? `Lower the MTU or the channel counts (ethtool -L ${link.name}), or set xdp_mode = "generic".`
        : "Run `tfoctl doctor` to check the host.";
    throw new TfoctlError("TFOCTL_ATTACH_REFUSED", `${link.name} refused XDP in ${mode} mode: ${outcome}.`, remedy);
  }
  if (mode === "native" && obstacle) {
    log.warn({ interface: link.name, reason: obstacle }, "stateless answers will be lost in native mode");
  }
  return outcome;
}
