import { now } from "../../base/clock.js";
import type { Steps } from "../../base/steps.js";
import { countTcpAborts } from "../../linux/tcp-aborts.js";
import type { KernelView, WatchedHandshake } from "../../xdp/kernel-view.js";
import type { Challenges } from "./challenges.js";
import type { Guard, HandshakeOutcome } from "./guard.js";
import type { HostRules } from "./host-rules.js";
import type { TrackedEntries } from "./tracked-entries.js";

/** How long the kernel gets to make a connection of an ACK, and a client to answer the kernel's SYN-ACK. */
const PATIENCE_MS = { acknowledged: 200, offered: 1000 };
/** Of the failures that wait to be weighed. They are samples, so the older ones are not missed. */
const MOST_UNWEIGHED = 256;
/** How long a limit may stay used up after a rush of stray segments. */
const STRAYS_MS = 2000;

type Ended = HandshakeOutcome & Pick<WatchedHandshake, "flow" | "lastAck">;

/** Finds out what became of the handshakes that XDP has sampled (bpf/kernel/watches.h), and tells their listeners' guards. */
export class Samples {
  private unweighed: { slot: number; guard: Guard; failure: Ended }[] = [];
  private aborts = { count: Number.NaN, lastSeen: -Infinity };

  constructor(
    private readonly view: KernelView,
    private readonly entries: TrackedEntries,
    private readonly rules: HostRules,
    private readonly challenges: Challenges,
  ) {}

  get hasFailures(): boolean {
    return this.unweighed.length > 0;
  }

  /** Ends the watches whose result is known. Says whether the guard has news for XDP, and whether to come back soon. */
  settle(slot: number, guard: Guard): { changed: boolean; open: boolean } {
    const ended: Ended[] = [];
    let open = false;
    for (const watch of this.view.watches(slot)) {
      const result = this.resultOf(watch);
      if (result === "open") open = true;
      else watch.release();
      if (result === "open" || result === "void") continue;
      const { flow, lastAck, trial, proof, since } = watch;
      // Successes come first, since they weigh against the rest.
      ended[result === "connected" && !trial ? "unshift" : "push"]({
        flow,
        lastAck,
        trial,
        proof,
        result,
        time: since,
      });
    }
    for (const outcome of ended) guard.hear(outcome);
    const failures = ended.filter(({ trial, result }) => !trial && result === "failed");
    this.unweighed = [...this.unweighed, ...failures.map((failure) => ({ slot, guard, failure }))].slice(
      -MOST_UNWEIGHED,
    );
    const proofs = this.challenges.hear(slot);
    const changed = guard.review(now()) || proofs.heard || ended.some(({ trial }) => trial);
    return { changed, open: open || proofs.open || guard.undecided };
  }

  /** Looks for a reason why each failed client would have failed with Linux alone. */
  *weigh(): Steps<void> {
    this.noteAborts();
    for (const { slot, guard, failure } of this.unweighed.splice(0)) {
      const strays = this.view.read(slot, "lastStrayRush");
      const admission = yield* this.rules.judgeClient(failure.flow, strays !== 0 && ((now() - strays) | 0) < STRAYS_MS);
      // A connection that its server resets at once leaves no other trace.
      const mayBeReset = admission === "admitted" && this.aborts.lastSeen >= failure.time;
      guard.weigh(failure, mayBeReset ? "in_doubt" : admission);
      if (mayBeReset || (admission === "admitted" && failure.proof !== "sure"))
        this.challenges.send(slot, failure, () => guard.weigh({ ...failure, proof: "sure" }, admission));
    }
  }

  /** Call it often, since the kernel gives only a total. */
  noteAborts(): void {
    const count = countTcpAborts();
    this.aborts = { count, lastSeen: count > this.aborts.count ? now() : this.aborts.lastSeen };
  }

  private resultOf(watch: WatchedHandshake): HandshakeOutcome["result"] | "open" | "void" {
    if (watch.stage === "connected") return "connected";
    const { connected, socket, acceptQueueFull } = this.view.probe(watch.flow);
    if (connected) return "connected";
    if (watch.trial && this.entries.connectedThroughNat(watch.flow)) return "connected_through_nat";
    if (now() - watch.since < PATIENCE_MS[watch.stage]) return "open";
    // A server that has gone, or is behind with its work, says nothing about the way to it. Nor does a stale entry.
    if (socket === 0n) return "void";
    return (!watch.trial && this.entries.removeOld(watch.flow)) || acceptQueueFull ? "void" : "failed";
  }
}
