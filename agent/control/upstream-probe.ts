import { once } from "node:events";
import { connect, type NetConnectOpts } from "node:net";
import { answerOf, type UpstreamAnswer } from "../proxy/news.js";
import { systemResolver } from "../proxy/resolver.js";
import type { Upstream } from "../proxy/service.js";
import { codeOf, reasonOf } from "./os-error.js";

/** For all addresses together. */
const PROBE_TIMEOUT_MS = 3000;
const SHORTAGES = ["EADDRNOTAVAIL", "EMFILE", "ENFILE"];

export interface Probed {
  readonly answer: UpstreamAnswer;
  /** In words, if it did not accept. */
  readonly reason?: string;
  /** This host had no port or descriptor to try with. */
  readonly shortage?: boolean;
}

/** Connects to each address in turn until one accepts, and closes without sending anything. */
export async function probeUpstream(upstream: Upstream, addresses?: readonly string[]): Promise<Probed> {
  if (upstream.kind === "unix") return tryPlace({ path: upstream.path }, PROBE_TIMEOUT_MS);
  let hosts: readonly string[];
  try {
    hosts = addresses ?? (await systemResolver(upstream.host));
  } catch (error) {
    return { answer: "unresolved", reason: reasonOf(error) };
  }
  let firstFailure: Probed | undefined;
  for (const host of hosts) {
    const probed = await tryPlace({ host, port: upstream.port }, Math.ceil(PROBE_TIMEOUT_MS / hosts.length));
    if (probed.answer === "accepted") return probed;
    firstFailure ??= probed;
  }
  return firstFailure ?? { answer: "unresolved", reason: "it has no address" };
}

async function tryPlace(place: NetConnectOpts, timeoutMs: number): Promise<Probed> {
  const signal = AbortSignal.timeout(timeoutMs);
  const socket = connect(place);
  try {
    await once(socket, "connect", { signal });
    return { answer: "accepted" };
  } catch (error) {
    if (signal.aborted) return { answer: "timeout", reason: "timed out" };
    const code = codeOf(error) ?? "";
    return { answer: answerOf(code), reason: reasonOf(error), shortage: SHORTAGES.includes(code) };
  } finally {
    socket.destroy();
  }
}
