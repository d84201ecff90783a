import { TfoctlError } from "../base/error.js";
import type { Log } from "../base/log.js";
import type { BpfLink, BpfProgram } from "../linux/libbpf.js";
import { hasErrorCode, SystemError } from "../linux/libc.js";
import { findLink, listLinks, xdpRefusalMessage } from "../linux/link.js";
import { type Decision, decide, GENERIC_COST, genericMode, nativeRefusal, type Wishes } from "./decision.js";
import type { Device } from "./device.js";
import type { Front } from "./front.js";
import { requireFreeHook } from "./requirements.js";

export interface XdpAttachment {
  readonly decision: Decision;
  readonly program: BpfProgram;
  readonly programId: number;
  /** Undefined while it is still the old agent's. */
  link: BpfLink | undefined;
}

export function unlinkedXdp(front: Front, decision: Decision): XdpAttachment {
  const program = decision.multiBuffer ? front.multiBufferXdp() : front.xdp;
  return { decision, program, programId: program.id, link: undefined };
}

/** The two things that drivers most often object to. */
function describeLimits({ link, channels }: Device): string {
  const described = channels ? `${channels.rx} rx, ${channels.tx} tx, ${channels.combined} combined` : "not reported";
  return `MTU ${link.mtu}; channels: ${described}`;
}

/** The attachment, or the kernel's reason for refusing it. */
function tryAttach(front: Front, device: Device, decision: Decision): XdpAttachment | string {
  const { link } = device;
  const xdp = unlinkedXdp(front, decision);
  const { program } = xdp;
  try {
    return { ...xdp, link: program.attachXdp(link.index, decision.mode) };
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    // Somebody may have taken the hook since we looked.
    if (hasErrorCode(error, "EBUSY", "EEXIST")) requireFreeHook(findLink(link.index) ?? link, listLinks());
    const message = xdpRefusalMessage(link.index, program.fd, decision.mode) ?? error.message;
    return `the kernel says "${message}" (${describeLimits(device)})`;
  }
}

/** Attaches by a link that this process owns, so the program goes when the process does. */
export function attachXdp(front: Front, device: Device, wishes: Wishes, log: Log): XdpAttachment {
  const { name } = device.link;
  const decision = decide(device, wishes);
  let outcome = tryAttach(front, device, decision);
  if (typeof outcome === "string" && decision.mode === "native") {
    const surprise = { reason: outcome, remedy: `Try a lower MTU, or fewer channels (ethtool -L ${name})` };
    if (wishes.xdpMode === "native") throw nativeRefusal(device, surprise);
    outcome = tryAttach(front, device, genericMode(device, surprise));
  }
  if (typeof outcome === "string") {
    const problem = `${name} refused XDP in generic mode: ${outcome}.`;
    throw new TfoctlError("TFOCTL_ATTACH_REFUSED", problem, "Run `tfoctl doctor` to check the host.");
  }
  const { fallback } = outcome.decision;
  if (fallback) {
    const fields = { interface: name, reason: fallback.reason, remedy: fallback.remedy, cost: GENERIC_COST };
    log.warn(fields, "using generic XDP, which is slower than native");
  }
  return outcome;
}
