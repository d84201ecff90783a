import { homedir } from "node:os";
import { join } from "node:path";
import type { Readable } from "node:stream";
import { finished } from "node:stream/promises";
import { TfoctlError } from "../../agent/base/error.js";
import { codeOf, reasonOf } from "../../agent/control/os-error.js";
import { UsageError } from "../../agent/control/usage-error.js";
import type { ClientSocket } from "../../agent/library/client-socket.js";
import { connectUsing, MAX_TCPCT_SYN_DATA } from "../../agent/library/connect.js";
import { loadCookies, saveCookies } from "../../agent/library/cookie-file.js";
import { FastOpenCache } from "../../agent/tcp/fast-open/cookie-cache.js";
import { formatEndpoint } from "../../agent/wire/address.js";
import { type Environment, EXIT_FAILURE, interruption } from "../environment.js";
import { printLines, printWarning } from "../terminal.js";
import { explained, parseTarget, type TargetFlags } from "./target.js";

/** A server may speak first, so the SYN cannot wait long for input to carry. */
const FIRST_INPUT_WAIT_MS = 100;

export interface ConnectFlags extends TargetFlags {
  readonly fastOpen?: boolean;
  readonly tcpct?: boolean;
  readonly synData?: boolean;
  readonly verbose?: boolean;
}

function firstInput(stdin: Readable): Promise<Buffer | undefined> {
  return new Promise((resolve) => {
    const take = (): void => {
      clearTimeout(timer);
      stdin.off("readable", take);
      resolve(stdin.read() ?? undefined);
    };
    const timer = setTimeout(take, FIRST_INPUT_WAIT_MS);
    stdin.on("readable", take);
  });
}

/** Runs `work` with the cookies of earlier runs, and keeps what it learns, also from a failure. */
async function withCookies<Result>(
  environment: Environment,
  work: (cookies: FastOpenCache) => Promise<Result>,
): Promise<Result> {
  const file = join(environment.variables.XDG_CACHE_HOME || join(homedir(), ".cache"), "tfoctl", "cookies.json");
  const { cookies, damaged } = await loadCookies(file);
  if (damaged) printWarning(environment, `the cookie cache ${file} cannot be read, so it starts afresh.`);
  try {
    return await work(cookies);
  } finally {
    saveCookies(file, cookies).catch((error) => {
      printWarning(environment, `cookies cannot be kept in ${file}: ${reasonOf(error)}.`);
    });
  }
}

function describeOpening({ handshake, tcpct }: ClientSocket, { fastOpen }: ConnectFlags): string {
  const { sent, synDataBytes, synDataAcknowledged, synTransmissions, cookie } = handshake;
  if (synDataAcknowledged) return `${tcpct ? "TCPCT" : "Fast Open"}, with ${synDataBytes} bytes in the SYN`;
  if (tcpct) return "TCPCT";
  if (sent === "plain") return fastOpen ? "plain TCP; Fast Open failed here lately, so it is paused" : "plain TCP";
  if (synTransmissions > 1) return "plain TCP, after the first SYN got no answer";
  if (sent === "tcpct") return "plain TCP; the server did not answer with TCPCT";
  if (cookie) return "plain TCP; a cookie came for next time";
  if (sent === "cookie_request") return "plain TCP; the server offered no cookie";
  return synDataBytes > 0 ? "plain TCP; the server did not take the SYN's data" : "plain TCP; there was no input yet";
}

/** Ends when the server has closed, and input that is not typed has all been sent. */
async function splice(socket: ClientSocket, { stdin, stdout }: Environment): Promise<void> {
  stdin.on("error", (error) => {
    socket.destroy(new TfoctlError("TFOCTL_INPUT", `Input cannot be read: ${reasonOf(error)}.`, "Check its source."));
  });
  let outputError: TfoctlError | undefined;
  const onOutputError = (error?: Error | null): void => {
    if (!error) return;
    const problem = `Output cannot be written: ${reasonOf(error)}.`;
    outputError ??= new TfoctlError("TFOCTL_OUTPUT", problem, "Check where it goes.", { cause: error });
    socket.destroy(outputError);
  };
  stdout.on("error", onOutputError);
  stdin.pipe(socket).pipe(stdout, { end: false });
  await finished(socket);
  // The write of the last bytes can fail after the connection has ended.
  await new Promise((resolve) => stdout.write("", (error) => resolve(onOutputError(error))));
  if (outputError) throw outputError;
}

export async function runConnect(text: string, flags: ConnectFlags, environment: Environment): Promise<void> {
  const { host, port, family, timeoutMs } = parseTarget(text, flags, environment);
  const { fastOpen, synData } = flags;
  if (synData && !flags.tcpct)
    throw new UsageError("TFOCTL_USAGE", "--syn-data needs --tcpct.", "Add it, or use --fast-open.");
  const { stdin } = environment;
  const interrupted = interruption(environment);
  let socket: ClientSocket | undefined;
  interrupted.signal.addEventListener("abort", () => socket?.destroyed || socket?.resetAndDestroy());
  try {
    const options = {
      ...{ host, port, family, fastOpen, connectTimeout: timeoutMs, signal: interrupted.signal },
      tcpct: flags.tcpct && { synDataLimit: synData ? MAX_TCPCT_SYN_DATA : 0 },
      data: fastOpen || synData ? await firstInput(stdin) : undefined,
      allowHalfOpen: !stdin.isTTY,
    };
    const open = (cookies: FastOpenCache) => connectUsing(cookies, options);
    socket = await (fastOpen ? withCookies(environment, open) : open(new FastOpenCache(Date.now)));
    const peer = formatEndpoint(socket.remoteAddress, port);
    if (flags.verbose) printLines(environment.stderr, [`Connected to ${peer} by ${describeOpening(socket, flags)}.`]);
    await splice(socket, environment);
  } catch (error) {
    if (interrupted.signal.aborted) environment.setExitStatus(EXIT_FAILURE);
    else if (codeOf((error as Error).cause) !== "EPIPE") throw explained(error, text);
  } finally {
    interrupted.abort();
    stdin.destroy();
  }
}
