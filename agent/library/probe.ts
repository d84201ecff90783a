import { setImmediate as nextTurn } from "node:timers/promises";
import { codeOf } from "../control/os-error.js";
import { isOwnAddress } from "../linux/route.js";
import { FastOpenCache } from "../tcp/fast-open/cookie-cache.js";
import { formatAddress, formatEndpoint } from "../wire/address.js";
import { type ClientSocket, type OpenRequest, openSocket } from "./client-socket.js";
import { MAX_TCPCT_SYN_DATA, tcpctRequestOf } from "./connect.js";
import { type Attempt, diagnoseFastOpen, diagnoseTcpct, type ProbeVerdict, type Step } from "./probe-verdict.js";

/** Time for the SYN that follows a lost one, which leaves after a second, to be answered. */
const MIN_HANDSHAKE_MS = 2500;
const CLOSE_GRACE_MS = 50;

export interface ProbeRequest {
  /** The only host that gets a packet. */
  readonly address: Uint8Array;
  readonly port: number;
  readonly tcpct: boolean;
  readonly data: Uint8Array;
  /** For each handshake, and for each answer. */
  readonly timeoutMs: number;
}

export interface ProbeReport {
  readonly target: string;
  readonly protocol: "fast_open" | "tcpct";
  readonly verdict: ProbeVerdict;
  /** The target is this host, so the packets met neither XDP nor a network. */
  readonly ownHost: boolean;
  /** The shortest handshake. */
  readonly roundTripMs?: number;
  /** The least time from the SYN to the answer's first byte, if the server answers the payload. */
  readonly plainFirstByteMs?: number;
  readonly earlyFirstByteMs?: number;
  /** The round trip by which the data arrived sooner, or the difference of those two if less; 0 if the SYN took none. */
  readonly savedMs: number;
  readonly attempts: readonly Attempt[];
}

/** Resolves with whether the socket emitted `event` before it closed or the time ran out. */
function within(milliseconds: number, socket: ClientSocket, event: "data" | "close"): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, socket.destroyed ? 0 : milliseconds, false);
    const settle = (happened: boolean) => (): void => {
      clearTimeout(timer);
      resolve(happened);
    };
    socket.once(event, settle(true)).once("close", settle(false));
  });
}

class Prober {
  readonly attempts: Attempt[] = [];
  private readonly cookies = new FastOpenCache(Date.now);

  constructor(private readonly request: ProbeRequest) {}

  readonly attempt = async (step: Step): Promise<Attempt> => {
    const { address, port, data, timeoutMs } = this.request;
    const connectTimeoutMs = Math.max(timeoutMs, MIN_HANDSHAKE_MS);
    const common = { remoteAddress: address, remotePort: port, data, allowHalfOpen: false, connectTimeoutMs };
    const started = performance.now();
    const { socket, failure } = await openSocket({ ...common, ...this.optionFor(step) });
    socket.on("error", () => {}).resume();
    // A server that was silent on a plain connection will be silent again.
    const expectAnswer = !failure && (step === "plain" || this.attempts[0].firstByteMs !== undefined);
    const answered = expectAnswer && (await within(timeoutMs, socket, "data"));
    const firstByteMs = answered ? performance.now() - started : undefined;
    const { cookie, ...handshake } = socket.handshake;
    const hex = cookie && Buffer.from(cookie).toString("hex");
    const reset = failure === "reset" || codeOf(socket.errored) === "ECONNRESET";
    const cut = reset && !answered && handshake.roundTripMs !== undefined;
    const attempt = { step, failure, ...handshake, cookie: hex, tcpct: socket.tcpct, firstByteMs, cut };
    this.attempts.push(attempt);
    // A reset before the last ACK would hold one of the server's places for pending fast opens.
    await nextTurn();
    await within(CLOSE_GRACE_MS + 2 * (handshake.roundTripMs ?? 0), socket.destroyed ? socket : socket.end(), "close");
    if (!socket.destroyed) socket.resetAndDestroy();
    return attempt;
  };

  private optionFor(step: Step): Pick<OpenRequest, "fastOpen" | "tcpct"> {
    if (step === "plain") return {};
    if (this.request.tcpct)
      return { tcpct: tcpctRequestOf({ synDataLimit: step === "data" ? MAX_TCPCT_SYN_DATA : 0 }) };
    this.cookies.clearFailures();
    return { fastOpen: this.cookies };
  }
}

function least(values: readonly (number | undefined)[]): number | undefined {
  const known = values.filter((value) => value !== undefined);
  return known.length > 0 ? Math.min(...known) : undefined;
}

/** Opens a few connections to one server, one after another, and says what they show. */
export async function probe(request: ProbeRequest): Promise<ProbeReport> {
  const { attempt, attempts } = new Prober(request);
  const verdict = await (request.tcpct ? diagnoseTcpct : diagnoseFastOpen)(attempt);
  const firstByte = (early: boolean): number | undefined =>
    least(attempts.filter((each) => each.synDataAcknowledged === early).map((each) => each.firstByteMs));
  const [plainFirstByteMs, earlyFirstByteMs] = [firstByte(false), firstByte(true)];
  const roundTripMs = least(attempts.map((each) => each.roundTripMs));
  const measured = plainFirstByteMs && earlyFirstByteMs && Math.max(plainFirstByteMs - earlyFirstByteMs, 0);
  const saves = verdict === "works" && attempts.some((each) => each.synDataAcknowledged);
  return {
    target: formatEndpoint(formatAddress(request.address), request.port),
    protocol: request.tcpct ? "tcpct" : "fast_open",
    verdict,
    ownHost: isOwnAddress(request.address),
    roundTripMs,
    plainFirstByteMs,
    earlyFirstByteMs,
    // The plain connections go first, so a larger difference is only both ends warming up.
    savedMs: saves ? (least([measured, roundTripMs]) ?? 0) : 0,
    attempts,
  };
}
