import { connectedThroughNat } from "../../linux/conntrack.js";
import type { KernelView, WatchedHandshake } from "../../xdp/kernel-view.js";
import type { HandshakeOutcome } from "./guard.js";
import { removeObstacle } from "./pickups.js";

/** How long the kernel gets to make a connection of an ACK, and a client to answer the kernel's SYN-ACK. */
const PATIENCE_MS = { acknowledged: 200, offered: 1000 };

function resultOf(
  view: KernelView,
  watch: WatchedHandshake,
  now: number,
): HandshakeOutcome["result"] | "open" | "void" {
  if (watch.stage === "connected") return "connected";
  const { connected, socket, acceptQueueFull } = view.probe(watch.flow);
  if (connected) return "connected";
  if (watch.trial && connectedThroughNat(watch.flow)) return "connected_through_nat";
  if (now - watch.since < PATIENCE_MS[watch.stage]) return "open";
  // A server that has gone, or is behind with its work, says nothing about the way to it. Nor does a stale entry.
  if (socket === 0n) return "void";
  return (!watch.trial && removeObstacle(watch.flow)) || acceptQueueFull ? "void" : "failed";
}

/** Ends the watches whose result is known. Successes come first, since they weigh against the failures. */
export function settleWatches(
  view: KernelView,
  slot: number,
  now: number,
): { ended: HandshakeOutcome[]; open: number } {
  const ended: HandshakeOutcome[] = [];
  let open = 0;
  for (const watch of view.watches(slot)) {
    const result = resultOf(view, watch, now);
    if (result === "open") open++;
    else watch.release();
    if (result === "open" || result === "void") continue;
    const { flow, trial, proof, since } = watch;
    const outcome = { flow, trial, proof, result, time: since };
    if (result === "connected" && !trial) ended.unshift(outcome);
    else ended.push(outcome);
  }
  return { ended, open };
}
