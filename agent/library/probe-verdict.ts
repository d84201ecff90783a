import type { CloseReason, HandshakeReport } from "../tcp/stream/stream.js";

export type ProbeVerdict =
  | "works"
  | "unreachable"
  | "server_resets"
  | "no_cookie"
  | "cookie_rejected"
  | "data_not_acknowledged"
  | "option_dropped"
  | "data_dropped"
  | "option_reflected"
  | "stalls";

/** A SYN without the option; with the option alone; with a cookie and data. */
export type Step = "plain" | "option" | "data";

/** One connection of a probe. */
export interface Attempt extends Omit<HandshakeReport, "cookie"> {
  readonly step: Step;
  readonly failure: CloseReason | undefined;
  /** The SYN-ACK's, in hexadecimal. */
  readonly cookie: string | undefined;
  readonly tcpct: boolean;
  readonly firstByteMs: number | undefined;
  /** The handshake ended, and a reset came in place of an answer. */
  readonly cut: boolean;
}

type Try = (step: Step) => Promise<Attempt>;

/** Each connection hashes to a host of its own, so one odd host in two escapes notice once in 256 probes. */
const DATA_ATTEMPTS = 8;
/** Some hosts behind an address may offer a cookie when others do not. */
const COOKIE_REQUESTS = 3;

const lost = (attempt: Attempt): boolean =>
  !attempt.reflected && (attempt.failure !== undefined || attempt.synTransmissions > 1);

/** One lost SYN may be chance. Two in a row are taken for the path's doing. */
async function tryTwice(attempt: Try, step: Step): Promise<Attempt> {
  const first = await attempt(step);
  return lost(first) ? attempt(step) : first;
}

const stalled = (attempt: Attempt, plain: Attempt): boolean =>
  plain.firstByteMs !== undefined && attempt.firstByteMs === undefined;

/** What befalls a plain connection is not the doing of the option, so nothing more can be learnt. */
function faultOf(plain: Attempt): ProbeVerdict | undefined {
  if (plain.cut) return "server_resets";
  return plain.failure && "unreachable";
}

export async function diagnoseFastOpen(attempt: Try): Promise<ProbeVerdict> {
  const plain = await attempt("plain");
  const fault = faultOf(plain);
  if (fault) return fault;
  for (let count = 0; count < COOKIE_REQUESTS; count++) {
    const request = await tryTwice(attempt, "option");
    if (request.reflected) return "option_reflected";
    if (lost(request)) return "option_dropped";
    if (request.cookie) return diagnoseSynData(attempt, plain, request.cookie);
  }
  return "no_cookie";
}

/** A server that cannot verify a cookie sends its own (RFC 7413 section 4.2.2); one that only declines data does not. */
async function diagnoseSynData(attempt: Try, plain: Attempt, firstCookie: string): Promise<ProbeVerdict> {
  let cookie = firstCookie;
  let verdict: ProbeVerdict = "works";
  for (let count = 0; count < DATA_ATTEMPTS; count++) {
    const each = await tryTwice(attempt, "data");
    if (lost(each)) return "data_dropped";
    if (each.synDataAcknowledged && stalled(each, plain)) return "stalls";
    if (!each.synDataAcknowledged) {
      if (each.cookie !== undefined && each.cookie !== cookie) verdict = "cookie_rejected";
      else if (verdict === "works") verdict = "data_not_acknowledged";
    }
    cookie = each.cookie ?? cookie;
  }
  return verdict;
}

/** Accelerated open is optional, so a Responder that leaves the SYN's data alone still works. */
export async function diagnoseTcpct(attempt: Try): Promise<ProbeVerdict> {
  const plain = await attempt("plain");
  const fault = faultOf(plain);
  if (fault) return fault;
  const exchange = await tryTwice(attempt, "option");
  if (exchange.reflected) return "option_reflected";
  // With a cookie in hand, the SYN got through and the Cookie-Pair did not.
  if (exchange.cookie && (exchange.failure || stalled(exchange, plain))) return "stalls";
  if (lost(exchange)) return "option_dropped";
  if (!exchange.tcpct) return "no_cookie";
  return lost(await tryTwice(attempt, "data")) ? "data_dropped" : "works";
}
