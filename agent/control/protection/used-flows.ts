import type { Steps } from "../../base/steps.js";
import { listTracked, TrackedState, TrackedStatus, trackingSetting } from "../../linux/conntrack.js";
import type { KernelView, SeenFlow } from "../../xdp/kernel-view.js";
import type { TrackedEntries } from "./tracked-entries.js";

/** Keeps XDP's table of the flows that conntrack may remember (bpf/kernel/used_flows.h), once the host tracks any. */
export class UsedFlows {
  private tracks = false;
  /** By port, what is known of the flows from before XDP looked. */
  private earlier = new Map<number, "awaited" | "unread" | "read">();

  /** With `inherited`, the table is an old agent's, which still fills it. */
  constructor(
    private readonly view: KernelView,
    private readonly entries: TrackedEntries,
    private inherited: boolean,
  ) {}

  listen(ports: readonly number[]): void {
    this.earlier = new Map(ports.map((port) => [port, this.earlier.get(port) ?? this.begin()]));
  }

  /** Until then, only the kernel may answer there. */
  awaits(port: number): boolean {
    return this.earlier.get(port) === "awaited";
  }

  /** The old agent has left the entries of its last second's handshakes incomplete. */
  takeOver(): void {
    this.inherited = false;
    for (const port of this.earlier.keys()) this.earlier.set(port, "unread");
  }

  *follow(onRead: () => void): Steps<void> {
    if (this.earlier.size === 0 || !this.hostTracks()) return;
    const seconds = Math.max(1, trackingSetting("tcp_timeout_time_wait"), trackingSetting("tcp_timeout_close"));
    this.view.describeHost({ closedFlowMs: 1000 * seconds });
    for (const [port, state] of [...this.earlier]) {
      if (state === "read") continue;
      try {
        yield* this.read(port);
      } finally {
        // Also where the kernel refuses to list them.
        if (this.earlier.has(port)) this.earlier.set(port, "read");
        onRead();
      }
    }
  }

  /** In place of a SYN that the kernel had no room for, and before its cookie is sent. */
  reopen(flow: SeenFlow): void {
    if (!this.view.probeLater(flow)?.socket) return;
    this.entries.removeOld(flow);
    this.view.changeUse(flow, "forget");
  }

  private hostTracks(): boolean {
    this.tracks ||= trackingSetting("count") > 0;
    return this.tracks;
  }

  private begin(): "awaited" | "unread" | "read" {
    if (this.inherited) return "read";
    return this.hostTracks() ? "awaited" : "unread";
  }

  private *read(port: number): Steps<void> {
    for (const [flow, entry] of listTracked(port)) {
      // A flood's are not that far. One that has had no answer is of a stateless handshake, or of a forged ACK.
      if (entry.state >= TrackedState.established) {
        const isReal =
          entry.status & TrackedStatus.replied || this.entries.complete({ ...flow, interfaceIndex: 0 }, entry);
        if (isReal) this.view.changeUse(flow, "remember");
      }
      yield;
    }
  }
}
