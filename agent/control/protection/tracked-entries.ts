import {
  changeTracked,
  findTracked,
  forgetTracked,
  type TrackedFlow,
  TrackedState,
  TrackedStatus,
  trackingSetting,
} from "../../linux/conntrack.js";
import type { KernelView, SeenFlow } from "../../xdp/kernel-view.js";

const ANSWERED = TrackedStatus.replied | TrackedStatus.assured;
/** An entry in one of these is left over from an earlier connection or SYN, once a stateless handshake has ended. */
const LEFT_OVER: readonly number[] = [
  TrackedState.synSent,
  TrackedState.synReceived,
  TrackedState.timeWait,
  TrackedState.close,
];
/** By Linux's number for the state of a socket whose server may still speak: conntrack's, and its timeout's name. */
const OPEN_STATES: Record<number, readonly [number, string] | undefined> = {
  1: [TrackedState.established, "established"],
  8: [TrackedState.closeWait, "close_wait"],
};

export const isOpen = (socketState: number): boolean => socketState in OPEN_STATES;

/** Does to connection tracking what the SYN and the SYN-ACK of a stateless handshake would have. */
export class TrackedEntries {
  /** Those that the firewall may put a client's connection in, apart from the default. */
  zones: readonly number[] = [];

  constructor(private readonly view: KernelView) {}

  /** Marks the entry as answered and open, if it is not and the flow's connection is. Returns whether it did. */
  complete(flow: SeenFlow, entry: TrackedFlow | undefined = this.find(flow)): boolean {
    if (!entry || (entry.status & TrackedStatus.replied && !LEFT_OVER.includes(entry.state))) return false;
    const [state, timeout] = OPEN_STATES[this.view.probeLater(flow)?.state ?? 0] ?? [];
    if (!state) return false;
    changeTracked(
      flow,
      { ...entry, status: entry.status | ANSWERED, state },
      trackingSetting(`tcp_timeout_${timeout}`),
    );
    // Had the connection ended in between, its entry would now stay open for days.
    if (this.view.probeLater(flow)?.socket) forgetTracked(flow, entry);
    return true;
  }

  /** For a flow that has no socket. Returns whether it had an entry from before its latest handshake, which is now gone. */
  removeOld(flow: SeenFlow): boolean {
    const entry = this.find(flow);
    if (!entry) return false;
    // The handshake's own has seen no answer, and one that NAT sent elsewhere may be in use there.
    const wasAnswered = (entry.status & (TrackedStatus.replied | TrackedStatus.translated)) === TrackedStatus.replied;
    const isOld = wasAnswered || LEFT_OVER.includes(entry.state);
    if (isOld) forgetTracked(flow, entry);
    return isOld;
  }

  /** Whether NAT sent this flow elsewhere, and its handshake ended there. */
  connectedThroughNat(flow: SeenFlow): boolean {
    const wanted = TrackedStatus.assured | TrackedStatus.translated;
    return ((this.find(flow)?.status ?? 0) & wanted) === wanted;
  }

  private find(flow: SeenFlow): TrackedFlow | undefined {
    return [...this.zones, 0].reduce<TrackedFlow | undefined>(
      (found, zone) => found ?? findTracked(flow, zone),
      undefined,
    );
  }
}
