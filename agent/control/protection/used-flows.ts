import type { Steps } from "../../base/steps.js";
import { listTracked, type TrackedFlow, TrackedState, TrackedStatus, trackingSetting } from "../../linux/conntrack.js";
import type { KernelView, SeenFlow } from "../../xdp/kernel-view.js";
import { completeEntry } from "./pickups.js";

/** Has XDP remember the flows that connection tracking does (bpf/kernel/used_flows.h), once the host tracks any. */
export class UsedFlows {
  private tracks = false;
  /** The ports whose flows from before XDP looked have been read. */
  private known = new Set<number>();

  constructor(private readonly view: KernelView) {}

  *follow(ports: readonly number[]): Steps<void> {
    this.known = new Set(ports.filter((port) => this.known.has(port)));
    this.tracks ||= ports.length > 0 && trackingSetting("count") > 0;
    if (!this.tracks) return;
    const seconds = Math.max(1, trackingSetting("tcp_timeout_time_wait"), trackingSetting("tcp_timeout_close"));
    this.view.describeHost({ closedFlowMs: 1000 * seconds });
    for (const port of ports) {
      if (this.known.has(port)) continue;
      // Noted first, so that a kernel which refuses to list them is not asked each second.
      this.known.add(port);
      for (const [flow, entry] of listTracked(port)) {
        if (this.hasConnected({ ...flow, interfaceIndex: 0 }, entry)) this.view.noteUsed(flow);
        yield;
      }
    }
  }

  readAgain(): void {
    this.known.clear();
  }

  /** A flood leaves entries too. One with no answer is of a forged ACK, or of a handshake that the last agent left incomplete. */
  private hasConnected(flow: SeenFlow, entry: TrackedFlow): boolean {
    const { status, state } = entry;
    if (!(status & TrackedStatus.replied))
      return state === TrackedState.established && completeEntry(this.view, flow, entry);
    return (
      (status & TrackedStatus.assured) !== 0 || (state >= TrackedState.established && state <= TrackedState.timeWait)
    );
  }
}
