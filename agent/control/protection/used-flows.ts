import { now } from "../../base/clock.js";
import type { Steps } from "../../base/steps.js";
import { listTracked, TrackedState, TrackedStatus, trackingSetting } from "../../linux/conntrack.js";
import type { KernelView, SeenFlow } from "../../xdp/kernel-view.js";
import type { TrackedEntries } from "./tracked-entries.js";

/** Linux repeats a SYN-ACK for this long, and each prolongs the entry. */
const REPEATS_SECONDS = 32;

/** What is known of a listener's flows from before XDP looked. */
interface Earlier {
  readonly port: number;
  readonly since: number;
  state: "awaited" | "unread" | "read";
}

/** Keeps XDP's table of the flows that conntrack may remember (bpf/kernel/used_flows.h), once the host tracks any. */
export class UsedFlows {
  private tracks = false;
  /** By the listener's name. */
  private earlier = new Map<string, Earlier>();

  /** With `inherited`, the table is an old agent's, which still fills it. */
  constructor(
    private readonly view: KernelView,
    private readonly entries: TrackedEntries,
    private inherited: boolean,
  ) {}

  listen(listeners: readonly { name: string; port: number }[]): void {
    this.earlier = new Map(
      listeners.map(({ name, port }) => [name, this.earlier.get(name) ?? { port, since: now(), state: this.begin() }]),
    );
  }

  /** Whether a listener has waited that long for its earlier flows. Until they are read, only the kernel may answer there. */
  awaits(name: string, forMs = 0): boolean {
    const earlier = this.earlier.get(name);
    return earlier?.state === "awaited" && now() - earlier.since >= forMs;
  }

  /** The old agent has left the entries of its last second's handshakes incomplete. */
  takeOver(): void {
    this.inherited = false;
    for (const each of this.earlier.values()) each.state = "unread";
  }

  *follow(onRead: () => void): Steps<void> {
    if (this.earlier.size === 0 || !this.hostTracks()) return;
    const timeouts = ["time_wait", "close", "syn_sent"].map((state) => trackingSetting(`tcp_timeout_${state}`));
    const seconds = Math.max(...timeouts, REPEATS_SECONDS + trackingSetting("tcp_timeout_syn_recv"));
    this.view.describeHost({ closedFlowMs: 1000 * seconds });
    for (const each of [...this.earlier.values()]) {
      if (each.state === "read") continue;
      try {
        yield* this.read(each.port);
      } finally {
        // Also where the kernel refuses to list them.
        each.state = "read";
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

  private begin(): Earlier["state"] {
    if (this.inherited) return "read";
    return this.hostTracks() ? "awaited" : "unread";
  }

  private *read(port: number): Steps<void> {
    for (const [flow, entry] of listTracked(port)) {
      // A flood's are not that far. One that has had no answer is of a stateless handshake, or of a forged ACK.
      if (entry.state >= TrackedState.established) {
        const isReal =
          entry.status & TrackedStatus.replied || this.entries.complete({ ...flow, interfaceIndex: 0 }, entry);
        if (isReal)
          this.view.changeUse(flow, entry.state === TrackedState.established ? "remember" : "remember_closed");
      }
      yield;
    }
  }
}
