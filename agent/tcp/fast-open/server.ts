import { FastOpenResult } from "../../abi/counters.js";
import { FastOpenVerdict, VERDICT_HAS_COOKIE } from "../../abi/verdict.js";
import { ABSENT } from "../../wire/options.js";
import type { Segment } from "../../wire/segment.js";
import type { Core } from "../core.js";
import { NO_RESULT } from "../handshake/admission.js";
import type { Handshake } from "../handshake/handshake.js";
import type { Listener } from "../listener.js";
import type { VerdictView } from "../verdict.js";

const Result = FastOpenResult.code;
const Said = FastOpenVerdict.code;
const COOKIE_BYTES = 8;

/**
 * The server's steps 1 to 4 in RFC 7413 section 4.2.2, for a cookie that XDP has checked. Returns a FastOpenResult.
 * If the SYN is accepted, the handshake `holdsPending` and has its place under `max_connections`.
 */
export function decideFastOpen(
  core: Core,
  listener: Listener,
  syn: Segment,
  verdict: VerdictView,
  handshake: Handshake,
): number {
  switch (verdict.fastOpen) {
    case Said.requested:
      return Result.cookie_requested;
    case Said.invalid:
      return Result.invalid_cookie;
    case Said.valid:
      return checkLimits(core, listener, syn, verdict, handshake) ?? Result.accepted;
    case Said.validOtherKey:
      return checkLimits(core, listener, syn, verdict, handshake) ?? Result.accepted_other_key;
    case Said.cookieless:
      return checkLimits(core, listener, syn, verdict, handshake) ?? Result.accepted_cookieless;
    default:
      return NO_RESULT;
  }
}

/** A client that sent the option gets the current cookie, unless it has just shown that one. */
export function offerCookie(syn: Segment, verdict: VerdictView, handshake: Handshake): void {
  const { options } = syn;
  if (options.fastOpenLength === ABSENT || !verdict.has(VERDICT_HAS_COOKIE)) return;
  if (verdict.fastOpen === Said.valid || verdict.fastOpen === Said.none) return;
  handshake.fastOpenCookie = verdict.cookie(COOKIE_BYTES);
  handshake.experimentalForm = options.fastOpenExperimental;
}

/** Returns the reason to fall back, if there is one. */
function checkLimits(
  core: Core,
  listener: Listener,
  syn: Segment,
  verdict: VerdictView,
  handshake: Handshake,
): number | undefined {
  const { settings, pending, connections } = listener;
  if (listener.pausedBy.value > 0) return Result.paused;
  if (!pending.take(settings.maxPending)) return Result.over_limit;
  const source = listener.pendingFrom(verdict.sourceBucket);
  if (!source.take(settings.maxPendingPerSource)) {
    pending.add(-1);
    return Result.over_source_limit;
  }
  // Kept even by a SYN that falls back below: XDP lets valid cookies through a flood, and only this gauge stops them.
  handshake.sourcePending = source;
  handshake.sourceBucket = verdict.sourceBucket;
  const fits = syn.length <= core.budget.receiving.freeBytes;
  const hasPlace = fits && !core.connectionLimit.tableIsFull && connections.take(settings.maxConnections);
  const fallback = hasPlace ? checkReplay(core, syn) : Result.over_limit;
  if (fallback !== undefined) {
    pending.add(-1);
    if (hasPlace) connections.add(-1);
  }
  handshake.holdsPending = fallback === undefined;
  return fallback;
}

/** RFC 7413 section 6.1. */
function checkReplay(core: Core, syn: Segment): number | undefined {
  if (syn.length === 0) return undefined;
  const sighting = core.replayMemory.witness(syn.endpoints, syn.sequence, core.clock.seconds);
  if (sighting === "new") return undefined;
  return sighting === "replayed" ? Result.replayed : Result.replay_memory_full;
}
