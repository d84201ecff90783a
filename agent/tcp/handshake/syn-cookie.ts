import { NO_WINDOW_SCALE, VERDICT_ECN, VERDICT_SACK } from "../../abi/verdict.js";
import { ABSENT } from "../../wire/options.js";
import type { Segment } from "../../wire/segment.js";
import { Connection, USES_ECN } from "../connection/connection.js";
import { close } from "../connection/lifecycle.js";
import type { TimeWait } from "../connection/time-wait.js";
import type { Core } from "../core.js";
import { Drop } from "../counters.js";
import { receiveSegment } from "../receive/input.js";
import type { VerdictView } from "../verdict.js";
import { admit, identify, NO_RESULT, report, resumeStateless, takePlace } from "./admission.js";
import { agree } from "./negotiate.js";

/**
 * Opens a connection from an ACK whose SYN cookie XDP has verified and decoded (RFC 4987 section 3.6).
 * It takes the place of `entry`.
 */
export function acceptCookieAck(
  core: Core,
  ack: Segment,
  verdict: VerdictView,
  entry: Connection | TimeWait | undefined,
): void {
  // The cookie outlives a short connection, and one that the client closed first leaves no TIME-WAIT.
  if (core.replayMemory.knows(ack.endpoints, ack.acknowledgment, core.clock.seconds)) {
    core.drop(Drop.syn_cookie_replayed);
    if (entry === undefined) core.replies.reset(ack);
    return;
  }
  if (entry instanceof Connection) close(entry, "closed");
  const previous = entry instanceof Connection ? undefined : entry;
  const listener = admit(core, ack, verdict, previous);
  if (listener === undefined || !takePlace(core, listener, ack)) return;
  core.replayMemory.note(ack.endpoints, ack.acknowledgment, core.clock.seconds);
  const connection = resumeStateless(core, identify(core, ack, previous), listener, ack, verdict.roundTrip);
  const { windowScale } = verdict;
  connection.opened = "syn_cookie";
  if (verdict.has(VERDICT_ECN)) connection.flags |= USES_ECN;
  agree(connection, verdict.mss, windowScale === NO_WINDOW_SCALE ? ABSENT : windowScale, verdict.has(VERDICT_SACK));
  report(core, listener, ack, "cookie_verified", NO_RESULT);
  receiveSegment(connection, ack);
}
